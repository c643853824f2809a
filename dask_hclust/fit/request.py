"""What a call asks for. All that can be refused without the points is refused here."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any, get_args

from dask_hclust.inputs.where import Condition
from dask_hclust.kernels.mst.spanning import Method
from dask_hclust.metrics import PRECOMPUTED, get_metric
from dask_hclust.options import (
    AUTOMATIC_MIN_SAMPLES,
    LEAST_AUTOMATIC_SIZE,
    MOST_SAMPLES,
    Algorithm,
    EmstAlgorithm,
    InputOptions,
    RunOptions,
    SelectionOptions,
    each_once,
    is_automatic,
    not_negative,
    one_of,
    whole_number,
)
from dask_hclust.result.schema import CORE, DENDROGRAM, OF_HDBSCAN, PER_EDGE, TREE, VARIABLES

_OFFERED = {
    "hdbscan": OF_HDBSCAN,
    "sweep": frozenset({"ordering", "predecessor"}),
    "dbscan": frozenset({"labels", "is_core", "sample_weight"}),
    "optics": CORE | TREE | DENDROGRAM,
    "single_linkage": TREE | DENDROGRAM,
    "emst": TREE,
    "core_distances": CORE,
}


@dataclass(frozen=True)
class Request:
    call: str
    parameters: Mapping[str, Any]  # for the result's attributes
    reading: InputOptions
    running: RunOptions
    min_samples: tuple[int, ...]  # several only in a sweep
    selections: tuple[SelectionOptions, ...]  # likewise; none if no clusters are selected
    method: Method  # of finding the spanning tree, for the first min_samples
    resolution: float
    eps: float | None  # of DBSCAN, which needs no tree
    chosen: frozenset[str] | None  # by `variables=`

    @classmethod
    def checked(cls, call: str, given: Mapping[str, Any]) -> Request:
        """From the name of a public call and its arguments."""
        many = each_once if call == "sweep" else _only
        chooses_size = call == "hdbscan" and is_automatic(given["min_cluster_size"])
        sizes = [LEAST_AUTOMATIC_SIZE] if chooses_size else []
        if call in ("hdbscan", "sweep") and not chooses_size:
            sizes = many("min_cluster_size", given["min_cluster_size"])
        selections = [_filled(SelectionOptions, {**given, "min_cluster_size": n}) for n in sizes]
        least = given.get("min_samples", 1)
        if least is None and call == "hdbscan":
            least = AUTOMATIC_MIN_SAMPLES if chooses_size else sizes[0]
        min_samples = [whole_number("min_samples", k, 1) for k in many("min_samples", least)]
        if max(min_samples) > MOST_SAMPLES:
            raise ValueError(f"min_samples must be at most {MOST_SAMPLES}, not {max(min_samples)}.")

        own: dict[str, Any] = selections[0].attributes() if call == "hdbscan" else {}
        own |= {"automatic_size": True} if chooses_size else {}
        if call == "dbscan" and whole_number("min_cluster_size", given["min_cluster_size"], 1) > 1:
            own["min_cluster_size"] = int(given["min_cluster_size"])
        own |= {"min_samples": min_samples[0]} if "min_samples" in given and call != "sweep" else {}
        own |= {n: not_negative(n, given[n]) for n in ("resolution", "eps", "rho") if n in given}
        if "algorithm" in given:
            choices = get_args(EmstAlgorithm if call == "emst" else Algorithm)
            own["algorithm"] = one_of("algorithm", given["algorithm"], choices)

        reading = _filled(InputOptions, given)
        if (where := reading.where) is not None:
            own["where"] = Condition(where).text if isinstance(where, str) else "a mask"
        metric = get_metric(reading.metric, reading.metric_params)
        if metric.name == PRECOMPUTED and reading.by is not None:
            raise ValueError(
                "by cannot be combined with metric='precomputed'. Fit each group's own rows and "
                "columns of the matrix, or pass the points themselves."
            )
        method = Method(
            min_samples[0],
            own.get("algorithm", "memogfk"),
            # A tighter bound keeps any looser one.
            metric.key_factor(1 + min(own["rho"], 1e6)) if "rho" in own else 1.0,
            whole_number("start", given.get("start", 0), 0),
        )
        running = _filled(RunOptions, given)
        if call == "dbscan" and running.mst_on not in ("auto", "client", "cells"):
            raise ValueError(
                f"dbscan takes mst_on='auto', 'client' or 'cells', not {running.mst_on!r}."
            )
        return cls(
            call,
            {"method": call, **own},
            reading,
            running,
            tuple(min_samples),
            tuple(selections),
            method,
            own.get("resolution", 0.0),
            own.get("eps"),
            chosen_variables(call, given.get("variables")),
        )

    @property
    def chooses_size(self) -> bool:
        """Whether the selection's min_cluster_size is only the least that "auto" may choose."""
        return "automatic_size" in self.parameters

    @property
    def spans(self) -> bool:
        """Whether it needs the spanning tree."""
        names = self.chosen or _OFFERED[self.call]
        return self.eps is None and bool(names - CORE or self.selections)

    def orders(self, wanted: frozenset[str]) -> bool:
        """Whether these variables need the points in Prim's order."""
        return bool(self.selections or wanted & DENDROGRAM)

    @property
    def other_method(self) -> str:
        """The option that takes a fit off the main path, for a message."""
        name = "rho" if self.method.algorithm == "memogfk" else "algorithm"
        return f"{name}={self.parameters.get(name)!r}"

    def wanted(self, weighted: bool, with_edges: bool = True) -> frozenset[str]:
        """The chosen variables or the default ones, and what they cannot be read without."""
        names = self.chosen or _OFFERED[self.call]
        if not (self.chosen or with_edges) and names - PER_EDGE:
            names = names - PER_EDGE | ({"predecessor"} if names >= TREE else set())
        if "reachability" in names:
            names |= {"infinite_rows"} | (CORE if weighted else set())
        if weighted and names & {"reachability", "leave_node", "leave_distance"}:
            names |= {"sample_weight"}
        return names if weighted else names - {"sample_weight"}


def _only(_name: str, value: Any) -> list[Any]:
    return [value]


def _filled(kind: Any, given: Mapping[str, Any]) -> Any:
    """A dataclass of options, from those of the arguments that it names."""
    return kind(**{field.name: given[field.name] for field in fields(kind) if field.name in given})


def chosen_variables(call: str, variables: Any) -> frozenset[str] | None:
    offered = _OFFERED[call]
    if variables is None or (isinstance(variables, str) and variables == "all"):
        return None if variables is None else offered
    if not isinstance(variables, Iterable):
        raise TypeError(f"variables must be a list of names, or 'all', not {variables!r}.")
    names = [variables] if isinstance(variables, str) else list(variables)
    if (unknown := [name for name in names if name not in offered]) or not names:
        found = f"has {unknown[0]!r}" if unknown else "is empty"
        listed = ", ".join(name for name in VARIABLES if name in offered)
        raise ValueError(f"variables {found}. This call can give: {listed}.")
    return frozenset(names)
