"""Records of a fit's finished jobs, from which the same fit resumes job by job.

A fit with the same key runs the same stages of the same jobs. So it runs the driver again, and
takes the outcome of each job that has a record in place of running it. Many of those outcomes name
objects that are gone. That does no harm, as an object goes only once every job that reads it has a
record, and never if the caller has read it.
"""

import contextlib
import json
import os
import pickle
import re
import weakref
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import psutil

from dask_hclust.blocks.scratch import Directory, Extent, Folder, scratch_root, this_host, unpickled

_CLAIM, _RECORD = "claim.json", "done-"
_SPARE = 1.25  # by which an earlier run's cells may exceed those that would be chosen now
_open: weakref.WeakValueDictionary[str, "Journal"] = weakref.WeakValueDictionary()  # by folder


class Sizes(NamedTuple):
    """All that shapes a fit's jobs, beside its key."""

    largest_cell: int
    n_shares: int


class Claim(NamedTuple):
    """What a folder tells of the fit that works in it."""

    key: str  # empty once it is finished
    sizes: Sequence[int]
    host: str
    process: int

    def may_be_running(self) -> bool:
        return self.host != this_host() or psutil.pid_exists(self.process)


class Journal:
    def __init__(self, root: Directory, own: Folder, key: str, sizes: Sizes) -> None:
        """It takes over what earlier runs of `key` have left in `root`, and their sizes."""
        earlier = _earlier_runs(root, key)
        fitting = [old for _, old in earlier if old.largest_cell <= _SPARE * sizes.largest_cell]
        self.sizes = fitting[0] if fitting else sizes
        self.folders, self._n_stages = [own], 0
        self._records: dict[str, tuple[Folder, Any]] = {}
        for directory, old in earlier:
            if old == self.sizes:
                self._inherit(directory)
            else:
                directory.remove_all()
        self.has_only_replayed = bool(self._records)
        for folder in self.folders:
            folder.defers = True  # or an error would take the objects with the stack
            _write_claim(folder.directory, key, self.sizes)
            _open[folder.directory.path] = self

    def next_stage(self, function: Any, count: int) -> list[str]:
        """The names of the records of a stage's jobs."""
        self._n_stages += 1
        return [f"{_RECORD}{self._n_stages}{function.__name__}-{n}-{count}" for n in range(count)]

    def take(self, record: str) -> tuple[Folder, Any] | None:
        """The folder and the outcome of a job that an earlier run has finished."""
        found = self._records.pop(record, None)
        self.has_only_replayed &= found is not None
        return found

    def leave(self) -> None:
        """After a failure: keep all for the next run."""
        for folder in self.folders:
            folder.remove.detach()
        self._close()

    def finish(self) -> None:
        """After success: only the values of a lazy result stay, for as long as it does."""
        for folder in self.folders:
            directory, folder.defers = folder.directory, folder.directory.is_remote
            if folder.remove.alive:
                records = [name for name in directory.names() if name.startswith(_RECORD)]
                _write_claim(directory, "", ())
                directory.remove(records)
                folder.tidy()
        self._close()

    def _close(self) -> None:
        for folder in self.folders:
            _open.pop(folder.directory.path, None)
        self.folders, self._records = [], {}

    def _inherit(self, directory: Directory) -> None:
        self.folders.append(folder := Folder(directory, is_inherited=True))
        names = set(directory.names()) - {_CLAIM}
        records = [name for name in names if name.startswith(_RECORD)]
        for name, data in zip(records, directory.each(directory.read, records), strict=True):
            if zlib.crc32(data[4:]).to_bytes(4) == data[:4].tobytes():
                with contextlib.suppress(OSError, pickle.UnpicklingError):
                    objects, outcome = unpickled(data[4:])
                    self._records[name] = folder, outcome
                    names -= {name, *objects}
        directory.remove(names)  # of unfinished jobs, and what each run makes anew


def write_record(directory: Directory, name: str, extents: list[Extent], outcome: Any) -> None:
    """The last act of a job. A record that is cut short counts as none."""
    data = pickle.dumps(([extent.name for extent in extents], outcome), 5)
    directory.write(name, [zlib.crc32(data).to_bytes(4), data])


def reclaim_scratch(root: Directory | None = None) -> None:
    """Remove what this user's killed processes on this host left, unless it can be resumed."""
    pattern = re.compile(rf"dask-hclust-{this_host()}-(\d{{1,9}})-\w+")
    with contextlib.suppress(OSError):
        root = root or scratch_root()
        for found in filter(None, map(pattern.fullmatch, root.names())):
            left = root.child(found[0])
            if not psutil.pid_exists(int(found[1])) and left.is_ours():
                claim = _read_claim(left)  # a later run may have taken the folder over
                if claim is None or not (claim.key or claim.may_be_running()):
                    left.remove_all()


def _write_claim(directory: Directory, key: str, sizes: Sequence[int]) -> None:
    directory.write(_CLAIM, [json.dumps(Claim(key, sizes, this_host(), os.getpid())).encode()])


def _read_claim(directory: Directory) -> Claim | None:
    with contextlib.suppress(FileNotFoundError, NotADirectoryError, ValueError, TypeError):
        key, sizes, host, process = json.loads(directory.read(_CLAIM).tobytes())
        return Claim(key, tuple(map(int, sizes)), host, int(process))
    return None


def _earlier_runs(root: Directory, key: str) -> list[tuple[Directory, Sizes]]:
    """Those that have stopped, as far as this host can tell."""
    found = []
    for name in sorted(root.names()):
        directory = root.child(name)
        if name.startswith(("dask-hclust-", "checkpoint-jobs-")) and directory.is_ours():
            with contextlib.suppress(OSError):
                claim = _read_claim(directory)
                if claim is not None and claim.key == key and not _is_running(directory, claim):
                    found.append((directory, Sizes(*claim.sizes)))
    return found


def _is_running(directory: Directory, claim: Claim) -> bool:
    if claim.host != this_host():
        return False
    return directory.path in _open if claim.process == os.getpid() else claim.may_be_running()
