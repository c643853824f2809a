"""What gives each row its colour: its label or a score, and which clusters stand out."""

from __future__ import annotations

from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from dask_hclust.kernels.runtime.codes import NOISE
from dask_hclust.options import one_of
from dask_hclust.plot import style
from dask_hclust.query.overview import has_own_labels
from dask_hclust.result.folding import is_dask
from dask_hclust.result.read import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Codes beside the labels: rows that were not chosen, and those that were left out of the fit.
OTHER, HIDDEN = NOISE - 1, NOISE - 2
_OTHER_COLOUR = "#ebebeb"
_SCORES = {
    "probabilities": ("viridis", "probability"),
    "outlier_scores": ("plasma", "outlier score"),
}
_SHADES = 32


class Paint(NamedTuple):
    score: str | None = None
    chosen: np.ndarray | None = None

    @classmethod
    def checked(cls, result: xr.Dataset, color: Any, clusters: Any) -> Paint:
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
        front, colours = codes % len(style.PALETTE), style.PALETTE.tolist()
        if self.score is not None:
            front = np.minimum(np.nan_to_num(scores) * _SHADES, _SHADES - 1).astype(int)
            colours = self._shades()
        is_grey = codes < (NOISE if self.score == "outlier_scores" else 0)
        layers = np.where(is_grey, codes, front) - HIDDEN
        return layers, ["#00000000", _OTHER_COLOUR, style.NOISE_COLOUR, *colours]

    def explain(self, ax: Axes) -> None:
        if self.score is None:
            return
        from matplotlib.cm import ScalarMappable
        from matplotlib.colors import ListedColormap, Normalize

        scale = ScalarMappable(Normalize(0, 1), ListedColormap(self._shades()))
        # As an inset, the bar is as high as the axes, whatever their aspect.
        bar = ax.inset_axes((1.02, 0, 0.025, 1))
        ax.figure.colorbar(scale, cax=bar, label=_SCORES[self.score][1])

    def _shades(self) -> list[str]:
        from matplotlib import colormaps
        from matplotlib.colors import to_hex

        # The palest end would be lost on white, and the highest scores should catch the eye.
        shades = colormaps[_SCORES[str(self.score)][0]](np.linspace(0.92, 0, _SHADES))
        return [to_hex(shade) for shade in shades]
