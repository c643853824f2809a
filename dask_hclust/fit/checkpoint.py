"""Finished stages of a fit, kept in its store so that a killed job can resume."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from dask_hclust.store import StoreError, catalog
from dask_hclust.store.location import StoreLike, locate


class Checkpoint:
    """The stages saved in `store` for one job.

    `key` is a JSON dict of everything the stages depend on: the input's fingerprint and the
    parameters. A result in the same store is never touched.
    """

    def __init__(self, store: StoreLike, key: dict[str, Any]) -> None:
        self._location = locate(store)
        # As text, so that a tuple equals its list and NaN equals itself.
        self._key = json.dumps(key, sort_keys=True)

    def load(self, stage: str) -> dict[str, np.ndarray] | None:
        """The stage's arrays; None if it is absent, unfinished, damaged or another job's."""
        from dask_hclust.store.group import StoredArray

        location = self._location
        try:
            generation = catalog.current_generation(catalog.list_store(location), _series(stage))
            if generation is None:
                return None
            manifest = catalog.read_manifest(location, generation)
            if manifest["key"] != self._key:
                return None
            return {
                name: StoredArray(location, generation, path, manifest["arrays"][path]).load()
                for name, path in manifest["paths"]
            }
        except (StoreError, FileNotFoundError):
            return None

    def save(self, stage: str, arrays: Mapping[str, np.ndarray]) -> None:
        """Replace the stage, all at once or not at all."""
        from dask_hclust.store.group import GroupWriter

        with catalog.new_generation(self._location, _series(stage)) as generation:
            # Not flushed: checksums catch what a power cut loses, and the stage is then redone.
            writer = GroupWriter(self._location, generation, flush=False)
            paths = [[name, writer.add(name, np.asarray(data))] for name, data in arrays.items()]
            manifest = {"key": self._key, "paths": paths, "arrays": writer.write({})}
            catalog.commit(self._location, generation, manifest)

    def clear(self) -> None:
        """Remove every stage in the store, whatever its key."""
        catalog.remove_checkpoints(self._location)


def _series(stage: str) -> str:
    if not re.fullmatch(r"\w+", stage):
        raise ValueError(f"A stage is named with letters, digits and underscores, not {stage!r}.")
    return catalog.CHECKPOINT_PREFIX + stage
