"""What the plots share: their axes, the clusters' colours and the distance scale."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from dask_hclust.result.schema import units_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

NOISE_COLOUR, BRANCH_COLOUR, PLAIN_COLOUR = "#bdbdbd", "#858585", "#34506b"
MOST_NUMBERED = 12
_MOST_STRETCH = 5  # the ratio of the spans up to which both axes get one scale
# No grey, which is for noise.
PALETTE = np.array(
    [
        *("#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd", "#8c564b", "#e377c2", "#bcbd22"),
        *("#17becf", "#393b79", "#f2b705", "#00695c", "#ad1457", "#7fb2f0", "#ff9896", "#7ccf6b"),
    ]
)


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (9, 4)) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: `pip install matplotlib`.") from error
    _, ax = pyplot.subplots(figsize=size, layout="compressed")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def colours(labels: np.ndarray, otherwise: str = NOISE_COLOUR) -> np.ndarray:
    """A label has the same colour in every plot."""
    return np.where(labels < 0, otherwise, PALETTE[labels % len(PALETTE)])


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
    def covering(cls, distances: np.ndarray, linear_range: float = 30) -> DistanceScale:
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
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    axis.axis_date()
    axis.set_major_locator(locator := AutoDateLocator())
    axis.set_major_formatter(ConciseDateFormatter(locator))


def count_along_x(ax: Axes, label: str) -> None:
    from matplotlib.ticker import MaxNLocator

    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.set_xlabel(label)
