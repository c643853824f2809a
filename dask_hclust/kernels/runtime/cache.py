"""Compiled kernels on disk, shared safely by all processes of a user.

Numba's own cache misses a change to a callee in another file, and its index is
corrupted by two processes that compile at once. This one is keyed on every kernel
source, has no index, and lets one process compile while the others wait.

Loading a kernel runs whatever its file says, so only what no other user can write is loaded. The
superuser is no other user: what it has compiled, as when an image is built, serves everyone.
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

from dask_hclust.kernels.runtime.system import collector_paused

_PACKAGE = Path(__file__).parents[2]
_NAME_LENGTH = 20
_WRITABLE_BY_OTHERS = stat.S_IWGRP | stat.S_IWOTH
_UNUSED_SECONDS = 30 * 24 * 3600

_SUPERUSER = 0

# Entered for each wait for the compiler, so that a progress display can explain it.
compile_listeners: list[Callable[[], contextlib.AbstractContextManager[None]]] = []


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


def _folders_of(user: int | None) -> list[Path]:
    """Where a user's kernels for this exact code and toolchain may be, the best place first."""
    toolchain = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    key = (code_digest(), toolchain, numba.config.BOUNDSCHECK, user)
    roots = [platformdirs.user_cache_path("dask_hclust"), _PACKAGE / "__pycache__"]
    if numba.config.CACHE_DIR:
        roots.insert(0, Path(numba.config.CACHE_DIR).absolute() / "dask_hclust")
    return [root / hashlib.sha256(repr(key).encode()).hexdigest()[:_NAME_LENGTH] for root in roots]


@functools.cache
def cache_folder() -> Path | None:
    """The folder that this user's kernels are saved in; None if there can be none."""
    for folder in _folders_of(_user()):
        with contextlib.suppress(OSError):
            folder.parent.mkdir(0o755, parents=True, exist_ok=True)
            if not _is_safe_root(folder.parent):
                continue
            folder.mkdir(_mode(0o755), exist_ok=True)
            if not _is_only_ours(folder.stat()):
                continue
            tempfile.TemporaryFile(dir=folder).close()
            with contextlib.suppress(OSError):
                os.utime(folder)  # marks it as in use
            prune(folder.parent)
            return folder
    return None


@functools.cache
def known_folders() -> list[Path]:
    """All that kernels are loaded from, which need not be writable."""
    found = list(filter(None, [cache_folder()]))
    wanted = slice(1 if numba.config.CACHE_DIR else None)  # a chosen place stands alone
    for folder in _folders_of(_user())[wanted] + _folders_of(_SUPERUSER)[wanted]:
        with contextlib.suppress(OSError):
            if (
                folder not in found
                and _is_safe_root(folder.parent)
                and _is_only_ours(folder.stat())
            ):
                found.append(folder)
    return found


def _mode(public: int) -> int:
    return public if _user() == _SUPERUSER else public & stat.S_IRWXU


def _is_safe_root(root: Path) -> bool:
    """The group may write to it, as it may to all that is made under umask 002."""
    return _is_only_ours(root.stat(), stat.S_IWOTH)


def _user() -> int | None:
    """None on Windows, where a file's mode says nothing of other users."""
    return os.geteuid() if hasattr(os, "geteuid") else None


def _is_only_ours(status: os.stat_result, forbidden: int = _WRITABLE_BY_OTHERS) -> bool:
    is_trusted = status.st_uid in (_user(), _SUPERUSER)
    return _user() is None or (is_trusted and not status.st_mode & forbidden)


def prune(root: Path) -> None:
    """Delete the caches that no install has used for a month."""
    long_ago = time.time() - _UNUSED_SECONDS
    for folder in root.glob("[0-9a-f]" * _NAME_LENGTH):
        with contextlib.suppress(OSError):  # another process may be deleting it too
            if folder.stat().st_mtime < long_ago:
                shutil.rmtree(folder)


def is_cold() -> bool:
    """Whether nothing has been compiled yet for this code."""
    return not any(any(folder.glob("*")) for folder in known_folders())


class KernelFiles:
    """One file for each variant of one kernel."""

    def __init__(self, name: str) -> None:
        self._name = name

    def _file(self, variant: str) -> str:
        return f"{self._name}-{hashlib.sha256(variant.encode()).hexdigest()[:16]}"

    @contextlib.contextmanager
    def claim(self, variant: str) -> Iterator[None]:
        """Hold other processes back while a kernel that is not on disk is compiled."""
        name = self._file(variant)
        with contextlib.ExitStack() as stack:
            if not any(os.path.exists(folder / name) for folder in known_folders()):
                # The compiler makes millions of objects, which Python would go through again and
                # again. A load is not paused, or a later call would pay for its collection.
                stack.enter_context(collector_paused())
                for listener in tuple(compile_listeners):
                    stack.enter_context(listener())
                if (folder := cache_folder()) is not None:
                    from filelock import FileLock

                    # Without locks, as on some network disks, the work is merely done twice.
                    with contextlib.suppress(OSError, NotImplementedError):
                        stack.enter_context(FileLock(folder / f"{name}.lock"))
            yield

    def load(self, variant: str) -> Any:
        """What was saved, unpickled; None if it is missing, damaged or open to others."""
        for folder in known_folders():
            with (
                contextlib.suppress(OSError, EOFError, pickle.UnpicklingError),
                (folder / self._file(variant)).open("rb") as file,
            ):
                # The open file is judged, since a folder above it could be swapped meanwhile.
                if _is_only_ours(os.fstat(file.fileno())):
                    return pickle.load(file)
        return None

    def save(self, variant: str, pickled: bytes) -> None:
        if (folder := cache_folder()) is not None:
            draft = folder / f"{self._file(variant)}.{os.getpid()}.draft"
            with contextlib.suppress(OSError):  # a full disk costs a compile, not the fit
                draft.touch(_mode(0o644))
                draft.write_bytes(pickled)
                draft.replace(folder / self._file(variant))
