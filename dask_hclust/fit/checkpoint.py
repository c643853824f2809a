"""Finished stages of a fit, kept in its store so that a killed job can resume."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from typing import Any

from dask_hclust.store import StoreError, catalog
from dask_hclust.store.location import StorageOptions, StoreLike, locate


class Checkpoint:
    """The stages saved in `store` for one job.

    `key` is a JSON dict of everything the stages depend on: the input's fingerprint and the
    parameters. A result in the same store is never touched.
    """

    def __init__(
        self, store: StoreLike, key: dict[str, Any], storage_options: StorageOptions = None
    ) -> None:
        self._location = locate(store, storage_options)
        # As text, so that a tuple equals its list and NaN equals itself.
        self._key = json.dumps(key, sort_keys=True)

    def load(self, stage: str, *, lazy: bool = False) -> dict[str, Any] | None:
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
            arrays = {
                name: StoredArray(location, generation, path, manifest["arrays"][path])
                for name, path in manifest["paths"]
            }
            if not lazy:
                return {name: array.load() for name, array in arrays.items()}
            present = location.keys_under(generation)
            for array in arrays.values():
                array.check_present(present)
            chunks = manifest["chunks"]
            return {name: a.to_dask([tuple(c) for c in chunks[name]]) for name, a in arrays.items()}
        except (StoreError, FileNotFoundError):
            return None

    def save(self, stage: str, arrays: Mapping[str, Any]) -> None:
        """Replace the stage, all at once or not at all."""
        from dask_hclust.store.group import GroupWriter

        with catalog.new_generation(self._location, _series(stage)) as generation:
            # Not flushed: checksums catch what a power cut loses, and the stage is then redone.
            writer = GroupWriter(self._location, generation, flush=False)
            paths = [[name, writer.add(name, data)] for name, data in arrays.items()]
            manifest = {"key": self._key, "paths": paths, "arrays": writer.write({})}
            manifest["chunks"] = {
                name: getattr(data, "chunks", [[n] for n in data.shape])
                for name, data in arrays.items()
            }
            catalog.commit(self._location, generation, manifest)

    def discard(self, stage: str) -> None:
        """Remove one stage."""
        for name in sorted(self._location.names() or (), reverse=True):
            if name.startswith(f"{_series(stage)}-"):
                self._location.remove(name)

    def clear(self) -> None:
        """Remove every stage in the store, whatever its key."""
        catalog.remove_checkpoints(self._location)


def _series(stage: str) -> str:
    if not re.fullmatch(r"\w+", stage):
        raise ValueError(f"A stage is named with letters, digits and underscores, not {stage!r}.")
    return catalog.CHECKPOINT_PREFIX + stage
