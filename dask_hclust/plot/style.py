"""What the plots share: their axes, the distance scale, and what gives each row its colour."""

from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize, to_hex
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import MaxNLocator

from dask_hclust.kernels.labels import NOISE
from dask_hclust.options import one_of
from dask_hclust.query.overview import BRANCH_COLOUR, NOISE_COLOUR, PALETTE, colours, has_own_labels
from dask_hclust.result.backing import is_dask
from dask_hclust.result.read import require
from dask_hclust.result.schema import units_of

MOST_NUMBERED = 12
_MOST_STRETCH = 5  # the ratio of the spans up to which both axes get one scale
# Codes beside the labels: rows that were not chosen, and those that were left out of the fit.
OTHER, HIDDEN = NOISE - 1, NOISE - 2
_OTHER_COLOUR = "#ebebeb"
_SCORES = {
    "probabilities": ("viridis", "probability"),
    "outlier_scores": ("plasma", "outlier score"),
}
_SHADES = 32


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (9, 4)) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # which chooses a backend, and so waits until it is needed

    _, ax = pyplot.subplots(figsize=size, layout="compressed")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def write_label(ax: Axes, label: int, x: float, y: float) -> None:
    box = {"boxstyle": "round,pad=0.2", "fc": "#ffffffd9", "ec": colours(np.array(label)).item()}
    ax.text(x, y, str(label), ha="center", va="center", size=7, c="black", bbox=box, clip_on=True)


def number_clusters(
    ax: Axes, x: np.ndarray, y: np.ndarray, labels: np.ndarray, lift: float
) -> None:
    """The largest ones, never overlapping, and `lift` of the axes' height above their middle."""
    width, height = np.ptp(ax.get_xlim()), np.ptp(ax.get_ylim())
    taken: list[tuple[float, float]] = []
    for label in np.unique(labels[labels >= 0])[:MOST_NUMBERED]:
        members = np.flatnonzero(labels == label)
        across, up = x[members] / width, y[members] / height
        central = np.hypot(across - np.median(across), up - np.median(up)).argmin()
        spot = (across[central], up[central] + lift)
        if all(np.hypot(spot[0] - other[0], spot[1] - other[1]) > 0.04 for other in taken):
            taken.append(spot)
            write_label(ax, label, spot[0] * width, spot[1] * height)


def set_true_aspect(ax: Axes, full_turn: float | None) -> None:
    """One scale for both axes, unless that would leave a sliver."""
    aspect = 1.0
    if full_turn:  # a degree of longitude shrinks towards the poles
        aspect /= max(np.cos(np.mean(ax.get_ylim()) / full_turn * 2 * np.pi), 0.1)
    stretch = aspect * np.ptp(ax.get_ylim()) / np.ptp(ax.get_xlim())
    if 1 / _MOST_STRETCH < stretch < _MOST_STRETCH:
        ax.set_aspect(aspect)
        are_long = np.abs(ax.get_xlim()).max() > min(100 * np.ptp(ax.get_xlim()), 1e4)
        if (are_long or stretch > 2) and ax.get_xscale() == "linear":  # or the numbers would touch
            ax.locator_params("x", nbins=min(int(_MOST_STRETCH / stretch), 8), min_n_ticks=1)


def write_note(ax: Axes, note: str) -> None:
    """Say what a plot leaves out, and leave the title to the caller."""
    ax.set_title(note, loc="right", fontsize="small", color=BRANCH_COLOUR, parse_math=False)


