"""Where clusters lie, in the points' own units: centres, bounds, medoids and footprints.

That is on a line, in a box, on a sphere or by direction, as the metric has it.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dask_hclust.inputs.arrays import is_sparse
from dask_hclust.inputs.geographic import as_crs, find_pairs
from dask_hclust.inputs.points import Points, optional
from dask_hclust.kernels.spatial.tree import EUCLIDEAN
from dask_hclust.metrics import EARTH_RADIUS_METRES, Metric, get_metric, metric_of
from dask_hclust.metrics.base import with_values
from dask_hclust.query.aggregates import Columns, Partial, by_key, first_best, runs_of

# A periodic axis is kept in this many arcs, so that the cluster's widest gap is found afterwards.
ARCS = 64
_LONGITUDE = 1  # its column, after the latitude
_TURN = 360.0
_PAIRS_AT_ONCE, _FEWEST_PAIRS = 1 << 20, 1 << 12
_FEW = 12  # axes, beyond which tangents rule out too little for their cost
_SLACK = 1e-9  # for the rounding of a sum of distances


class Extents(NamedTuple):
    """A line for each key, ascending. Sums start from the minimum, so an offset costs no digits."""

    keys: np.ndarray
    weight: np.ndarray  # a column
    low: np.ndarray
    high: np.ndarray
    excess: np.ndarray  # the weighted sum of the values less `low`

    @classmethod
    def of_rows(cls, keys: np.ndarray, weights: np.ndarray, values: Any) -> Extents:
        """Much faster if equal keys are already together, as those of sparse rows must be."""
        if is_sparse(values):
            return cls._of_sparse_rows(keys, weights, values)
        keys, weights, values = by_key(keys, weights, values)
        return cls._of_lines(keys, weights[:, None], values, values)

    @classmethod
    def _of_lines(
        cls,
        keys: np.ndarray,
        weight: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
        excess: Any = 0,
    ) -> Extents:
        starts, lengths = runs_of(keys)
        least = np.minimum.reduceat(low, starts)
        gaps = low - np.repeat(least, lengths, axis=0)
        gaps *= weight
        gaps += excess
        weight, excess = np.add.reduceat(weight, starts), np.add.reduceat(gaps, starts)
        return cls(keys[starts], weight, least, np.maximum.reduceat(high, starts), excess)

    @classmethod
    def _of_sparse_rows(cls, keys: np.ndarray, weights: np.ndarray, matrix: Any) -> Extents:
        (starts, lengths), entries = runs_of(keys), matrix.tocoo()
        shape = len(starts), matrix.shape[1]
        places = np.repeat(np.arange(shape[0]), lengths)[entries.row] * shape[1] + entries.col
        n_stored, total = (
            np.bincount(places, own, shape[0] * shape[1]).reshape(shape)
            for own in (None, weights[entries.row] * entries.data)
        )
        is_full = n_stored == lengths[:, None]  # elsewhere, a zero is among the values
        low, high = np.where(is_full, np.inf, 0.0), np.where(is_full, -np.inf, 0.0)
        np.minimum.at(low.ravel(), places, entries.data)
        np.maximum.at(high.ravel(), places, entries.data)
        weight = np.add.reduceat(weights, starts)[:, None]
        return cls(keys[starts], weight, low, high, (total - low * weight).clip(0))

    @property
    def mean(self) -> np.ndarray:
        return np.minimum(self.low + self.excess / self.weight, self.high)

    def joined(self, more: Extents) -> Extents:
        return self._of_lines(*by_key(*map(np.concatenate, zip(self, more, strict=True))))

    def moved(self, keys: np.ndarray, shift: np.ndarray) -> Extents:
        """Under other keys, and with each line's values shifted."""
        low, high = self.low + shift[:, None], self.high + shift[:, None]
        return self._of_lines(*by_key(keys, self.weight, low, high, self.excess))


def in_arcs(labels: np.ndarray, weights: np.ndarray, values: np.ndarray, period: float) -> Extents:
    """By label and arc. The values keep their sign, and lose whole turns, which rounds nothing."""
    values = np.fmod(values, period)
    arcs = np.clip(np.floor(values / period * ARCS), -ARCS, ARCS - 1).astype(np.int64)
    return Extents.of_rows(labels * (2 * ARCS) + ARCS + arcs, weights, values[:, None])


