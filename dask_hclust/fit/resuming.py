"""The finished stages of one fit, as far as it has a store to keep them in."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

from dask_hclust.blocks.progress import Phases
from dask_hclust.fit.checkpoint import Checkpoint
from dask_hclust.kernels.runtime.arrays import kernel_ready
from dask_hclust.store import StoreError

Held = TypeVar("Held")


class Stages:
    """Arrays are by position in the k-d tree, which is the same on every route."""

    def __init__(self, phases: Phases, checkpoint: Checkpoint | None) -> None:
        self._phases, self._checkpoint = phases, checkpoint
        self.attributes: dict[str, str] = {}

    def keep(self, stage: str, arrays: Callable[[], Mapping[str, Any]]) -> None:
        if self._checkpoint is not None:
            with self._phases.phase("checkpoint"):
                self._checkpoint.save(stage, arrays())

    def resume(self, stage: str) -> dict[str, Any] | None:
        return self._load(stage, (), kernel_ready, lazy=False)

    def resume_lazily(
        self, stage: str, names: Collection[str], hold: Callable[[Any], Held]
    ) -> dict[str, Held] | None:
        """hold(array) for these of the stage's Dask arrays, if it has them all."""
        try:
            return self._load(stage, names, hold, lazy=True)
        except (StoreError, FileNotFoundError):  # damage shows only when a chunk is read
            return None

    def _load(
        self, stage: str, names: Collection[str], hold: Callable[[Any], Held], lazy: bool
    ) -> dict[str, Held] | None:
        if self._checkpoint is None:
            return None
        with self._phases.phase("checkpoint"):
            saved = self._checkpoint.load(stage, lazy=lazy)
            if saved is None or not set(names) <= set(saved):
                return None
            held = {name: hold(saved[name]) for name in names or saved}
        self.attributes["resumed_from"] = stage.removesuffix("_of_cells")
        return held
