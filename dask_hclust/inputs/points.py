"""The one form that every input is brought to, and the checks of type and shape on the way."""

from __future__ import annotations

import importlib
import math
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from dask_hclust.inputs.grid import Grid
from dask_hclust.inputs.grouping import Grouping
from dask_hclust.inputs.times import EPOCH, NUMBER, from_seconds


@dataclass(frozen=True)
class Reading:
    """How points were read. A result keeps this, so that other points are read in the same way."""

    features: tuple[str, ...] | None = None  # the names of the matrix's columns
    columns: tuple[str | int, ...] | None = None  # as the caller chose them
    feature_dim: tuple[str | int, ...] | None = None
    input_ndim: int | None = None  # where `feature_dim` counts the axes of a bare array
    # Where each feature stood among how many columns, unless all were taken as they came.
    input_positions: tuple[int, ...] | None = None
    input_width: int | None = None
    feature_kinds: tuple[str, ...] | None = (
        None  # "number", "time" or "duration", unless all numbers
    )
    time_origin: str | None = None  # the day from whose start, in UTC, times count their seconds
    calendar: str | None = None  # CF's, of times that NumPy's calendar does not hold
    cell_dims: tuple[str, ...] | None = None  # of a cube whose cells `where` made the points
    ignored_columns: tuple[str, ...] | None = None  # beside a latitude and a longitude
    read_options: Mapping[str, Any] | None = None

    def attributes(self) -> dict[str, Any]:
        values = {name: list(v) if isinstance(v, tuple) else v for name, v in vars(self).items()}
        return {name: v for name, v in values.items() if v is not None or name == "features"}

    def with_kinds(self, kinds: Iterable[str], origin: str | None, calendar: str | None) -> Reading:
        if set(kinds := tuple(kinds)) <= {NUMBER}:
            return self
        return replace(self, feature_kinds=kinds, time_origin=origin, calendar=calendar)

    def in_own_kind(self, feature: int, values: np.ndarray) -> np.ndarray:
        """Values of one feature as times or durations, if the input held such."""
        if self.feature_kinds is None or (kind := self.feature_kinds[feature]) == NUMBER:
            return values
        return from_seconds(values, kind, self.time_origin or EPOCH, self.calendar)

    def of_dimensions(self, features: tuple[str, ...] | None = None) -> Reading:
        """For other columns of the same input."""
        return Reading(
            features,
            feature_dim=self.feature_dim,
            input_ndim=self.input_ndim,
            cell_dims=self.cell_dims,
        )

    def orders(self) -> list[Reading]:
        """One reading for each order in which bare columns could hold just the features."""
        positions = self.input_positions or ()
        if self.features is None or sorted(positions) == list(positions):
            return [self]
        ranks = tuple(map(sorted(positions).index, positions))
        as_input = replace(self, features=None, input_positions=ranks, input_width=len(ranks))
        as_features = replace(self, input_positions=None, input_width=None)
        if self.input_width != len(ranks):  # all of the input's columns leave no doubt
            return [replace(self, features=None), as_input]
        return [as_features, as_input]

    @classmethod
    def of_result(cls, attributes: Mapping[Any, Any]) -> Reading:
        values: dict[str, Any] = {own.name: attributes.get(own.name) for own in fields(cls)}
        values |= {name: tuple(v) for name, v in values.items() if isinstance(v, list | np.ndarray)}
        return cls(**values)


@dataclass(frozen=True, eq=False)
class Points:
    """Rows by features, with what is needed to put results back on the input's grid."""

    matrix: Any  # a NumPy array, or a Dask array with one chunk along the features
    grid: Grid
    reading: Reading = Reading()
    single_precision: bool = False
    weights: Any = None  # a NumPy array, or a Dask array with the matrix's row chunks
    weight_unit: float | None = None  # what 1 stands for, once fractions have become counts
    chosen: Any = None  # by `where`: a boolean for each row, held as the weights are
    carried: Mapping[str, Any] = field(default_factory=dict)  # further columns, held likewise
    sparse: Any = None  # a SciPy matrix; `matrix` then has no columns
    groups: Grouping | None = None
    source: tuple[str, ...] = ()  # every path or URL that is read
    stamp: str | None = None  # of the files, as `Source.stamp` gives it
    stored: tuple[Any, ...] = ()  # the Zarr arrays behind the features
    chunk_bytes: int = 0  # of the largest piece that a file gives only whole
    units: tuple[str, ...] = ()  # by feature, as declared; "" for none
    crs: Any = None  # of the features, if they are a geometry's or a point cloud's coordinates

    @property
    def lazy(self) -> bool:
        return not isinstance(self.matrix, np.ndarray)

    @property
    def n_features(self) -> int:
        return (self.matrix if self.sparse is None else self.sparse).shape[1]

    @property
    def features(self) -> tuple[str, ...] | None:
        return self.reading.features

    def attributes(self) -> dict[str, Any]:
        """What a result must remember of how its points were read, as JSON values."""
        unit = {} if self.weight_unit is None else {"weight_unit": self.weight_unit}
        return self.reading.attributes() | unit | (self.groups.attributes() if self.groups else {})


def is_a(data: object, module_name: str, *class_names: str) -> bool:
    """`isinstance` without an import: an object of a library that is not loaded cannot exist."""
    module = sys.modules.get(module_name)
    return any(isinstance(data, getattr(module, name, ())) for name in class_names)


def computed(array: Any) -> Any:
    """With Dask's query planning, `numpy.asarray` would give an array of lazy scalars."""
    return array.compute() if hasattr(array, "compute") else array


def counted(array: Any) -> Any:
    """The array with known lengths. A Dask array that lacks them is computed for that."""
    return array.copy().compute_chunk_sizes() if math.isnan(array.size) else array


def optional(module: str, what: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        library = module.partition(".")[0]
        raise ImportError(f"{what} needs {library}: `pip install {library}`.") from error


def require_real(dtype: Any, subject: str) -> None:
    """Refuse a NumPy or pandas dtype that does not hold real numbers."""
    if dtype.kind in "biuf":
        return
    if dtype.kind == "c":
        found, remedy = "complex numbers", "pass the real and imaginary parts as two features"
    elif dtype.kind in "mM":
        found, remedy = "dates or durations", "convert them to numbers in a unit that suits"
        if subject.startswith(("Column", "Variable")):
            remedy += ", or give that unit with scale=, such as '5min' for this feature"
    elif dtype.name == "category" or dtype.name.startswith("dictionary"):
        found, remedy = "categories", "leave them out, or encode them as numbers"
    elif dtype.kind in "SUT" or dtype.name.startswith("str"):
        found, remedy = "text", "leave it out, or convert it to numbers"
    else:
        found, remedy = "text or other objects", "leave them out, or convert them to numbers"
    raise TypeError(f"{subject} holds {found} (dtype {dtype}), not real numbers: {remedy}.")


def is_single_precision(dtypes: Iterable[Any]) -> bool:
    """Whether there are floating-point features, and none is wider than float32."""
    widths = [dtype.itemsize for dtype in dtypes if dtype.kind == "f"]
    return bool(widths) and max(widths) <= 4


def refuse_sparse(data: object) -> None:
    if is_a(data, "scipy.sparse", "sparray", "spmatrix") or is_a(data, "sparse", "SparseArray"):
        raise TypeError(
            "Sparse input must be one SciPy matrix in memory, and of many features it can only be "
            "fitted. Make it dense with .toarray() or .todense(), or reduce it to a few dense "
            "features first, for example with TruncatedSVD."
        )
