"""The few file operations a store needs, on a local disk and through fsspec."""

from __future__ import annotations

import contextlib
import os
import re
import shutil
import uuid
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any

StoreLike = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None

TEMPORARY_FILE = re.compile(r"\.dask_hclust-[0-9a-f]{32}\.tmp")
_PROTOCOL_ALIASES = {"s3a": "s3", "gcs": "gs", "az": "abfs"}


class Location(ABC):
    """A directory, or a prefix on an object store. Keys are relative and use `/`."""

    url: str

    @abstractmethod
    def names(self) -> list[str] | None:
        """What lies directly inside; None if the location does not exist."""

    @abstractmethod
    def keys_under(self, name: str) -> set[str]:
        """The keys of all files below a directory."""

    @abstractmethod
    def read(self, key: str) -> bytes: ...

    @abstractmethod
    def write(self, key: str, data: bytes, *, flush: bool) -> None:
        """Write a file; with `flush`, return only once it is on the disk."""

    @abstractmethod
    def write_atomically(self, key: str, data: bytes) -> None:
        """Write a file that appears whole or not at all."""

    @abstractmethod
    def remove(self, name: str) -> None:
        """Remove a file or a tree, if it is still there."""

    @abstractmethod
    def check_writable(self) -> None:
        """Raise if it is plain, without writing, that a write would fail."""


class LocalDirectory(Location):
    def __init__(self, path: str) -> None:
        self.url = path
        self._root = Path(path)

    def names(self) -> list[str] | None:
        try:
            return os.listdir(self._root)
        except FileNotFoundError:
            return None

    def keys_under(self, name: str) -> set[str]:
        return {
            Path(directory, file).relative_to(self._root).as_posix()
            for directory, _, files in os.walk(self._root / name)
            for file in files
        }

    def read(self, key: str) -> bytes:
        return (self._root / key).read_bytes()

    def write(self, key: str, data: bytes, *, flush: bool) -> None:
        path = self._root / key
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb") as file:
            file.write(data)
            if flush:
                file.flush()
                os.fsync(file.fileno())

    def write_atomically(self, key: str, data: bytes) -> None:
        temporary = f".dask_hclust-{uuid.uuid4().hex}.tmp"
        try:
            self.write(temporary, data, flush=True)
            os.replace(self._root / temporary, self._root / key)
        except BaseException:
            with contextlib.suppress(OSError):
                self.remove(temporary)
            raise

    def remove(self, name: str) -> None:
        path = self._root / name
        # Another writer may be removing the same tree.
        with contextlib.suppress(FileNotFoundError):
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink()

    def check_writable(self) -> None:
        nearest = next(path for path in (self._root, *self._root.parents) if path.exists())
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise PermissionError(
                f"Cannot save to {self.url}: {nearest} is not writable. Choose another store."
            )


class RemotePrefix(Location):
    def __init__(self, url: str, options: StorageOptions) -> None:
        import fsspec

        self.url = url
        # A cached listing would hide what other processes have written.
        self._fs, root = fsspec.url_to_fs(url, **{**(options or {}), "use_listings_cache": False})
        self._root = root.rstrip("/")

    def names(self) -> list[str] | None:
        try:
            entries = self._fs.ls(self._root, detail=True)
        except FileNotFoundError:
            return None
        if any(entry["name"] == self._root and entry["type"] == "file" for entry in entries):
            raise NotADirectoryError(self.url)
        paths = (entry["name"].rstrip("/") for entry in entries)
        return [path.rpartition("/")[2] for path in paths if path != self._root]

    def keys_under(self, name: str) -> set[str]:
        return {path[len(self._root) + 1 :] for path in self._fs.find(f"{self._root}/{name}")}

    def read(self, key: str) -> bytes:
        return self._fs.cat_file(f"{self._root}/{key}")

    def write(self, key: str, data: bytes, *, flush: bool) -> None:
        del flush  # An object is durable once its upload returns.
        self.write_atomically(key, data)

    def write_atomically(self, key: str, data: bytes) -> None:
        path = f"{self._root}/{key}"
        try:
            self._fs.pipe_file(path, data)
        except FileNotFoundError:
            # Object stores have no directories to make, but other file systems do.
            if self._bucket() is not None:
                raise
            self._fs.makedirs(path.rpartition("/")[0], exist_ok=True)
            self._fs.pipe_file(path, data)

    def remove(self, name: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            self._fs.rm(f"{self._root}/{name}", recursive=True)

    def check_writable(self) -> None:
        bucket = self._bucket()
        if bucket is not None and not self.names() and not self._fs.exists(bucket):
            raise FileNotFoundError(
                f"Cannot save to {self.url}: the bucket {bucket!r} was not found. "
                "Create it, or check fsspec's credentials and endpoint."
            )

    def _bucket(self) -> str | None:
        in_bucket = _canonical(self.url).startswith(("s3://", "gs://"))
        return self._root.partition("/")[0] if in_bucket else None


def locate(store: StoreLike, storage_options: StorageOptions = None) -> Location:
    """The location that a path or URL means now, whatever the working directory is later."""
    if not isinstance(store, str | os.PathLike):
        raise TypeError(f"store must be a path or an fsspec URL, not a {type(store).__name__}.")
    # Path classes for cloud storage give their URL only through str().
    text = str(store) if "://" in str(store) else os.fsdecode(store)
    if not text:
        raise ValueError("store is an empty string. Give a path or an fsspec URL.")
    if "://" in text and "::" in text:
        raise ValueError(
            f"store={text!r} is a chained URL, whose cache or archive could hide a failed save. "
            "Give the plain path or URL."
        )
    canonical = _canonical(text)
    if "://" in canonical:
        return RemotePrefix(text.rstrip("/"), storage_options)
    return LocalDirectory(canonical)


def overlaps(location: Location, source: str) -> bool:
    """Whether the location is, contains or lies inside the path or URL `source`."""
    # The last link of a chained URL is where the bytes are.
    innermost = source.rpartition("::")[2] if "://" in source else source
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
