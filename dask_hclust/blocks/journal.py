"""Records of a fit's finished jobs, from which the same fit resumes job by job.

A fit with the same key runs the same stages of the same jobs. So it runs the driver again, and
takes the outcome of each job that has a record in place of running it. Many of those outcomes name
objects that are gone. That does no harm, as an object goes only once every job that reads it has a
record, and never if the caller has read it.
"""

import contextlib
import os
import pickle
import weakref
import zlib
from typing import Any, NamedTuple

from dask_hclust.blocks.scratch import (
    CLAIM,
    Claim,
    Directory,
    Extent,
    Folder,
    read_claim,
    this_host,
    unpickled,
    write_claim,
)

_RECORD = "done-"
_SPARE = 1.25  # by which an earlier run's cells may exceed those that would be chosen now
_open: weakref.WeakValueDictionary[str, "Journal"] = weakref.WeakValueDictionary()  # by folder


class Sizes(NamedTuple):
    """All that shapes a fit's jobs, beside its key."""

    largest_cell: int
    n_shares: int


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
            write_claim(folder.directory, key, self.sizes)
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
                write_claim(directory, "", ())
                directory.remove([*records, *(extent.name for extent in folder.take_garbage())])
        self._close()

    def _close(self) -> None:
        for folder in self.folders:
            _open.pop(folder.directory.path, None)
        self.folders, self._records = [], {}

    def _inherit(self, directory: Directory) -> None:
        self.folders.append(folder := Folder(directory, is_inherited=True))
        names = set(directory.names()) - {CLAIM}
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


def _earlier_runs(root: Directory, key: str) -> list[tuple[Directory, Sizes]]:
    """Those that have stopped, as far as this host can tell."""
    found = []
    for name in sorted(root.names()):
        directory = root.child(name)
        if name.startswith(("dask-hclust-", "checkpoint-jobs-")) and directory.is_ours():
            with contextlib.suppress(OSError):
                claim = read_claim(directory)
                if claim is not None and claim.key == key and not _is_running(directory, claim):
                    found.append((directory, Sizes(*claim.sizes)))
    return found


def _is_running(directory: Directory, claim: Claim) -> bool:
    if claim.host != this_host():
        return False
    return directory.path in _open if claim.process == os.getpid() else claim.may_be_running()
