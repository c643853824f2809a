"""Compiled kernels on disk, shared safely by all processes of a user.

Numba's own cache misses a change to a callee in another file, and its index is
corrupted by two processes that compile at once. This one is keyed on every kernel
source, has no index, and lets one process compile while the others wait.

Loading a kernel runs whatever its file says, so only what no other user can write is loaded.
"""

import contextlib
import functools
import hashlib
import importlib.resources
import os
import pickle
import shutil
import stat
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
import platformdirs

_PACKAGE = Path(__file__).parents[2]
_NAME_LENGTH = 20
_WRITABLE_BY_OTHERS = stat.S_IWGRP | stat.S_IWOTH
_UNUSED_SECONDS = 30 * 24 * 3600

# Called before each wait for the compiler, so that a progress display can explain it.
compile_listeners: list[Callable[[], None]] = []


@functools.cache
def code_digest(package: str = "dask_hclust.kernels") -> str:
    """A hash of a package's sources alone, which is the same wherever this code is installed."""
    sources = b"".join(_sources(importlib.resources.files(package)))
    # Code that cannot be read, as in a frozen program, is like no other.
    return hashlib.sha256(sources or uuid.uuid4().bytes).hexdigest()


def _sources(folder: Traversable) -> Iterator[bytes]:
    """The text of each module in a folder, which may lie in a zip file."""
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.is_dir() and entry.name != "__pycache__":
            yield from _sources(entry)
        elif entry.name.endswith((".py", ".pyc")):
            yield entry.read_bytes().replace(b"\r\n", b"\n")


@functools.cache
def cache_folder() -> Path | None:
    """This user's folder for this exact code and toolchain; None if there can be none."""
    toolchain = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    key = (code_digest(), toolchain, numba.config.BOUNDSCHECK, _user())
    roots = [platformdirs.user_cache_path("dask_hclust"), _PACKAGE / "__pycache__"]
    if numba.config.CACHE_DIR:
        roots.insert(0, Path(numba.config.CACHE_DIR).absolute() / "dask_hclust")
    for root in roots:
        folder = root / hashlib.sha256(repr(key).encode()).hexdigest()[:_NAME_LENGTH]
        with contextlib.suppress(OSError):
            root.mkdir(0o755, parents=True, exist_ok=True)
            # The group may write to the root, as it may to all that is made under umask 002.
            if not _is_only_ours(root.stat(), stat.S_IWOTH):
                continue
            folder.mkdir(0o700, exist_ok=True)
            if not _is_only_ours(folder.stat()):
                continue
            tempfile.TemporaryFile(dir=folder).close()
            with contextlib.suppress(OSError):
                os.utime(folder)  # marks it as in use
            prune(root)
            return folder
    return None


def _user() -> int | None:
    """None on Windows, where a file's mode says nothing of other users."""
    return os.geteuid() if hasattr(os, "geteuid") else None


def _is_only_ours(status: os.stat_result, forbidden: int = _WRITABLE_BY_OTHERS) -> bool:
    return _user() is None or (status.st_uid == _user() and not status.st_mode & forbidden)


def prune(root: Path) -> None:
    """Delete the caches that no install has used for a month."""
    long_ago = time.time() - _UNUSED_SECONDS
    for folder in root.glob("[0-9a-f]" * _NAME_LENGTH):
        with contextlib.suppress(OSError):  # another process may be deleting it too
            # Version 0.1.0 does not mark its folder, but reading a file marks that.
            if folder.stat().st_mtime < long_ago and all(
                file.stat().st_atime < long_ago for file in folder.iterdir()
            ):
                shutil.rmtree(folder)


def is_cold() -> bool:
    """Whether nothing has been compiled yet for this code."""
    folder = cache_folder()
    return folder is None or not any(folder.glob("*"))


class KernelFiles:
    """One file for each variant of one kernel."""

    def __init__(self, name: str) -> None:
        self._name = name

    def _path(self, variant: str) -> Path | None:
        folder, digest = cache_folder(), hashlib.sha256(variant.encode()).hexdigest()
        return folder / f"{self._name}-{digest[:16]}" if folder else None

    @contextlib.contextmanager
    def claim(self, variant: str) -> Iterator[None]:
        """Hold other processes back while a kernel that is not on disk is compiled."""
        path = self._path(variant)
        with contextlib.ExitStack() as stack:
            if path is None or not path.exists():
                for listener in tuple(compile_listeners):
                    listener()
                if path is not None:
                    from filelock import FileLock

                    # Without locks, as on some network disks, the work is merely done twice.
                    with contextlib.suppress(OSError, NotImplementedError):
                        stack.enter_context(FileLock(f"{path}.lock"))
            yield

    def load(self, variant: str) -> Any:
        """What was saved, unpickled; None if it is missing, damaged or open to others."""
        if (path := self._path(variant)) is None:
            return None
        try:
            with path.open("rb") as file:
                # The open file is judged, since a folder above it could be swapped meanwhile.
                return pickle.load(file) if _is_only_ours(os.fstat(file.fileno())) else None
        except (OSError, EOFError, pickle.UnpicklingError):
            return None

    def save(self, variant: str, pickled: bytes) -> None:
        if (path := self._path(variant)) is not None:
            draft = Path(f"{path}.{os.getpid()}.draft")
            with contextlib.suppress(OSError):  # a full disk costs a compile, not the fit
                draft.touch(0o600)
                draft.write_bytes(pickled)
                draft.replace(path)
