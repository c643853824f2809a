"""The points of a fit: read again and held to its fingerprint, or kept in its result."""

import contextlib
import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd
import xarray as xr
from dask import config
from dask.utils import format_bytes, parse_bytes

from dask_hclust.blocks.chunks import BLOCK_VALUES, Region
from dask_hclust.blocks.columns import Arrays
from dask_hclust.inputs.arrays import dense_if_small, flatten_cubes, is_sparse, side_by_side
from dask_hclust.inputs.checks import OF_ENTRIES, check_block, digest_of_entries, digest_of_rows
from dask_hclust.inputs.geographic import as_crs, require_same_crs, require_same_units
from dask_hclust.inputs.grouping import find_groups
from dask_hclust.inputs.points import FeatureDim, Points, Reading, computed, counted, matrix_grid
from dask_hclust.inputs.reading import as_points, takes_feature_dim
from dask_hclust.inputs.sources import Source, is_stored, open_input, share_options
from dask_hclust.inputs.where import only_chosen
from dask_hclust.kernels.runtime.arrays import MOST_AT_ONCE
from dask_hclust.kernels.runtime.codes import HAS_NAN
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.system import require_free
from dask_hclust.kernels.spatial.rows import Rows
from dask_hclust.metrics import PRECOMPUTED, Metric, get_metric, metric_of
from dask_hclust.metrics.apart import Apart
from dask_hclust.options import MOST_SAMPLES
from dask_hclust.result.backing import fold, nearest_data
from dask_hclust.result.read import (
    as_counts,
    grid_of,
    is_weighted,
    keys_of,
    read,
    read_labels,
    require,
)
from dask_hclust.result.schema import fitted_rows
from dask_hclust.stages.core import as_columns

T = TypeVar("T")
KEPT = "fitted_points"  # the variable


def describes_points(result: xr.Dataset) -> bool:
    return "fingerprint" in result.attrs and result.attrs.get("metric", PRECOMPUTED) != PRECOMPUTED


def is_of_distances(result: xr.Dataset) -> bool:
    return result.attrs.get("metric") == PRECOMPUTED


def open_fitted(result: xr.Dataset, data: Any, storage: Any = None, options: Any = None) -> Source:
    """The data, opened with the read_options that the result remembers."""
    if not describes_points(result):
        raise ValueError(
            "This result does not describe any points: it was made from distances, or has lost "
            "its attributes. Leave the points out."
        )
    return _open(result, data, storage, options)


def beside_distances(
    result: xr.Dataset, data: Any, storage: Any, options: Any, **how: Any
) -> Points:
    """The points between which a fit was given distances. Only their number can be checked."""
    points = as_points(_open(result, data, storage, options), metric=get_metric(None), **how)
    if len(matrix := counted(points.matrix)) != result["labels"].size:
        raise ValueError(
            f"`points` has {len(matrix)} rows, but the fit had {result['labels'].size}. Pass the "
            "points that the distances were measured between, in the same order."
        )
    return replace(points, matrix=matrix)


def _open(result: xr.Dataset, data: Any, storage: Any, options: Any) -> Source:
    if is_sparse(data := dense_if_small(data)):
        data = _dense_in_blocks(data)
    return open_input(data, storage, options, result.attrs.get("read_options"))


