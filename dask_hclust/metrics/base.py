"""What a metric is: an embedding in which one of the kernels' norms orders pairs as it does.

No k-d tree can search the rest: SciPy's other metrics, a callable, and given distances.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from dask_hclust.kernels.spatial.tree import LARGEST, Norm

RowNumber = Callable[[int], int]
PRECOMPUTED, CALLABLE = "precomputed", "callable"
# These count the features that are not zero.
OF_SETS = (
    *("dice", "jaccard", "kulczynski1", "rogerstanimoto"),
    *("russellrao", "sokalmichener", "sokalsneath", "yule"),
)
OF_VALUES = ("braycurtis", "canberra", "hamming", "jensenshannon")


def canonical(matrix: Any) -> Any:
    """A sparse matrix as a new one of float64 rows, with each value once and no stored zero."""
    from scipy.sparse import csr_array

    matrix = csr_array(matrix, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def with_values(matrix: Any, values: np.ndarray) -> Any:
    """A CSR matrix with other values in the same places."""
    return type(matrix)((values, matrix.indices, matrix.indptr), matrix.shape)


_ERROR_OF_POWERS = 1e-13  # relative, of a distance that is the root of a sum of Minkowski's powers


@dataclass(frozen=True, eq=False)
class Metric:
    """A metric that is a plain norm of the coordinates; subclasses embed them first."""

    name: str
    norm: Norm
    params: Mapping[str, Any] = field(default_factory=dict, kw_only=True)  # as JSON values
    scale: tuple[float, ...] | None = field(default=None, kw_only=True)  # a divisor by feature
    projects: ClassVar[bool] = False
    spherical: ClassVar[bool] = False  # whether the first two features are latitude and longitude
    takes_times: ClassVar[bool] = False  # as seconds, where no scale says how long a unit is
    by_pairs: ClassVar[bool] = False  # if no tree can search it, so that `between` must do
    keeps_zeros: ClassVar[bool] = True  # whether sparse rows stay sparse when they are embedded
    has_triangles: ClassVar[bool] = True  # whether the triangle inequality is known to hold
    why_undefined: ClassVar[str] = ""

    @property
    def embeds(self) -> bool:
        """Whether the kernels search other coordinates than the input's."""
        return self.projects or self.scale is not None

    @property
    def in_group(self) -> Metric:
        """The metric between the rows of one group of `by`."""
        return self

    @property
    def keeps_gaps(self) -> bool:
        """Whether a distance is a norm of the gaps between scaled features."""
        return not self.projects or self.takes_times or self.norm.periods is not None

    def attributes(self) -> dict[str, Any]:
        """What a result must remember of it."""
        optional = {"metric_params": dict(self.params), "scale": list(self.scale or ())}
        return {"metric": self.name} | {name: value for name, value in optional.items() if value}

    def with_scale(self, divisors: Sequence[Any]) -> Metric:
        """This metric, of the features after each is divided."""
        return replace(self, scale=tuple(map(float, divisors)))

    def scaled(self, coordinates: np.ndarray) -> np.ndarray:
        return coordinates if self.scale is None else coordinates / self.scale

    def rounding(self, coordinates: np.ndarray) -> float:
        """The most that dividing by `scale` can add to a gap between two of these rows."""
        if self.scale is None or not self.keeps_gaps:
            return 0.0
        is_rounded = np.frexp(self.scale)[0] != 0.5  # as a power of two divides exactly
        columns = (coordinates[:, at] for at in np.flatnonzero(is_rounded))
        largest = [max(column.max(initial=0), -column.min(initial=0)) for column in columns]
        with np.errstate(over="ignore"):
            return float(
                (2.0**-50 * np.array(largest) / np.array(self.scale)[is_rounded]).max(initial=0)
                * len(largest)
            )

    def widened(self, distance: float, rounding: float) -> float:
        """The most that two points this far apart can measure, after so much `rounding`."""
        of_powers = 0.0 if self.norm.exponent is None else _ERROR_OF_POWERS * distance
        return distance + rounding + of_powers

    def embed(self, coordinates: np.ndarray, rows: RowNumber) -> np.ndarray:
        """Map finite float64 rows into the space the kernels search.

        ``rows`` turns an index in the block into the input's row number, for error messages.
        """
        self._check_rows(coordinates, rows)
        return self._project(self.scaled(coordinates))

    def embed_stored(self, matrix: Any) -> np.ndarray:
        """The stored values of a CSR matrix as `embed` maps them, if it `keeps_zeros`."""
        values = self.scaled_stored(matrix)
        if self.projects:
            values = values * self._project(np.ones((1, matrix.shape[1])))[0, matrix.indices]
        return values

    def scaled_stored(self, matrix: Any) -> np.ndarray:
        return matrix.data / (1 if self.scale is None else np.array(self.scale)[matrix.indices])

    def embedded_features(self, n_features: int) -> int:
        """The width of ``embed``'s output. Refuses a width that the metric cannot take."""
        if n_features < 1:
            raise ValueError("The points have no features; pass at least one column.")
        return n_features

    def undefined_rows(self, coordinates: np.ndarray) -> np.ndarray:  # noqa: ARG002
        """The finite rows that have no distance to any other. `embed` must not be given them."""
        return np.empty(0, np.intp)

    def largest_coordinate(self, n_features: int) -> float:
        """Up to which no key can overflow."""
        return (1e306 / n_features) ** (1 / max(self.norm.power, 2)) / 2 ** (self.norm.power > 2)

    def largest_input(self, n_features: int) -> float:
        """The same, before the features are divided."""
        largest = self.largest_coordinate(n_features)
        return largest if self.scale is None else min(largest, 1e306) * min(self.scale)

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The distances between two sets of embedded rows, in an open space."""
        from scipy.spatial.distance import cdist

        if self.norm.fold == LARGEST:
            return self.to_distance(cdist(first, second, "chebyshev"))
        if (power := self.norm.power) == 2:
            return self.to_distance(cdist(first, second, "sqeuclidean"))
        return self.to_distance(cdist(first, second, "minkowski", p=power) ** power)

    def to_distance(self, keys: np.ndarray) -> np.ndarray:
        """Turn the kernels' keys into a new array of distances in the metric's own units."""
        return self.norm.to_distance(keys)

    def largest_key(self, distance: float) -> float:
        """The greatest finite key whose distance is at most this."""
        low, high = 0, int(np.float64(np.inf).view(np.int64))  # such floats sort as their bits do
        while high - low > 1:
            middle = (low + high) // 2
            is_within = self.to_distance(np.array([middle]).view(np.float64))[0] <= distance
            low, high = (middle, high) if is_within else (low, middle)
        return float(np.int64(low).view(np.float64))

    def key_factor(self, factor: float) -> float:
        """A ratio of two keys that keeps the ratio of their distances within `factor`."""
        return factor**self.norm.power

    def coordinate_step(self, magnitudes: np.ndarray) -> float:
        """The coarsest float32 spacing among raw values this large, in the metric's units."""
        largest = max(float(np.max(magnitudes)), float(np.finfo(np.float32).smallest_normal))
        return float(np.ldexp(1.0, np.frexp(largest)[1] - 24))

    def _check_rows(self, coordinates: np.ndarray, rows: RowNumber) -> None:
        """Raise on a row outside the metric's domain. A plain norm has none."""

    def _project(self, coordinates: np.ndarray) -> np.ndarray:
        return coordinates


