"""Scratch that outlives a worker and a host: at Dask's setting `hclust.scratch`, or in a store."""

import contextlib
import time
import uuid
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import dask.config
import numpy as np

from dask_hclust.blocks.journal import reclaim_scratch
from dask_hclust.blocks.runner import Runner
from dask_hclust.blocks.scratch import Directory, new_directory
from dask_hclust.store import workspace_of
from dask_hclust.store.catalog import CATALOG, CHECKPOINT_PREFIX
from dask_hclust.store.location import Location, Privacy, in_threads, locate

_PAUSES = 0.1, 0.5, 2.0  # seconds before each further try, beside those of the file system itself
_MARK = "reached"


class RemoteDirectory(Directory):
    least_alone = 8 << 20
    is_remote = True

    def __init__(self, location: Location, key: str) -> None:
        super().__init__(f"{location.url}/{key}".rstrip("/"))
        self._location, self._key = location, key

    def child(self, name: str) -> Directory:
        return RemoteDirectory(self._location, self._key_of(name))

    def make(self) -> None:
        self._location.make_folder(self._key)
        self._location.restrict([self._key], Privacy(0o077))
        self.write(_MARK, [b"."])

    def is_reached(self) -> bool:
        try:
            self.write(_MARK, [self.read(_MARK)])
        except Exception:  # each file system has its own errors for no route and no credentials
            return False
        return True

    def is_ours(self) -> bool:
        return True

    def free_bytes(self) -> int:
        return 2**62

    def names(self) -> list[str]:
        return _patiently(self._location.names, self._key) or []

    def write(self, name: str, parts: Sequence[Any]) -> None:
        _patiently(self._location.write, self._key_of(name), b"".join(parts))

    def read(self, name: str, start: int = 0, size: int | None = None) -> np.ndarray:
        span = () if size is None else (start, start + size)
        data = _patiently(self._location.read, self._key_of(name), *span)
        return np.frombuffer(data, np.uint8).copy()

    def remove(self, names: Iterable[str]) -> None:
        with contextlib.suppress(OSError):  # what stays goes with the folder
            self.each(self._location.remove_one, [self._key_of(name) for name in names])

    def remove_all(self) -> None:
        # At exit there are no threads to be had. The next fit from this host reclaims the rest.
        with contextlib.suppress(OSError, RuntimeError):
            _patiently(self._location.remove, self._key)

    def each(self, request: Callable[..., Any], items: Sequence[Any]) -> list[Any]:
        return in_threads(request, items) if items[1:] else super().each(request, items)

    def _key_of(self, name: str) -> str:
        return f"{self._key}/{name}".lstrip("/")


def use_chosen_scratch(runner: Runner) -> None:
    """Have the runner keep its files at `hclust.scratch`, if that is set."""
    if (chosen := dask.config.get("hclust.scratch", None)) is None or runner.root is not None:
        return
    root = _directory(locate(chosen, dask.config.get("hclust.scratch-options", None)), "")
    reclaim_scratch(root)
    if not runner.settle_in(root, new_directory(root)):
        raise OSError(
            f"Some workers cannot write to {root.path}, which Dask's setting 'hclust.scratch' "
            "names. Choose a shared folder or a URL that all of them reach, or unset it. Their "
            "credentials go in 'hclust.scratch-options'."
        )


def try_scratch_in(store: Location, runner: Runner) -> None:
    """Have the runner keep its files in a store, if its workers reach that."""
    root = _directory(workspace_of(store), CATALOG)
    # Named as a checkpoint is, so that any save removes it.
    runner.settle_in(root, root.child(f"{CHECKPOINT_PREFIX}jobs-00000001-{uuid.uuid4().hex[-16:]}"))


def _directory(location: Location, key: str) -> Directory:
    return Directory(location.path_of(key)) if location.is_local else RemoteDirectory(location, key)


def _patiently(request: Callable[..., Any], *arguments: Any) -> Any:
    """A long fit makes so many requests that some fail."""
    for pause in _PAUSES:
        try:
            return request(*arguments)
        except (FileNotFoundError, NotADirectoryError, PermissionError):
            raise
        except Exception:  # the clients of object stores have errors that are no OSError
            time.sleep(pause)
    return request(*arguments)