def _dense_in_blocks(matrix: Any) -> Any:
    import dask.array as da

    chunks = math.ceil(BLOCK_VALUES // 4 / matrix.shape[1]), -1
    blocks = da.from_array(matrix.tocsr(), chunks, name=False, asarray=False)
    return blocks.map_blocks(lambda block: block.toarray(), meta=np.empty((0, 0), matrix.dtype))


def readings(
    result: xr.Dataset, opened: Source, feature_dim: FeatureDim = None, carried: Sequence[str] = ()
) -> Iterator[Points]:
    """Bare columns may be in the order of the features or in that of the input."""
    like, metric = Reading.of_result(result.attrs), metric_of(result.attrs)
    for order in [like] if opened.has_names else like.orders():
        points = as_points(
            opened, metric=metric, feature_dim=feature_dim, like=order, carried=carried
        )
        yield replace(points, matrix=counted(points.matrix))


def verified(
    result: xr.Dataset,
    candidates: Iterator[Points],
    one_pass: Callable[[Points], tuple[int, T]],
    subject: str = "points",
) -> tuple[Points, T]:
    """The reading that is the fit's, and what `one_pass` found in it beside its digest."""
    for points in candidates:
        if _has_entries_of(result, points):
            return points, one_pass(points)[1]
        fingerprint = "{}x{}".format(*points.matrix.shape)
        if result.attrs["fingerprint"].startswith(f"{fingerprint}-"):
            digest, found = one_pass(points)
            if (fingerprint := f"{fingerprint}-{digest:016x}") == result.attrs["fingerprint"]:
                return points, found
    raise ValueError(
        f"`{subject}` is not the input of this result: its fingerprint (rows x features, and a "
        f"hash) is {fingerprint}, not {result.attrs['fingerprint']}. Pass the same values, in the "
        "same order of rows and features, with the same feature_dim."
    )


def _has_entries_of(result: xr.Dataset, points: Points) -> bool:
    """Whether the result is of a sparse matrix with the values of these points."""
    shape, own = "{}x{}".format(*points.matrix.shape), result.attrs["fingerprint"]
    if not (own.endswith(OF_ENTRIES) and own.startswith(f"{shape}-")):
        return False
    digest = fold(_of_entries, operator.add, points.matrix) % 2**64
    return own == f"{shape}-{digest:016x}{OF_ENTRIES}"


def _of_entries(region: Region, block: np.ndarray) -> int:
    return digest_of_entries(np.ma.filled(block.astype(np.float64), np.nan), region[0].start)


def only_digest(points: Points) -> tuple[int, None]:
    return fold(_digest, operator.add, points.matrix) % 2**64, None


def _digest(region: Region, block: np.ndarray) -> int:
    return digest_of_rows(block, region[0].start)[0]


def chosen_rows(result: xr.Dataset, lazily: bool = False) -> Any:
    """By row, whether a fit with `where` used it; None after any other fit."""
    if "where" not in result.attrs:
        return None
    if "labels" in result.variables:
        return read_labels(result, lazily) != HAS_NAN
    for name in filter(result.variables.__contains__, ("core_distances", "reachability")):
        return ~np.isnan(read(result, name, lazily=lazily)[0])
    ends = read(result, "mst_edges")[0].ravel()
    return np.bincount(ends, minlength=fitted_rows(result.attrs) or 0) > 0


def with_points(result: xr.Dataset, opened: Source) -> xr.Dataset:
    """The result with its features as a variable. Rows that `where` left out stay out of it."""
    points, _ = verified(result, readings(result, opened), only_digest)
    attributes = {"long_name": "features of the fitted points", "feature_units": [*points.units]}
    attributes |= {} if points.crs is None else {"crs_wkt": as_crs(points.crs).to_wkt()}
    chosen = chosen_rows(result, points.lazy)
    points = only_chosen(points, np.ones(len(points.matrix), bool) if chosen is None else chosen)
    digest = f"{only_digest(points)[0]:016x}"
    attributes["fingerprint"] = "{}x{}-{}".format(*points.matrix.shape, digest)
    return result.assign({KEPT: (("fitted_row", "fitted_feature"), points.matrix, attributes)})


def or_kept(result: xr.Dataset, given: Any, name: str | None) -> tuple[xr.Dataset, Any]:
    """The points that are given, or else the result's own, and the result that describes them.

    If there are neither, the parameter with this `name` is asked for; without a name it is None.
    """
    is_sparse_fit = result.attrs.get("fingerprint", "").endswith(OF_ENTRIES)
    if is_sparse_fit and name == "fitted" and given is not None:
        points = next(readings(result, open_fitted(result, given)))
        if _has_entries_of(result, points):  # the questions go by the fingerprint of dense rows
            dense = "{}x{}-{:016x}".format(*points.matrix.shape, only_digest(points)[0])
            result = result.assign_attrs(fingerprint=dense)
    is_optional = name is None or (name == "fitted" and is_of_distances(result))
    if given is not None or (is_optional and KEPT not in result.variables):
        return result, given
    if KEPT not in result.variables:
        raise TypeError(
            f"This result does not hold its points, so pass them as {name}=. A result that was "
            "saved with save(store, points=...) needs none."
        )
    kept = result.variables[KEPT]
    points = Points(
        nearest_data(
            kept
            if kept.chunks is None or len(kept.chunks[1]) == 1
            else kept.chunk({"fitted_feature": -1})
        ),
        grid_of(result) if "labels" in result.variables else matrix_grid(len(kept)),
        Reading.of_result(result.attrs),
        units=tuple(kept.attrs.get("feature_units", ())),
        crs=kept.attrs.get("crs_wkt"),
    )
    return result.assign_attrs(fingerprint=kept.attrs["fingerprint"]), Source(points, (), {})


# At the peak of building a model: the points as read, as checked and in trees, and what it sorts.
_COPIES_PER_TREE, _BYTES_PER_TREE, _BYTES_PER_ROW = 1.6, 30, 50
_IN_MEMORY = np.ndarray | pd.DataFrame

Holds = Callable[[Arrays], np.ndarray]  # whether a model holds each of some fitted rows
Load = Callable[[Points, Metric, Apart | None], tuple[Points, str]]


class Reader(NamedTuple):
    """How new points are read: as the fitted ones were."""

    metric: Metric
    n_features: int
    named: Reading  # for points with names
    bare: Reading
    crs: Any  # of the fitted features
    keys: dict[str, pd.Index] | None = None  # of any groups, which the metric then keeps apart
    has_key_columns: bool = False
    units: tuple[str, ...] = ()  # that the fitted features declare

    def as_plain(self) -> dict[str, Any]:
        within = self.metric.within if isinstance(self.metric, Apart) else self.metric
        crs = self.crs.to_wkt() if hasattr(self.crs, "to_wkt") else self.crs
        own = {"metric": within.attributes(), "named": vars(self.named), "bare": vars(self.bare)}
        return self._asdict() | own | {"crs": crs}

    @classmethod
    def of_plain(cls, plain: Mapping[str, Any]) -> "Reader":
        metric = metric_of(plain["metric"])
        if keys := plain["keys"]:
            metric = Apart.of(metric, plain["n_features"], len(next(iter(keys.values()))))
        readings = {name: Reading(**plain[name]) for name in ("named", "bare")}
        return cls(**{**plain, **readings, "metric": metric})

    def read(self, new: Source, feature_dim: FeatureDim, by: Any = None) -> Points:
        """Where there are groups, the matrix ends with a column of their numbers."""
        if self.keys is None:
            if by is not None:
                raise ValueError("by has no meaning here, as the fit had no groups. Leave it out.")
            return self._features(new, feature_dim, self.metric)
        names, within = list(self.keys), cast(Apart, self.metric).within
        if by is None and self.has_key_columns and (new.has_names or names[0].isdecimal()):
            by = names if names[1:] else names[0]
        points = self._features(new, feature_dim, within, by)
        if points.matrix.shape[0] == 0:
            return _with_groups(points, np.empty(0))
        if points.groups is None:
            raise ValueError(
                "The fit had groups, and these points have no column that tells theirs. Pass by=, "
                "with a column's name or a value for each new row."
            )
        if len(keys := points.groups.given) != len(names):
            raise ValueError(f"by has {len(keys)} keys, but the fit had {names}. Pass as many.")
        return _with_groups(points, find_groups(keys, list(self.keys.values())))

    def _features(
        self, new: Source, feature_dim: FeatureDim, metric: Metric, by: Any = None
    ) -> Points:
        like = self.named if new.has_names else self.bare
        points = as_points(new, metric=metric, feature_dim=feature_dim, like=like, by=by)
        require_same_crs(self.crs, points.crs, "The fitted and the new points")
        require_same_units(self.units, points)
        if points.matrix.shape[0] == 0:
            return replace(points, matrix=np.empty((0, self.n_features)))
        if points.matrix.shape[1] != self.n_features:
            raise ValueError(
                f"The new points have {points.matrix.shape[1]} features, but the fitted ones have "
                f"{self.n_features}. Pass the same features, in the same order."
            )
        return points


def _with_groups(points: Points, numbers: Any) -> Points:
    matrix = counted(points.matrix)
    if len(numbers) != len(matrix):
        raise ValueError(f"by has {len(numbers)} values for {len(matrix)} rows; pass one for each.")
    if points.lazy:
        return replace(points, matrix=flatten_cubes([matrix, numbers], 1))
    return replace(points, matrix=side_by_side(1, matrix, computed(numbers)))


class Question(NamedTuple):
    """The arguments of `predict` and its kin."""

    new: Any  # None to ask about the fitted points
    fitted: Any
    feature_dim: FeatureDim = None
    storage_options: Mapping[str, Any] | None = None
    read_options: Mapping[str, Any] | None = None
    by: Any = None  # the groups of the new points


def read_points(
    pool: Pool, result: xr.Dataset, question: Question, names: Sequence[str], holds: Holds
) -> tuple[Points, Reader, Arrays]:
    """The points asked about, how they are read, and the fit's members with these variables."""
    members: Arrays = {}

    def load(points: Points, metric: Metric, apart: Apart | None) -> tuple[Points, str]:
        matrix = points.matrix.compute() if points.lazy else points.matrix
        counts, width = fitted_counts(result).get("counts"), matrix.shape[1]
        rows, findings = check_block(
            pool, matrix, 0, counts, metric=metric, n_features=width, chosen=chosen_rows(result)
        )
        if findings.fingerprint == result.attrs["fingerprint"]:
            own = [*names, *["point_group"] * (apart is not None)]
            by_row = dict(zip(own, read(result, *own), strict=True))
            members.update(members_of(rows, by_row, 0, apart, holds))
        return replace(points, matrix=matrix, grid=grid_of(result)), findings.fingerprint

    return *open_points(result, question, load), members


def fitted_counts(result: xr.Dataset, lazily: bool = False) -> dict[str, Any]:
    """The "counts" of the rows as a k-d tree takes them, if the fit had weights."""
    if not is_weighted(result):
        return {}
    counts = as_counts(result, read(result, "sample_weight", lazily=lazily)[0])
    return {"counts": np.minimum(counts, MOST_SAMPLES).astype(np.int32)}


def members_of(rows: Rows, by_row: Arrays, first: int, apart: Apart | None, holds: Holds) -> Arrays:
    """The fitted rows that a model holds, as columns. `by_row` starts at the row `first`."""
    is_all = len(rows.index) == len(by_row["labels"])
    members = as_columns(rows, bool(len(rows.counts)))
    members |= {name: own if is_all else own[rows.index - first] for name, own in by_row.items()}
    is_held = holds(members)
    if apart is not None:  # with a further axis, along which no row is near another group's
        groups = members.pop("point_group")
        members["points"], is_held = apart.with_axis(rows.points, groups), is_held & (groups >= 0)
    return members if is_held.all() else {name: own[is_held] for name, own in members.items()}


def open_points(
    result: xr.Dataset, question: Question, load: Load, lazily: bool = False
) -> tuple[Points, Reader]:
    """The points asked about, and how they are read. `load` gives the fitted ones' fingerprint."""
    new, fitted, feature_dim, storage_options, read_options, by = question
    metric = _searchable_metric(result)
    for_new, for_fitted = share_options(storage_options, new, fitted)
    of_new, of_fitted = (read_options, None) if is_stored(new) else (None, read_options)
    fitted = open_input(fitted, for_fitted, of_fitted, result.attrs.get("read_options"))
    new = None if new is None else open_input(new, for_new, of_new)
    # One of the two may be a cube and the other a plain table.
    fitted_dim, new_dim = (
        feature_dim if data and takes_feature_dim(data, feature_dim) else None
        for data in (fitted, new)
    )
    if fitted_dim is None and new_dim is None:
        fitted_dim = feature_dim  # to be refused
    if new is None and by is not None:
        raise ValueError("by gives the groups of new points, but there are none. Leave it out.")
    points, reader = _read_fit(result, metric, fitted, fitted_dim, load, lazily)
    if new is not None:
        return reader.read(new, new_dim, by), reader
    if (chosen := chosen_rows(result, lazily)) is not None:
        points = only_chosen(points, chosen)
    if reader.keys is not None:
        [numbers] = read(result, "point_group", lazily=lazily)
        points = _with_groups(points, np.where(numbers < 0, np.nan, numbers))
    return points, reader


def _searchable_metric(result: xr.Dataset) -> Metric:
    require(result, ["labels"])
    if missing := [name for name in ("fingerprint", "metric") if name not in result.attrs]:
        raise ValueError(
            f"This dataset lacks the attributes {missing}, which describe the fitted points. Use "
            "a result that was fitted to points, with its attributes."
        )
    if (metric := metric_of(result.attrs)).name == PRECOMPUTED:
        raise ValueError(
            "After metric='precomputed' there are no points to search. Use predict or "
            "nearest_cluster, with the distances to the fitted rows."
        )
    if metric.by_pairs:
        raise ValueError(
            f"New points cannot be placed under metric={metric.name!r}, which no k-d tree can "
            "search. Fit them together with the others, or give each its nearest row's label."
        )
    return metric


def _read_fit(
    result: xr.Dataset,
    metric: Metric,
    fitted: Source,
    feature_dim: FeatureDim,
    load: Load,
    lazily: bool,
) -> tuple[Points, Reader]:
    like, keys = Reading.of_result(result.attrs), keys_of(result) if "by" in result.attrs else None
    apart = None
    # Bare columns may be in the order of the features or of the input; the fingerprint tells.
    for order in [like] if fitted.has_names else like.orders():
        points = as_points(fitted, metric=metric, feature_dim=feature_dim, like=order)
        if math.isnan(points.matrix.shape[0]):  # counting reads it, so keep it if it is to be held
            matrix = counted(points.matrix) if lazily else points.matrix.compute()
            points = replace(points, matrix=matrix)
        fingerprint = "{}x{}".format(*points.matrix.shape)
        if not result.attrs["fingerprint"].startswith(f"{fingerprint}-"):
            continue
        if keys is not None:
            apart = Apart.of(metric, points.matrix.shape[1], len(next(iter(keys.values()))))
        points, fingerprint = load(points, metric, apart)
        if fingerprint == result.attrs["fingerprint"]:
            break
    else:
        raise ValueError(
            "`fitted` is not the input of this result: its fingerprint (rows x features, and a "
            f"hash) is {fingerprint}, not {result.attrs['fingerprint']}. Pass the same "
            "values, in the same order of rows and features, with the same feature_dim."
        )
    if like.features is None and points.features is not None:
        like = order = replace(points.reading, feature_dim=like.feature_dim)
    reader = Reader(metric, points.matrix.shape[1], like, order, points.crs, units=points.units)
    if apart is not None:
        has_columns = bool(result.attrs["by_columns"])
        reader = reader._replace(metric=apart, keys=keys, has_key_columns=has_columns)
    return points, reader


def axes_of(result: xr.Dataset) -> int:
    """Of the fitted points as they are searched."""
    metric = _searchable_metric(result)
    n_features = int(result.attrs["fingerprint"].partition("-")[0].partition("x")[2])
    return metric.embedded_features(n_features) + ("by" in result.attrs)


def require_room_for_fit(result: xr.Dataset, fitted: Any, n_trees: int = 1) -> None:
    """By the fingerprint, before anything is read."""
    n_axes, n_rows = axes_of(result), fitted_rows(result.attrs) or 0
    copies = (2 - isinstance(fitted, _IN_MEMORY) + n_trees * _COPIES_PER_TREE) * n_axes
    needed = int(n_rows * (8 * copies + _BYTES_PER_ROW + n_trees * _BYTES_PER_TREE))
    require_room(
        needed if n_rows <= MOST_AT_ONCE else max(needed, 2**62),
        f"Holding the {n_rows:,} fitted points in this process",
        "use predict or nearest_cluster, which work cell by cell",
    )


def has_room_for_fit(result: xr.Dataset, fitted: Any) -> bool:
    with contextlib.suppress(MemoryError):
        require_room_for_fit(result, fitted)
        return True
    return False


def require_room(needed: int, subject: str, remedy: str) -> None:
    if (limit := config.get("hclust.query-memory", None)) is None:
        require_free(needed, subject, f"or {remedy}")
    elif needed > (allowed := parse_bytes(limit)):
        raise MemoryError(
            f"{subject} needs about {format_bytes(needed)}, and 'hclust.query-memory' allows "
            f"{format_bytes(allowed)}. Raise that, or {remedy}."
        )
