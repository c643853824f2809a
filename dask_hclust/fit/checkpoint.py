"""Finished stages of a fit, kept with its store so that a killed job can resume."""

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dask_hclust.store import (
    FORMAT_VERSION,
    StoreError,
    catalog,
    datasets,
    privacy_of,
    workspace_of,
)
from dask_hclust.store.location import StorageOptions, StoreLike, locate


class Checkpoint:
    """The stages saved for one job in `store`, or beside it if it is a NetCDF file.

    `key` is a JSON dict of everything the stages depend on: the input's fingerprint and the
    parameters. A result in the same store is never touched.
    """

    def __init__(
        self, store: StoreLike, key: dict[str, Any], storage_options: StorageOptions = None
    ) -> None:
        self._store = locate(store, storage_options)
        self._location = workspace_of(self._store)
        # As text, so that a tuple equals its list and NaN equals itself.
        self._key = json.dumps(key, sort_keys=True)

    def load(self, stage: str, *, lazy: bool = False) -> dict[str, Any] | None:
        """The stage's arrays; None if it is absent, unfinished, damaged or another job's.

        With `lazy` they are Dask arrays in the chunks that were saved. The workers read them once
        to check them, so it is also None if they cannot see the store.
        """
        from dask_hclust.store.zarr_store import open_arrays

        location = self._location
        try:
            catalog.check_ours(location)
            if (generation := catalog.current(location, _series(stage))) is None:
                return None
            manifest = catalog.read_manifest(location, generation)
            if (manifest["format_version"], manifest["key"]) != (FORMAT_VERSION, self._key):
                return None
            arrays = open_arrays(location, generation, manifest)
            if not lazy:
                paths = {entry["name"]: entry["content"]["path"] for entry in manifest["variables"]}
                return {name: arrays[path].load() for name, path in paths.items()}
            saved = datasets.restore(manifest, arrays)
            _read_through([variable.data for variable in saved.variables.values()])
            return {str(name): variable.data for name, variable in saved.variables.items()}
        except (StoreError, FileNotFoundError):
            return None

    def save(self, stage: str, arrays: Mapping[str, Any]) -> None:
        """Replace the stage, all at once or not at all. The arrays are NumPy's or Dask's."""
        from dask_hclust.store.zarr_store import write_group

        location = self._location
        variables = {
            name: ([f"{name}.{axis}" for axis in range(data.ndim)], data)
            for name, data in arrays.items()
        }
        plain = datasets.flatten(xr.Dataset(variables))
        with catalog.new_generation(
            location, _series(stage), privacy_of(self._store)
        ) as generation:
            # Not flushed: checksums catch what a power cut loses, and the stage is then redone.
            manifest = write_group(location, generation, plain, flush=False)
            catalog.commit(location, generation, manifest | {"key": self._key})
        catalog.remove(location, catalog.older_than(location, generation))

    def discard(self, stage: str) -> None:
        """Remove one stage."""
        catalog.remove(self._location, catalog.generations(self._location, _series(stage)))

    def clear(self) -> None:
        """Remove every stage in the store, whatever its key."""
        catalog.remove(self._location, catalog.checkpoints(self._location))


def _read_through(arrays: list[Any]) -> None:
    import dask

    dask.compute(*(np.count_nonzero(array) for array in arrays))


def _series(stage: str) -> str:
    if not re.fullmatch(r"\w+", stage):
        raise ValueError(f"A stage is named with letters, digits and underscores, not {stage!r}.")
    return catalog.CHECKPOINT_PREFIX + stage
