"""The predictors that were pickled with format 2, as the plain values that are pickled today.

Those pickles name internal classes by their modules, and hold their fields by position. So the
modules are registered here, with records of those fields in place of the classes.
"""

import importlib
import sys
from collections import namedtuple
from types import ModuleType
from typing import Any

import numpy as np

_RECORDS = {
    "analysis": {},
    "analysis.fitted": {"Reader": "metric n_features named bare crs keys has_key_columns"},
    "analysis.hierarchy": {"Clusters": "reach densest", "Nodes": "parent birth deepest"},
    "analysis.models": {
        "Follower": "metric n_others ranked labels leave_distance leave_node clusters nodes",
        "NearestCore": "metric cores labels",
    },
    "analysis.predicting": {},
    "flat": {},
    "flat.cores": {"Cores": "tree limit lanes"},
    "spatial": {},
    "spatial.norms": {"Norm": "fold exponent periods"},
    "spatial.ranked": {"RankedTree": "tree ranks lowest"},
    "spatial.tree": {"Tree": "coordinates rows counts nodes boxes roots bounds depth norm"},
}


def register_modules() -> None:
    for name, records in _RECORDS.items():
        module = sys.modules[f"dask_hclust.{name}"] = ModuleType(f"dask_hclust.{name}")
        vars(module).update({own: namedtuple(own, fields) for own, fields in records.items()})
    vars(sys.modules["dask_hclust.analysis.predicting"])["__getattr__"] = _predictor


def _predictor(name: str) -> Any:
    if name != "Predictor":
        raise AttributeError(name)
    return importlib.import_module("dask_hclust.query.predict").Predictor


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
