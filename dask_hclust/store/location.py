"""The few file operations that a store needs, through fsspec. None treats a name as a pattern."""

import contextlib
import os
import shutil
import threading
from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from dask_hclust.store.blocks import run_in_threads
from dask_hclust.store.secrets import hiding_secrets as hiding_secrets
from dask_hclust.store.secrets import without_secrets as without_secrets

StoreLike = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None

_PROTOCOL_ALIASES = {"s3a": "s3", "gcs": "gs", "az": "abfs", "ssh": "sftp"}
_ONE_AT_A_TIME = threading.RLock()


class Location:
    """A path or a URL. Keys are relative to it and use `/`; the empty key is the place itself."""

    def __init__(self, address: str, options: StorageOptions = None) -> None:
        self.address, self.options = address, dict(options or {})
        self.url = without_secrets(address)  # for messages
        self.is_local = "://" not in address

    def __reduce__(self) -> tuple[Any, ...]:
        return Location, (self.address, self.options)  # a worker makes its own connection

    @cached_property
    def _connection(self) -> tuple[Any, str]:
        import fsspec

        if self.is_local:
            return fsspec.filesystem("file"), Path(self.address).as_posix()
        # A cached listing would hide what other processes have written. The file systems with a
        # single channel hand unknown options to their client, so `using` clears theirs instead.
        is_async = fsspec.get_filesystem_class(self.address.partition("://")[0]).async_impl
        uncached = {"use_listings_cache": False} if is_async else {}
        fs, root = fsspec.url_to_fs(self.address, **self.options | uncached)
        return fs, root.rstrip("/")

    def path(self, key: str) -> str:
        return f"{self._connection[1]}/{key}".rstrip("/")

    @contextlib.contextmanager
    def using(self) -> Iterator[Any]:
        """The file system. One with a single channel, such as SFTP, serves a thread at a time."""
        fs = self._connection[0]
        if self.is_local or fs.async_impl:
            yield fs
            return
        with _ONE_AT_A_TIME:
            fs.invalidate_cache()
            yield fs

    @property
    def can_rename(self) -> bool:
        """False on an object store, where fsspec's own `mv` copies and deletes."""
        from fsspec import AbstractFileSystem

        fs = self._connection[0]
        return not fs.async_impl and type(fs).mv is not AbstractFileSystem.mv

    def is_file(self, key: str = "") -> bool:
        with self.using() as fs:
            return fs.isfile(self.path(key))

    def names(self, key: str = "") -> list[str] | None:
        """What lies directly inside a folder; None if there is none."""
        path = self.path(key)
        with contextlib.suppress(FileNotFoundError), self.using() as fs:
            if self.is_local:
                return os.listdir(path)
            found = (name.rstrip("/") for name in fs.ls(path, detail=False))
            return [name.rpartition("/")[2] for name in found if name != path]
        return None

    def keys_under(self, key: str = "", *, folders: bool = False) -> set[str]:
        with self.using() as fs:
            found = fs.find(self.path(key), withdirs=folders)
        return {path[len(self.path("")) + 1 :] for path in found}

    def read(self, key: str) -> bytes:
        with self.using() as fs:
            return fs.cat_file(self.path(key))

    def make_folder(self, key: str) -> None:
        if self.can_rename:  # an object store has no folders
            with self.using() as fs, contextlib.suppress(FileExistsError):
                fs.makedirs(self.path(key), exist_ok=True)

    def write(self, key: str, data: bytes, *, flush: bool = False) -> None:
        """Write a file in a folder that exists; with `flush`, wait until it is on the disk."""
        with self.using() as fs:
            fs.pipe_file(self.path(key), data)
        if flush and self.is_local:
            flush_file(self.path(key))

    def write_atomically(self, key: str, data: bytes) -> None:
        """Write a file that appears whole or not at all, as any upload of an object does."""
        self.write(f"{key}.tmp" if self.can_rename else key, data, flush=True)
        if self.can_rename:
            self.transfer(f"{key}.tmp", key)

    def transfer(self, key: str, target: str) -> None:
        """Rename a file or a folder, or on an object store copy it."""
        if not self.can_rename:
            keys = self.keys_under(key) or {key}  # so that a source that is gone raises
            copy = self._connection[0].cp_file
            ends = ((self.path(old), self.path(target + old[len(key) :])) for old in keys)
            run_in_threads(partial(copy, *pair) for pair in ends)
            return
        with self.using() as fs:
            (os.replace if self.is_local else fs.mv)(self.path(key), self.path(target))

    def remove(self, key: str) -> None:
        """Remove a file or a tree, which another writer may be removing too."""
        path = self.path(key)
        if self.is_local:
            with contextlib.suppress(FileNotFoundError):
                is_tree = os.path.isdir(path) and not os.path.islink(path)
                shutil.rmtree(path) if is_tree else os.unlink(path)
        elif self.can_rename:
            for inner in sorted(self.keys_under(key, folders=True) | {key}, reverse=True):
                self._remove_one(inner)
        else:
            run_in_threads(partial(self._remove_one, inner) for inner in self.keys_under(key))

    def _remove_one(self, key: str) -> None:
        with contextlib.suppress(FileNotFoundError), self.using() as fs:
            is_folder = self.can_rename and fs.info(self.path(key))["type"] == "directory"
            (fs.rmdir if is_folder else fs.rm_file)(self.path(key))

    def check_writable(self) -> None:
        """Raise if it is plain, without writing, that a write would fail."""
        if self.is_local:
            path = Path(self.address)
            nearest = next(folder for folder in (path, *path.parents) if folder.is_dir())
            if not os.access(nearest, os.W_OK | os.X_OK):
                raise PermissionError(
                    f"Cannot save to {self.url}: {nearest} is not writable. Choose another store."
                )
        elif _canonical(self.address).startswith(("s3://", "gs://")):
            bucket = self.path("").partition("/")[0]
            if not self.names() and not self._connection[0].exists(bucket):
                raise FileNotFoundError(
                    f"Cannot save to {self.url}: the bucket {bucket!r} was not found. "
                    "Create it, or check the credentials and the endpoint."
                )


