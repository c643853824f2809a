"""The plots for choosing parameters: a sweep's table, and the curve behind `suggest`."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes

from dask_hclust.options import one_of
from dask_hclust.plot import style
from dask_hclust.query.overview import NOISE_COLOUR, PLAIN_COLOUR, colours
from dask_hclust.query.suggest import persistence_curve

_TITLES = {
    "n_clusters": "clusters",
    "noise_share": "noise",
    "largest_share": "largest cluster",
    "validity": "relative validity",
}
_SWEPT = ("min_cluster_size", "min_samples")
_MOST_TICKS = 8


def plot_sweep(swept: xr.Dataset, column: str | None = None, *, ax: Axes | None = None) -> Any:
    """One column of a sweep's table on one axes, or all four in an array of new ones."""
    if not (_TITLES.keys() & swept.data_vars.keys() and set(_SWEPT) & set(swept.dims)):
        raise ValueError(
            "This dataset is no sweep, or only one setting of it. Call plot_sweep on what "
            "dask_hclust.sweep or result.hclust.sweep returned."
        )
    columns = [name for name in _TITLES if name in swept.data_vars]
    if column is not None:
        columns = [one_of("column", column, columns)]
    elif ax is not None:
        raise ValueError(f"One axes shows one column. With ax, pass a column: one of {columns}.")
    panels = [style.axes_or_new(ax, (6, 4))] if column else _new_panels(len(columns))
    for name, panel in zip(columns, panels, strict=True):
        _draw_column(panel, swept[name])
    if len(panels[0].get_legend_handles_labels()[0]) > 1:
        place: dict[str, Any] = {} if column else {"loc": "outside right upper"}
        (panels[0] if column else panels[0].figure).legend(
            *panels[0].get_legend_handles_labels(), title="min_samples", frameon=False, **place
        )
    return panels[0] if column else np.array(panels)


def plot_suggestions(
    result: xr.Dataset, at_least: int | None, at_most: int | None, *, ax: Axes | None = None
) -> Axes:
    """How long the leaf clusters of each min_cluster_size last, with the suggested sizes."""
    curve = persistence_curve(result, at_least, at_most)
    ax = style.axes_or_new(ax)
    ax.set(xlabel="min_cluster_size", ylabel="persistence of the leaf clusters")
    if not len(curve.sizes):
        style.write_note(ax, "the tree does not split at any of these sizes")
        return ax
    ax.stairs(curve.persistence[:-1], curve.sizes, color=PLAIN_COLOUR, lw=1.2)
    peaks, colour = curve.peaks(), colours(np.array(1)).item()
    ax.plot(*peaks, "o", color=colour, ms=5)
    for size, height in zip(*peaks, strict=True):
        ax.annotate(f"{size:,}", (size, height), (0, 6), textcoords="offset points", ha="center")
    if at_most is not None and at_most < curve.sizes[-1]:
        ax.axvspan(at_most, curve.sizes[-1], color=NOISE_COLOUR, alpha=0.3, lw=0)
    ax.set_ylim(0, 1.12 * curve.persistence.max())
    ax.yaxis.set_major_formatter("{x:,.0f}")
    _sizes_along_x(ax, curve.sizes)
    style.write_note(ax, "the dots are the suggested sizes")
    return ax


def _new_panels(count: int) -> list[Axes]:
    first = style.axes_or_new(None, (9, 6))
    figure: Any = first.figure
    first.remove()
    shape = -(-count // 2), min(count, 2)
    panels = [figure.add_subplot(*shape, number + 1) for number in range(count)]
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
    return panels


def _draw_column(ax: Axes, values: xr.DataArray) -> None:
    """Along min_cluster_size, with a line for each min_samples, unless only that varies."""
    dims = [dim for dim in _SWEPT if dim in values.dims]
    along = next((dim for dim in dims if values.sizes[dim] > 1), dims[0])
    table = values.sortby(dims).transpose(..., along)
    lines, x = table.values.reshape(-1, table.sizes[along]), table[along].values
    if len(lines) == 1:
        ax.plot(x, lines[0], "o-", color=PLAIN_COLOUR, ms=4, clip_on=False)
    else:  # shades, as the colours of the palette stand for clusters
        shades = colormaps["viridis"](np.linspace(0, 0.85, len(lines)))
        for line, k, shade in zip(lines, table["min_samples"].values, shades, strict=True):
            ax.plot(x, line, "o-", color=shade, ms=4, label=f"{k:,}", clip_on=False)
    ax.set(xlabel=along, ylabel=_TITLES[str(values.name)])
    _sizes_along_x(ax, x)
    if values.name == "n_clusters":
        if lines.max() > 30 * max(lines.min(), 1):
            ax.set_yscale("symlog", linthresh=1, linscale=0.3)
        else:
            ax.yaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))
        ax.set_ylim(0, None if lines.max() else 1)
        ax.yaxis.set_major_formatter("{x:,.0f}")
    elif values.name != "validity":
        ax.set_ylim(0, 1)
        ax.yaxis.set_major_formatter("{x:.0%}")
    elif np.isnan(lines).all():
        style.write_note(ax, "unknown: the result has no mst_edges")


def _sizes_along_x(ax: Axes, sizes: np.ndarray) -> None:
    ax.set_xscale("log")
    if len(sizes) <= _MOST_TICKS and (np.diff(np.log(sizes)) > np.ptp(np.log(sizes)) / 12).all():
        ax.set_xticks(sizes)
        ax.xaxis.set_minor_locator(ticker.NullLocator())
    elif sizes[-1] < 10 * sizes[0]:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))
    elif sizes[-1] < 300 * sizes[0]:
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