@dataclass(frozen=True, eq=False)
class Squared(Metric):
    """The squared Euclidean distance, which is its own key."""

    has_triangles: ClassVar[bool] = False

    def to_distance(self, keys: np.ndarray) -> np.ndarray:
        return np.array(keys, np.float64)

    def key_factor(self, factor: float) -> float:
        return factor

    def widened(self, distance: float, rounding: float) -> float:
        return distance + rounding * (2 * distance**0.5 + rounding)

    def coordinate_step(self, magnitudes: np.ndarray) -> float:
        return super().coordinate_step(magnitudes) ** 2


@dataclass(frozen=True, eq=False)
class Periodic(Metric):
    """A plain norm in a box whose opposite faces meet. Its norm has the scaled periods."""

    unscaled_periods: tuple[float, ...] | None = None  # where there is a scale
    projects: ClassVar[bool] = True
    keeps_zeros: ClassVar[bool] = False  # they do, but only dense rows are measured around a box

    @property
    def periods(self) -> np.ndarray:
        """In the input's units."""
        return np.array(self.unscaled_periods or self.norm.periods)

    def with_scale(self, divisors: Sequence[Any]) -> Metric:
        norm = self.norm._replace(periods=tuple((self.periods / divisors).tolist()))
        return replace(self, norm=norm, unscaled_periods=self.norm.periods, scale=tuple(divisors))

    def attributes(self) -> dict[str, Any]:
        return super().attributes() | {"boxsize": np.nan_to_num(self.periods, posinf=0).tolist()}

    def _project(self, coordinates: np.ndarray) -> np.ndarray:
        periods, wrapped = np.array(self.norm.periods), coordinates.copy()
        outside = ((coordinates < 0) | (coordinates >= periods)) & (periods < np.inf)
        np.mod(coordinates, periods, out=wrapped, where=outside)
        wrapped[wrapped == periods] = 0.0  # as a tiny negative value rounds
        return wrapped + 0.0  # -0.0 becomes 0.0, so equal points have equal bits


@dataclass(frozen=True, eq=False)
class ByPairs(Metric):
    """Its norm means nothing, and its keys are its distances."""

    function: Any  # for `cdist`: a name or a callable
    arguments: Mapping[str, Any]
    by_pairs: ClassVar[bool] = True
    has_triangles: ClassVar[bool] = False
    keeps_zeros: ClassVar[bool] = False

    def largest_coordinate(self, n_features: int) -> float:  # noqa: ARG002
        return np.inf

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        from scipy.spatial.distance import cdist

        if self.name in OF_SETS:
            first, second = first != 0, second != 0
        return cdist(first, second, self.function, **self.arguments)


def _share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """0 where both are."""
    return part / np.maximum(whole, 1)


def _yule(differing: np.ndarray, a: np.ndarray, b: np.ndarray, n: int) -> np.ndarray:
    both = (a + b - differing) / 2
    crossed = (a - both) * (b - both)
    return _share(2 * crossed, both * (n - both - differing) + crossed)


# SciPy's metrics of sets, from the number of features in which two rows differ, the size of each
# row's set, and the number of features. The union of the sets has (a + b + d) / 2 members, and
# their meet (a + b - d) / 2.
FROM_COUNTS: dict[str, Callable[[np.ndarray, np.ndarray, np.ndarray, int], np.ndarray]] = {
    "dice": lambda d, a, b, _: d / (a + b),
    "hamming": lambda d, _a, _b, n: d / n,  # of rows that hold only 0 and 1
    "jaccard": lambda d, a, b, _: _share(d, (a + b + d) / 2),
    "rogerstanimoto": lambda d, _a, _b, n: 2 * d / (n + d),
    "russellrao": lambda d, a, b, n: (n - (a + b - d) / 2) / n,
    "sokalsneath": lambda d, a, b, _: 2 * d / (2 * d + (a + b - d) / 2),
    "yule": _yule,
}