def flush_file(path: str) -> None:
    with open(path, "rb+") as file:
        os.fsync(file.fileno())


def locate(store: StoreLike, storage_options: StorageOptions = None) -> Location:
    """The location that a path or URL means now, whatever the working directory is later."""
    if not isinstance(store, str | os.PathLike):
        raise TypeError(f"store must be a path or an fsspec URL, not a {type(store).__name__}.")
    # Path classes for cloud storage give their URL only through str().
    text = str(store) if "://" in str(store) else os.fsdecode(store)
    if not text:
        raise ValueError("store is an empty string. Give a path or an fsspec URL.")
    if "://" in text and "::" in (shown := without_secrets(text)):
        raise ValueError(
            f"store={shown!r} is a chained URL, whose cache or archive could hide a failed save. "
            "Give the plain path or URL."
        )
    canonical = _canonical(text)
    return Location(text.rstrip("/") if "://" in canonical else canonical, storage_options)


without_password = without_secrets


def overlaps(location: Location, source: str) -> bool:
    """Whether the location is, contains or lies inside the path or URL `source`."""
    # The last link of a chained URL is where the bytes are.
    innermost = without_secrets(source).rpartition("::")[2] if "://" in source else source
    ours, theirs = (
        _canonical(text).replace(os.sep, "/").rstrip("/") + "/"
        for text in (location.url, innermost)
    )
    return ours.startswith(theirs) or theirs.startswith(ours)


def _canonical(text: str) -> str:
    protocol, separator, path = text.partition("://")
    if separator and protocol not in ("file", "local"):
        return f"{_PROTOCOL_ALIASES.get(protocol, protocol)}://{path.strip('/')}"
    return os.path.realpath(os.path.expanduser(path if separator else text))
