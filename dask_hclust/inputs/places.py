"""The files of an input, at a path, a pattern or a URL."""

from __future__ import annotations

import contextlib
import glob
import itertools
import os
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from dask.utils import natural_sort_key
from fsspec.compression import compr
from fsspec.utils import glob_translate

from dask_hclust.store.location import Location, StorageOptions, parse_address
from dask_hclust.store.secrets import hiding_secrets, without_secrets

_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ": "xz", b"\x28\xb5\x2f\xfd": "zstd"}
# The logs of tables whose folders also hold files that were superseded, or never committed.
_LOGS = {"_delta_log": "Delta", ".hoodie": "Hudi", "_spark_metadata": "Spark streaming"}


def stamp(details: Mapping[str, Any]) -> tuple[Any, str]:
    """What changes when a file is written, from what fsspec tells of it."""
    marks = (details.get(key) for key in ("ETag", "etag", "mtime", "created"))
    return details.get("size"), str(next(filter(None, marks), None))


@dataclass(repr=False)
class Place(Location):
    """The location of an input, which may also be a pattern, or a file that is packed."""

    stamp: Any = None  # of a file, from when it was listed
    member: str | None = None  # the file within a zip archive
    compression: str | None = None

    @classmethod
    def of(cls, given: Any, storage_options: StorageOptions = None) -> Place:
        text, options = parse_address(given, storage_options, "The input")
        place = cls(text if "://" in text else os.path.abspath(text), options)
        # It is read without the lock of `using`, so it must not share a channel with a store.
        place._connection.get(skip_instance_cache=True)
        return place

    @property
    def url(self) -> str:
        return super().url + (f"/{self.member}" if self.member else "")

    @property
    def is_pattern(self) -> bool:
        return glob.has_magic(self.path) and not self.fs.exists(self.path)

    @property
    def name(self) -> str:
        return (self.member or self.path).rpartition("/")[2]

    @property
    def can_seek(self) -> bool:
        """Whether a task can start to read anywhere in the file, at no cost."""
        return self.has_ranges and not (self.compression or self.member)

    @contextlib.contextmanager
    def open(self) -> Iterator[Any]:
        """The file's bytes, unpacked. It is refused if it has changed since it was listed."""
        with hiding_secrets(self.address), contextlib.ExitStack() as stack:
            self._require_unchanged()
            stream: Any = stack.enter_context(self.raw_file())
            try:
                if self.member:
                    archive = stack.enter_context(zipfile.ZipFile(stream))
                    stream = stack.enter_context(archive.open(self.member))
                if self.compression:
                    stream = stack.enter_context(compr[self.compression](stream, mode="rb"))
                yield stream
            except (EOFError, zlib.error, zipfile.BadZipFile) as error:
                if not (self.compression or self.member):
                    raise
                raise ValueError(f"{self.url} is damaged or cut short; copy it again.") from error
            self._require_unchanged()

    def _details(self) -> Mapping[str, Any]:
        with self.using() as fs:
            return fs.info(self.path)

    def _require_unchanged(self) -> None:
        if self.stamp is not None and stamp(self._details()) != self.stamp:
            raise ValueError(
                f"{self.url} was rewritten after it was opened, or a worker sees another file "
                "there. Repeat the call, and compute a lazy answer before you change its input."
            )

    def unpacked(self) -> Place:
        """This file, to be decompressed as its first bytes say, whatever its name."""
        with replace(self, compression=None).open() as stream:
            start = stream.read(6)
        kind = next((kind for sign, kind in _COMPRESSIONS.items() if start.startswith(sign)), None)
        if kind is not None and kind not in compr:
            raise ImportError(f"Reading {self.url} needs the package zstandard. Install it.")
        return replace(self, compression=kind)

    def has(self, name: str) -> bool:
        """For a hint of what this is. A real error shows when it is read."""
        try:
            return bool(self.fs.exists(f"{self.path}/{name}".lstrip("" if self.path else "/")))
        except OSError:
            return False

    def files(self) -> list[Place]:
        """This file, or all that are in the folder or match the pattern, in natural order.

        Hidden files are not data, nor are those in a folder whose names start with `_`.
        """
        tops = self.matches() if (is_pattern := self.is_pattern) else [self]
        found = {path: details for top in tops for path, details in top._walk()}
        if list(found) != [self.path]:
            self._refuse_versioned(found)
        named, root = {top.path for top in tops}, self.root

        def is_data(path: str) -> bool:
            hidden = r"/\." if path in named and "." in path[-9:] else r"/(\.|_(?![^/]*=))"
            return not (re.search(hidden, path[len(root) :]) or path.endswith(("/", "_$folder$")))

        if not (kept := sorted(filter(is_data, found), key=natural_sort_key)):
            problem = "holds no data files" if self.fs.exists(self.path) else "does not exist"
            problem = "matches no file" if is_pattern else problem
            raise FileNotFoundError(f"The input {self.url} {problem}; check the path.")
        seen: dict[str, str] = {}
        for path in kept if self.is_local else ():
            if (first := seen.setdefault(os.path.realpath(path), path)) != path:
                raise ValueError(
                    f"{first} and {path} are the same file, by a link, so its rows would count "
                    "twice. Pass a pattern that reaches it once."
                )
        return [replace(self.at(path), stamp=stamp(found[path])) for path in kept]

    def _walk(self) -> Iterator[tuple[str, Mapping[str, Any]]]:
        """Each file here or below, with its details. Links are followed, and errors raised."""
        try:
            details = self._details()
        except FileNotFoundError:
            if self.is_local and os.path.islink(self.path):
                raise FileNotFoundError(f"{self.url} is a link to nothing; mend it.") from None
            return
        if details["type"] != "directory":
            yield self.path, details
        elif self.fs.async_impl:  # an object store lists all at once
            yield from self.fs.find(self.path, detail=True).items()
        else:
            for path in self.fs.ls(self.path, detail=False):
                is_loop = self.is_local and f"{os.path.realpath(self.path)}/".startswith(
                    f"{os.path.realpath(path)}/"
                )
                if path.rstrip("/") != self.path and not is_loop:
                    yield from self.at(path.rstrip("/"))._walk()

    def _refuse_versioned(self, paths: Mapping[str, Any]) -> None:
        """The log may be below a folder, or above a partition or a pattern."""
        tops = {re.sub(r"(/[^/]*=[^/]*)*/[^/]*$", "", path) for path in paths}
        kinds = [kind for log, kind in _LOGS.items() if any(f"/{log}/" in path for path in paths)]
        # Whatever lies in the folder itself has been listed.
        for top in (self.at(top) for top in tops if not f"{top}/".startswith(f"{self.path}/")):
            kinds += [kind for log, kind in _LOGS.items() if top.has(log)]
        for table in (top.removesuffix("/data") for top in tops if top.endswith("/data")):
            kinds += ["Iceberg"] * bool(self.fs.glob(f"{table}/metadata/*.metadata.json"))
        if kinds:
            raise ValueError(
                f"{self.url} is in a {kinds[0]} table, whose files may hold deleted "
                "rows. Export it as plain Parquet first, or read it with its own library."
            )

    def require_unmatched(self, output: str) -> None:
        """If this is a pattern, refuse an output that it matches, or whose folder it does."""
        if not self.is_pattern or ("://" not in output) != self.is_local:
            return
        path = Place.of(output).path if self.is_local else output.partition("://")[2]
        steps = itertools.accumulate(path.split("/"), "{}/{}".format)
        if any(map(re.compile(glob_translate(self.path)).match, steps)):
            raise ValueError(
                f"{without_secrets(output)} matches the pattern {self.url}, so the next run would "
                "read it as input. Choose another place for it."
            )

    @property
    def root(self) -> str:
        """The path, as far as its folders have no wildcard."""
        if not self.is_pattern:
            return self.path
        return re.split(r"[*?\[]", self.path)[0].rpartition("/")[0]

    def matches(self) -> list[Place]:
        # fsspec's own glob does not follow a link to a folder.
        found = glob.glob(self.path, recursive=True) if self.is_local else self.fs.glob(self.path)
        return [self.at(path.replace(os.sep, "/").rstrip("/")) for path in found]


def local_stamps(places: Iterable[str]) -> list[Any]:
    """What changes when any file is written at those of the places that are local."""
    tops = (Place.of(place) for place in places if "://" not in place)
    return sorted((path, *stamp(details)) for top in tops for path, details in top._walk())