class ArcSpan(NamedTuple):
    """Of each label along a periodic axis. It runs up from `start`, perhaps over the edge."""

    centre: np.ndarray
    start: np.ndarray
    end: np.ndarray
    edge: float  # values lie from here to one period above

    @classmethod
    def of_arcs(cls, arcs: Extents, period: float) -> ArcSpan:
        is_centred = arcs.low.min(initial=0) < 0 and arcs.high.max(initial=0) <= period / 2
        first, edge = (-ARCS // 2, -period / 2) if is_centred else (0, 0.0)
        labels, arc = np.divmod(arcs.keys, 2 * ARCS)
        turns, arc = np.divmod(arc - ARCS - first, ARCS)
        arcs = arcs.moved(labels * ARCS + arc, -turns * period)

        labels, low, high = arcs.keys // ARCS, arcs.low[:, 0], arcs.high[:, 0]
        starts, lengths = runs_of(labels)
        before = np.arange(len(labels)) - 1
        before[starts] += lengths
        gaps = low - high[before]
        gaps[starts] += period
        pulls = (arcs.weight * np.exp(2j * np.pi / period * arcs.mean))[:, 0]
        pulled = np.angle(np.add.reduceat(pulls, starts)) / (2 * np.pi) * period
        # Of gaps that are about as wide, the one that faces away from the weight is the outside.
        widest = np.maximum.reduceat(gaps, starts)
        opposite = np.repeat(pulled, lengths) + period / 2
        away = np.abs(within(low - gaps / 2 - opposite, -period / 2, period)) - gaps / 2
        opening = first_best(labels, np.where(2 * gaps > np.repeat(widest, lengths), away, np.inf))
        # A narrower gap could be inside an arc, unseen; such a cluster goes all the way round.
        is_ring = widest < period / ARCS
        opening[is_ring] = starts[is_ring]
        is_beyond = np.arange(len(labels)) < np.repeat(opening, lengths)
        centre = arcs.moved(labels, is_beyond * period).mean[:, 0]
        centre[is_ring] = pulled[is_ring]
        start, end = low[opening], high[before[opening]]
        end[(end == edge) & (start > end)] += period  # it reaches 180 degrees, and not -180
        return cls(within(centre, edge, period), start, end, edge)


def within(values: np.ndarray, edge: float, period: float) -> np.ndarray:
    return values - period * np.floor((values - edge) / period)


class Geometry(NamedTuple):
    """What a metric makes of the features, as far as that moves a centre."""

    periods: dict[int, float]  # by column
    direction: str | None  # the metric whose unit vectors are averaged
    on_sphere: bool
    scale: Any = 1.0  # the divisors under which directions were compared

    @classmethod
    def of_result(cls, attributes: Mapping[Any, Any]) -> Geometry:
        metric = metric_of(attributes)
        if metric.spherical and metric.name == "haversine":
            return cls({_LONGITUDE: 2 * np.pi}, "haversine", True)
        if metric.spherical:
            return cls({_LONGITUDE: 360.0}, "great_circle", True)
        periods = {at: float(size) for at, size in enumerate(attributes.get("boxsize", ())) if size}
        direction = metric.name if metric.name in ("cosine", "correlation") else None
        return cls(periods, direction, False, np.array(attributes.get("scale") or 1.0))

    def measure(self, labels: np.ndarray, weights: np.ndarray, values: Any) -> list[Extents]:
        """Tables for the features, for each periodic axis, and for the directions."""
        tables = [Extents.of_rows(labels, weights, values)]
        tables += [
            in_arcs(labels, weights, values[:, at], size) for at, size in self.periods.items()
        ]
        if self.direction is None:
            return tables
        parts = [Extents.of_rows(labels, weights, own) for own in self._directions(values)]
        if is_sparse(values) and self.direction == "correlation":  # whose rows are not yet centred
            parts[0] = parts[0].moved(parts[0].keys, -parts[0].mean.mean(axis=1))
        return tables + parts

    def locate(self, tables: list[Extents]) -> dict[str, np.ndarray]:
        centroid, minimum, maximum = tables[0].mean, tables[0].low.copy(), tables[0].high.copy()
        for (at, period), arcs in zip(self.periods.items(), tables[1:], strict=False):
            centroid[:, at], minimum[:, at], maximum[:, at], edge = ArcSpan.of_arcs(arcs, period)
        if self.on_sphere:
            (x, y, z), per_radian = tables[-1].mean.T, period / (2 * np.pi)
            centroid[:, 0] = np.arctan2(z, np.hypot(x, y)) * per_radian
            centroid[:, _LONGITUDE] = within(np.arctan2(y, x) * per_radian, edge, period)
        elif self.direction is not None:
            unit, (length, level) = tables[-2].mean, np.hsplit(tables[-1].mean, 2)
            norm = np.linalg.norm(unit, axis=1, keepdims=True)
            centroid = (level + unit * length / np.where(norm > 0, norm, 1)) * self.scale
        return {"centroid": centroid, "minimum": minimum, "maximum": maximum}

    def _directions(self, values: Any) -> list[Any]:
        """Unit vectors; off the sphere also their lengths, and the levels they start from."""
        metric, is_centred = get_metric(str(self.direction)), self.direction == "correlation"
        if self.on_sphere:
            return [metric.embed(values[:, :2], int)]
        if is_sparse(values):
            scale = np.broadcast_to(self.scale, values.shape[1])[values.indices]
            values = with_values(values, values.data / scale)
            unit = with_values(values, metric.embed_stored(values))
            level = values.sum(axis=1) / values.shape[1] * is_centred
            length = (values * unit).sum(axis=1) - level * unit.sum(axis=1)
        else:
            values = values / self.scale
            level = values.mean(axis=1) if is_centred else np.zeros(len(values))
            unit = metric.embed(values, int)
            length = ((values - level[:, None]) * unit).sum(axis=1)
        return [unit, np.column_stack([length, level])]


class Plane(NamedTuple):
    """The two features in which a footprint is the convex hull, and what they mean."""

    axes: list[int]  # across and up
    per_unit: float  # degrees, if the fit was on the sphere; otherwise 0
    crs: Any

    @classmethod
    def of(cls, result: xr.Dataset, points: Points) -> Plane:
        optional("geopandas", "footprints=True")
        geometry, crs = Geometry.of_result(result.attrs), points.crs
        if geometry.on_sphere:
            return cls([1, 0], _TURN / geometry.periods[1], crs or "EPSG:4326")
        if geometry.periods or points.n_features < 2:
            raise ValueError(
                "footprints=True needs two features, and cannot be combined with boxsize. Leave "
                "it out; minimum and maximum give each cluster's bounds."
            )
        names = points.features or ()
        if not (pairs := find_pairs(names)):
            return cls([0, 1], 0, None)
        axes = [pairs[0].longitude, pairs[0].latitude]
        mapping = points.grid.coords.get(points.grid.mapping)
        if mapping is not None and all(names[at] in points.grid.dims for at in axes):
            crs = mapping.attrs.get("crs_wkt", mapping.attrs.get("spatial_ref"))
        return cls(axes, 0, crs)

    def corners(self, labels: np.ndarray, values: Any) -> Partial:
        """The hulls' corners. On the sphere each arc has its own, as any gap may be the outside."""
        places = values[:, self.axes].toarray() if is_sparse(values) else values[:, self.axes]
        places, keys = places * (self.per_unit or 1), labels * ARCS
        if self.per_unit:
            keys += np.floor(places[:, 0] * (ARCS / _TURN)).astype(np.int64) % ARCS
        return Partial.of(_corners, keys, places)

    def with_footprints(self, table: pd.DataFrame, corners: Partial, minimum: np.ndarray) -> Any:
        """The table as a GeoDataFrame. `minimum` has the features at which each cluster starts."""
        import geopandas

        keys, places = corners.columns
        keys, places = keys // ARCS, places.copy()
        if self.per_unit:  # eastwards from the start, which is under 180
            west = np.repeat(minimum[:, self.axes[0]] * self.per_unit, runs_of(keys)[1])
            west = (west + _TURN / 2) % _TURN - _TURN / 2
            places[:, 0] -= _TURN * np.floor((places[:, 0] - west) / _TURN + 1e-12)
        hulls = geopandas.GeoSeries(_hulls(keys, places), table.index)
        is_round = self.per_unit or (self.crs is not None and as_crs(self.crs).is_geographic)
        area = _square_metres(hulls) if is_round else hulls.area
        if self.per_unit:
            crosses = hulls.bounds["maxx"] > _TURN / 2
            hulls[crosses] = hulls[crosses].map(_cut_at_the_date_line)
        return geopandas.GeoDataFrame(
            table.assign(footprint_area=area), geometry=hulls, crs=self.crs
        )


def _hulls(keys: np.ndarray, places: np.ndarray) -> np.ndarray:
    """By way of lines, which are far quicker to make than sets of points, but need two places."""
    import shapely

    starts, lengths = runs_of(keys)
    places = np.insert(places, starts[lengths == 1], places[starts[lengths == 1]], axis=0)
    owners = np.repeat(np.arange(len(starts)), np.maximum(lengths, 2))
    return shapely.convex_hull(shapely.linestrings(places, indices=owners))


def _corners(keys: np.ndarray, places: np.ndarray) -> Columns:
    import shapely

    places, owners = shapely.get_coordinates(_hulls(keys, places), return_index=True)
    return keys[runs_of(keys)[0]][owners], places


def _square_metres(hulls: Any) -> np.ndarray:
    """The integral of the latitude's sine along the outline, which is straight in degrees."""
    import shapely

    places, owners = shapely.get_coordinates(hulls.values, return_index=True)
    (across, rise) = np.radians(np.diff(places, axis=0)).T
    middle = np.radians(places[1:, 1] + places[:-1, 1]) / 2
    strips = across * np.sin(middle) * np.sinc(rise / (2 * np.pi)) * (owners[1:] == owners[:-1])
    area = np.abs(np.bincount(owners[1:], strips, len(hulls))) * EARTH_RADIUS_METRES**2
    return np.where(hulls.area > 0, area, 0.0)


def _cut_at_the_date_line(hull: Any) -> Any:
    import shapely
    from shapely.affinity import translate

    world = shapely.box(-180, -90, 180, 90)
    pieces = (translate(hull, shift) & world for shift in (0, -_TURN))
    kind = shapely.get_dimensions(hull)  # what only touches the line is no piece
    return shapely.union_all([piece for piece in pieces if shapely.get_dimensions(piece) == kind])


def medoid(points: np.ndarray, weights: np.ndarray, metric: Metric) -> int:
    """The first point with the least weighted sum of distances to the others.

    As in Newling and Fleuret's trimed, one point's sum bounds those of all others from below, and
    a point whose bound exceeds the least sum so far is never measured.
    """
    embedded, total = metric.embed(points, int), weights.sum()
    sums, bounds = np.full(len(points), np.inf), np.zeros(len(points))
    left = np.arange(len(points))
    step = (_FEWEST_PAIRS if metric.has_triangles else _PAIRS_AT_ONCE) // len(points) + 1
    has_tangents = metric.norm == EUCLIDEAN and not metric.spherical and embedded.shape[1] <= _FEW
    while len(left):
        taken, left = left[:step], left[step:]
        distances = metric.between(embedded[taken], embedded)
        sums[taken] = own = (distances * weights).sum(axis=1)
        if metric.has_triangles:
            spans = total * distances[:, left]
            lower = np.abs(own[:, None] - spans) - _SLACK * (own[:, None] + spans)
            if has_tangents:
                lower = np.maximum(lower, _tangents(embedded, weights, taken, distances)[:, left])
            bounds[left] = np.maximum(bounds[left], lower.max(axis=0))
            left = left[bounds[left] <= sums.min()]
            if len(left) > step:  # the lowest bounds come next, as they rule out the most
                left = left[np.argpartition(bounds[left], step - 1)]
    return int(sums.argmin())


def _tangents(
    points: np.ndarray, weights: np.ndarray, taken: np.ndarray, distances: np.ndarray
) -> np.ndarray:
    """A sum of Euclidean distances is convex, so it lies above its tangent at each taken point."""
    gaps = points - points[taken, None]
    pulls = np.divide(weights, distances, out=np.zeros_like(distances), where=distances > 0)
    sums = (distances @ weights)[:, None]
    falls = (gaps @ (pulls[:, None] @ gaps).transpose(0, 2, 1))[..., 0]
    return sums - falls - _SLACK * (sums + weights.sum() * distances)
