"""Each cluster's convex hull, for a GIS. On the sphere it is that of longitudes and latitudes."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dask_hclust.inputs.geographic import as_crs, find_pairs
from dask_hclust.inputs.points import Points, optional
from dask_hclust.metrics import EARTH_RADIUS_METRES
from dask_hclust.query.aggregates import Columns, Partial
from dask_hclust.query.centres import ARCS, Geometry, runs_of

_TURN = 360.0


class Plane(NamedTuple):
    """Which two features are drawn, and what they mean."""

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

    def corners(self, labels: np.ndarray, values: np.ndarray) -> Partial:
        """The hulls' corners. On the sphere each arc has its own, as any gap may be the outside."""
        places, keys = values[:, self.axes] * (self.per_unit or 1), labels * ARCS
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
    (across, rise), middle = (
        np.radians(np.diff(places, axis=0)).T,
        np.radians(places[1:, 1] + places[:-1, 1]) / 2,
    )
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