class DistanceScale(NamedTuple):
    """A vertical axis with room for every finite distance; 0 and infinity go to its ends."""

    low: float
    high: float
    log: bool

    @classmethod
    def covering(cls, distances: np.ndarray, linear_range: float = 30) -> Self:
        """Logarithmic once the peak is over `linear_range` times the median."""
        finite = distances[np.isfinite(distances)]
        positive, least = finite[finite > 0], float(finite.min(initial=0))
        if not len(positive):
            return cls(least, 1.0, log=False)
        smallest, peak = float(positive.min()), float(positive.max())
        if least == 0 and peak > linear_range * np.median(positive):
            margin = (peak / smallest) ** 0.06
            return cls(smallest / margin, peak * margin, log=True)
        return cls(least, peak * 1.06, log=False)

    def to_share(self, distances: np.ndarray) -> np.ndarray:
        """From 0 at the foot of the axis to 1 at its top."""
        clipped = np.clip(distances, self.low, self.high)
        if self.log:
            return np.log(clipped / self.low) / np.log(self.high / self.low)
        return (clipped - self.low) / (self.high - self.low)

    def from_share(self, shares: np.ndarray) -> np.ndarray:
        if self.log:
            return self.low * (self.high / self.low) ** shares
        return self.low + shares * (self.high - self.low)

    def apply(self, ax: Axes, result: xr.Dataset, quantity: str) -> None:
        ax.set_yscale("log" if self.log else "linear")
        ax.set_ylim(self.low, self.high)
        metric = result.attrs.get("metric")
        quantity += f", {metric.replace('_', ' ')}" if metric else ""
        ax.set_ylabel(f"{quantity} ({unit})" if (unit := units_of(metric)) else quantity)


def show_dates(axis: Axis) -> None:
    axis.axis_date()
    axis.set_major_locator(locator := AutoDateLocator())
    axis.set_major_formatter(ConciseDateFormatter(locator))


def count_along_x(ax: Axes, label: str) -> None:
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.set_xlabel(label)


class Paint(NamedTuple):
    score: str | None = None
    chosen: np.ndarray | None = None

    @classmethod
    def checked(cls, result: xr.Dataset, color: Any, clusters: Any) -> Self:
        score = None if one_of("color", color, ("labels", *_SCORES)) == "labels" else color
        if score is not None or clusters is not None:
            require(result, {"labels", color})
        if clusters is None:
            return cls(score)
        chosen = np.ravel(list(clusters) if isinstance(clusters, set) else clusters)
        if not len(chosen) or not all(isinstance(label, Integral) for label in chosen):
            raise TypeError(f"clusters must list labels, such as [0, 3], not {clusters!r}.")
        count = result.sizes.get("cluster", np.inf) if has_own_labels(result) else np.inf
        for label in chosen[(chosen < NOISE) | (chosen >= count)]:
            raise ValueError(f"clusters has {label}, which is neither a cluster's label nor -1.")
        return cls(score, np.unique(chosen))

    def codes(self, labels: Any) -> Any:
        """The labels, with OTHER and HIDDEN; lazy if they are."""
        if is_dask(labels):
            return labels.map_blocks(self.codes, dtype=labels.dtype)
        if labels is None:
            return None
        shown = (
            labels if self.chosen is None else np.where(np.isin(labels, self.chosen), labels, OTHER)
        )
        return np.where(labels >= NOISE, shown, HIDDEN)

    def layers(self, codes: np.ndarray, scores: Any) -> tuple[np.ndarray, list[str]]:
        """Each row's layer, and each layer's colour. Later layers are drawn in front."""
        front, fills = codes % len(PALETTE), PALETTE.tolist()
        if self.score is not None:
            front = np.minimum(np.nan_to_num(scores) * _SHADES, _SHADES - 1).astype(int)
            fills = self._shades()
        is_grey = codes < (NOISE if self.score == "outlier_scores" else 0)
        layers = np.where(is_grey, codes, front) - HIDDEN
        return layers, ["#00000000", _OTHER_COLOUR, NOISE_COLOUR, *fills]

    def explain(self, ax: Axes) -> None:
        if self.score is None:
            return
        scale = ScalarMappable(Normalize(0, 1), ListedColormap(self._shades()))
        # As an inset, the bar is as high as the axes, whatever their aspect.
        bar = ax.inset_axes((1.02, 0, 0.025, 1))
        ax.figure.colorbar(scale, cax=bar, label=_SCORES[self.score][1])

    def _shades(self) -> list[str]:
        # The palest end would be lost on white, and the highest scores should catch the eye.
        shades = colormaps[_SCORES[str(self.score)][0]](np.linspace(0.92, 0, _SHADES))
        return [to_hex(shade) for shade in shades]
