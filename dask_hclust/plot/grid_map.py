"""A cube's labels on two of its own dimensions."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.ticker import MaxNLocator

from dask_hclust.inputs.geographic import RANK_OF_X_AND_Y, find_pairs
from dask_hclust.plot import style
from dask_hclust.plot.style import Paint
from dask_hclust.result.read import require

MOST_CELLS = 1000  # along each axis
_LEAST_NUMBERED = 1e-3  # as a share of the cells
_FEW = 8  # values along an axis


def plot_map(
    result: xr.Dataset,
    at: Mapping[Any, Any],
    *,
    x: Hashable = None,
    y: Hashable = None,
    color: str = "labels",
    clusters: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Labels keep their coordinates, so this alone may draw a result that was sliced."""
    require(result, ["labels"])
    paint = Paint.checked(result, color, clusters)
    cube = xr.Dataset({name: result[name] for name in ("labels", color)})
    cube = _select(cube, at)
    up, across = _choose_axes(cube["labels"], x, y)
    cube = cube.squeeze([dim for dim in cube.dims if dim not in (up, across)])
    steps = {dim: -(-cube.sizes[dim] // MOST_CELLS) for dim in (up, across)}
    cube = cube.assign_coords({dim: cube[dim] for dim in steps})  # numbers where there are none
    cube = cube.thin(steps).transpose(up, across).compute()

    pairs = find_pairs([str(up), str(across)])
    is_plane = bool(pairs) and pairs[0].latitude == 0 and min(cube.sizes.values()) > 1
    is_sphere = is_plane and pairs[0].rank < RANK_OF_X_AND_Y
    is_sphere = is_sphere and cube[up].dtype.kind in "iuf" and np.abs(cube[up]).max() <= 90
    ax = style.axes_or_new(ax, (9, 5))
    xs = _positions(ax.xaxis, cube[across], is_plane, is_longitude=is_sphere)
    ys = _positions(ax.yaxis, cube[up], is_plane)
    codes = paint.codes(cube["labels"].values)
    layers, fills = paint.layers(codes, cube[color].values)
    ax.pcolormesh(xs, ys, to_rgba_array(fills)[layers], shading="nearest", rasterized=True)
    if is_plane and xs.dtype.kind == ys.dtype.kind == "f":
        style.set_true_aspect(ax, 360.0 if is_sphere else None)
    if paint.score is None:
        xs, ys = np.meshgrid(ax.convert_xunits(xs), ax.convert_yunits(ys))
        numbered = np.isin(codes, _most_seen(codes))
        style.number_clusters(ax, xs[numbered], ys[numbered], codes[numbered], lift=0)
    paint.explain(ax)
    fixed = [dim for dim in result["labels"].dims if dim in cube.coords and dim not in steps]
    notes = [f"{dim} = {_as_text(cube[dim].values)}" for dim in fixed]
    notes += [f"1 in {step:,} along {dim}" for dim, step in steps.items() if step > 1]
    if notes:
        style.write_note(ax, ", ".join(notes))
    return ax


def _most_seen(codes: np.ndarray) -> np.ndarray:
    """The labels that cover most of this map, but no speck, which its number would hide."""
    labels, counts = np.unique(codes[codes >= 0], return_counts=True)
    order = np.argsort(-counts, kind="stable")[: style.MOST_NUMBERED]
    return labels[order[counts[order] >= _LEAST_NUMBERED * codes.size]]


def _select(cube: xr.Dataset, at: Mapping[Any, Any]) -> xr.Dataset:
    for dim, value in at.items():
        if dim not in cube.dims:
            raise ValueError(f"The labels have no dimension {dim!r}; they lie on {(*cube.dims,)}.")
        cube = cube.assign_coords({dim: cube[dim]})
        try:
            cube = cube.sel({dim: value}, **_tolerance(cube[dim].values, value))
        except (KeyError, IndexError, TypeError):
            first, last = map(_as_text, cube[dim].values[[0, -1]])
            raise ValueError(f"{dim} has no {value!r}; it runs from {first} to {last}.") from None
        if cube.sizes.get(dim) == 0:
            raise ValueError(f"{dim}={value!r} selects nothing. A slice must run as {dim} does.")
    return cube


def _tolerance(values: np.ndarray, wanted: Any) -> dict[str, Any]:
    """A decimal fraction seldom equals a stored float, so the nearest within a step is taken."""
    if values.dtype.kind != "f" or isinstance(wanted, slice):
        return {}
    step = np.abs(np.diff(values)).max(initial=1e-6 * abs(values[0]))
    return {"method": "nearest", "tolerance": float(step)}


def _choose_axes(labels: xr.DataArray, x: Hashable, y: Hashable) -> tuple[Hashable, Hashable]:
    """The dimensions up and across: as given, as their names tell, or else the last two."""
    dims = list(labels.dims)
    if len(dims) < 2:
        raise ValueError(
            f"A map needs two dimensions, and the labels lie on {labels.dims}. For the rows of a "
            "table, use plot_points."
        )
    if {x, y} - {None, *dims} or (x is not None and x == y):
        raise ValueError(f"x and y must be two of the dimensions {labels.dims}, not {(x, y)}.")
    pairs = find_pairs(list(map(str, dims)))
    likely = [dims[pairs[0].latitude], dims[pairs[0].longitude]] if pairs else []
    others = sorted((dim for dim in dims if dim not in likely), key=lambda d: labels.sizes[d] > 1)
    free = [dim for dim in [*others, *likely] if dim not in (x, y)]
    across = free.pop() if x is None else x
    up = free.pop() if y is None else y
    if further := [dim for dim in dims if dim in free and labels.sizes[dim] > 1]:
        example = ", ".join(f"{dim}={_as_text(labels[dim].values[0], repr)}" for dim in further)
        raise ValueError(
            f"A map of {up} and {across} needs one place along {' and '.join(map(str, further))}. "
            f"Choose it, as in plot_map({example}), or draw other dimensions with x= and y=."
        )
    return up, across


def _positions(
    axis: Any, coordinate: xr.DataArray, is_plane: bool, is_longitude: bool = False
) -> np.ndarray:
    """Label the axis. Values that are few, or in no order, are spaced evenly and named."""
    values, unit = coordinate.values, coordinate.attrs.get("units")
    name = f"{coordinate.name} ({unit})" if unit else str(coordinate.name)
    axis.set_label_text(name.replace("degrees_", "degrees "), parse_math=False, usetex=False)
    if values.dtype.kind in "iufM" and (len(values) > _FEW or is_plane):
        if values.dtype.kind != "M":
            values = values.astype(np.float64)
            values = np.unwrap(values, period=360) if is_longitude else values
        if (values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all():
            if values.dtype.kind == "M":
                style.show_dates(axis)
            return values
    names = {at: _as_text(value).replace("$", r"\$") for at, value in enumerate(coordinate.values)}
    axis.set_major_locator(MaxNLocator(_FEW, integer=True, min_n_ticks=1))
    axis.set_major_formatter(lambda at, _: names.get(at, ""))
    return np.arange(len(values))


def _as_text(value: Any, quote: Any = str) -> str:
    value = np.asarray(value)
    if value.dtype.kind in "iuf":
        return str(value[()])
    return quote(str(np.datetime_as_string(value, "auto") if value.dtype.kind == "M" else value))
