"""Compiled kernels on disk, shared safely by all processes of a user.

Numba's own cache misses a change to a callee in another file, and its index is
corrupted by two processes that compile at once. This one is keyed on every kernel
source, has no index, and lets one process compile while the others wait.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
import platformdirs
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps

KERNEL_PACKAGES = ("runtime", "spatial", "mst", "hierarchy")

# Called before each wait for the compiler, so that a progress display can explain it.
compile_listeners: list[Callable[[], None]] = []


@functools.cache
def cache_folder() -> Path | None:
    """The folder for this exact code and toolchain; None if nothing is writable."""
    toolchain = (sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    digest = hashlib.sha256(repr((toolchain, numba.config.BOUNDSCHECK)).encode())
    package = Path(__file__).parents[1]
    for name in KERNEL_PACKAGES:
        for source in sorted((package / name).rglob("*.py")):
            digest.update(source.read_bytes())
    roots = [platformdirs.user_cache_path("dask_hclust"), package / "__pycache__"]
    if numba.config.CACHE_DIR:
        roots.insert(0, Path(numba.config.CACHE_DIR).absolute() / "dask_hclust")
    for root in roots:
        folder = root / digest.hexdigest()[:20]
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def is_cold() -> bool:
    """Whether nothing has been compiled yet for this code."""
    folder = cache_folder()
    return folder is None or not any(folder.iterdir())


class KernelCache(NullCache):
    """One file for each signature and processor of one kernel."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"

    def _path(self, signature: Any, codegen: Any) -> Path | None:
        folder = cache_folder()
        variant = hashlib.sha256(f"{signature}{codegen.magic_tuple()}".encode()).hexdigest()
        return folder / f"{self._name}-{variant[:16]}" if folder else None

    @contextlib.contextmanager
    def first_compile(self, signature: Any, context: Any) -> Iterator[None]:
        """Hold other processes back while a kernel that is not on disk is compiled."""
        path = self._path(signature, context.codegen())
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

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        path = self._path(sig, target_context.codegen())
        if path is None:
            return None
        try:
            payload = pickle.loads(path.read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):
            return None
        target_context.refresh()
        return CompileResult._rebuild(target_context, *payload)

    def save_overload(self, sig: Any, cres: Any) -> None:
        path = self._path(sig, cres.codegen)
        if path is None:
            return
        draft = Path(f"{path}.{os.getpid()}.draft")
        with contextlib.suppress(OSError):  # a full disk costs a compile, not the fit
            draft.write_bytes(dumps(cres._reduce()))
            draft.replace(path)
