"""Loading what was pickled with format 2, which names internal classes by their modules then.

Those modules are registered here. What has moved is looked up where it is now. A predictor's parts,
which hold their fields by position, become records, and then the plain values of today's pickles.
"""

import pkgutil
import sys
from collections import namedtuple
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

_MOVED = {
    "analysis.predicting": {"Predictor": "query.predict:Predictor"},
    "store.blocks": {"_read_region": "store.stored_arrays:_read_region"},
    "store.published": {"_Array": "store.plain_zarr:_Array"},
    "store.website": {"Website": "store.location:Website"},
}
_RECORDS = {
    "analysis": {},
    "analysis.fitted": {"Reader": "metric n_features named bare crs keys has_key_columns"},
    "analysis.hierarchy": {"Clusters": "reach densest", "Nodes": "parent birth deepest"},
    "analysis.models": {
        "Follower": "metric n_others ranked labels leave_distance leave_node clusters nodes",
        "NearestCore": "metric cores labels",
    },
    "flat": {},
    "flat.cores": {"Cores": "tree limit lanes"},
    "spatial": {},
    "spatial.norms": {"Norm": "fold exponent periods"},
    "spatial.ranked": {"RankedTree": "tree ranks lowest"},
    "spatial.tree": {"Tree": "coordinates rows counts nodes boxes roots bounds depth norm"},
}


def register_modules() -> None:
    for name in _RECORDS | _MOVED:
        module = sys.modules[f"dask_hclust.{name}"] = ModuleType(f"dask_hclust.{name}")
        records = _RECORDS.get(name, {}).items()
        vars(module).update({own: namedtuple(own, fields) for own, fields in records})
        vars(module)["__getattr__"] = partial(_moved, _MOVED.get(name, {}))


def _moved(places: dict[str, str], name: str) -> Any:
    if name not in places:
        raise AttributeError(name)
    return pkgutil.resolve_name(f"dask_hclust.{places[name]}")


def plain_predictor(state: dict[str, Any]) -> dict[str, Any]:
    """Version 1 of a predictor's state, from the `__dict__` that was pickled before that."""
    reader, model = state["_reader"], state["_model"]
    plain = reader._asdict() | {"named": vars(reader.named), "bare": vars(reader.bare), "units": ()}
    plain["metric"] = getattr(reader.metric, "within", reader.metric).attributes()
    if hasattr(model, "cores"):
        cores = model.cores and {"limit": model.cores.limit, **_points(model.cores.tree)}
        return {"version": 1, "reader": plain, "cores": cores, "labels": model.labels}
    follower = model._asdict() | _points(model.ranked.tree)
    follower |= {name: follower[name] and tuple(follower[name]) for name in ("clusters", "nodes")}
    follower["ranks"] = model.ranked.ranks[: len(model.ranked.tree.rows)]
    del follower["metric"], follower["ranked"]
    return {"version": 1, "reader": plain, **follower}


def _points(tree: Any) -> dict[str, np.ndarray]:
    return {"points": tree.coordinates[:, : len(tree.rows)].T, "counts": tree.counts}
