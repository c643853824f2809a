"""Paths and URLs, and the files at them."""

from __future__ import annotations

import glob
import itertools
import os
import re
import urllib.parse
import urllib.request
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import fsspec
from fsspec.utils import glob_translate

from dask_hclust.inputs.points import optional
from dask_hclust.store.location import without_password

_FILE_URI = r"(?:file|local):(?://(?:localhost)?|(?=/))(.*)"


@dataclass(frozen=True)
class Place:
    """A file or folder under a name that means the same after `chdir`, and on a worker."""

    address: str  # a URL, or an absolute path, if it is local
    fs: Any
    path: str  # as `fs` knows it
    options: Mapping[str, Any]

    @classmethod
    def of(cls, given: Any, storage_options: Mapping[str, Any] | None = None) -> Place:
        # Path classes for cloud storage give their URL only through str().
        text = str(given) if "://" in str(given) else os.fsdecode(given)
        if not text:
            raise ValueError("The input is an empty string. Give a path or a URL.")
        if "::" not in text and (uri := re.fullmatch(_FILE_URI, text)):
            text = uri[1] if os.path.exists(uri[1]) else urllib.request.url2pathname(uri[1])
        if "://" not in text:
            path = os.path.abspath(os.path.expanduser(text))
            return cls(path, fsspec.filesystem("file"), path.replace(os.sep, "/"), {})
        options = dict(storage_options or {})
        # A file system that fsspec has cached would hide what was written since it last listed.
        try:
            fs, path = fsspec.url_to_fs(text, **{"skip_instance_cache": True, **options})
        except ImportError:
            if re.search(r"\bs3a?://", text):
                optional("s3fs", "Reading from S3", "s3")
            raise
        return cls(text.rstrip("/"), fs, path.rstrip("/"), options)

    @property
    def url(self) -> str:
        """The address, as messages may show it."""
        return without_password(self.address)

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def is_pattern(self) -> bool:
        path = self.path.partition("?")[0] if self.path.startswith("http") else self.path
        return glob.has_magic(path) and not self.fs.exists(self.path)

    @property
    def name(self) -> str:
        path = urllib.parse.urlsplit(self.path).path if self.path.startswith("http") else self.path
        return path.rpartition("/")[2]

    def open(self, **options: Any) -> Any:
        return self.fs.open(self.path, "rb", **options)

    def has(self, name: str) -> bool:
        try:
            return bool(self.fs.isfile(f"{self.path}/{name}".lstrip("" if self.path else "/")))
        except OSError:
            return False

    def files(self) -> list[Place]:
        """This file, or all that are in the folder or match the pattern, in natural order.

        Hidden files and those whose names start with `_`, such as Spark's, are not data.
        """
        if not (pattern := self.is_pattern) and self.fs.isfile(self.path):
            return [self]
        found = self.fs.glob(self.path, detail=True) if pattern else {self.path: {"type": "folder"}}
        paths = [
            path
            for top, details in found.items()
            for path in ([top] if details["type"] == "file" else self.fs.find(top))
        ]
        root = self.root
        if any(re.search(r"/_delta_log/|/metadata/.*\.metadata\.json$", path) for path in paths):
            raise ValueError(
                f"{self.url} is a Delta or Iceberg table, whose files may hold deleted rows. "
                "Export it as plain Parquet first."
            )
        kept = {path for path in paths if not re.search(r"/(\.|_(?![^/]*=))", path[len(root) :])}
        kept = {path for path in kept if not path.endswith(("/", "_$folder$"))}
        if not kept:
            problem = "holds no data files" if self.fs.exists(self.path) else "does not exist"
            problem = "matches no file" if pattern else problem
            raise FileNotFoundError(f"The input {self.url} {problem}; check the path.")
        return [self._at(path) for path in sorted(kept, key=_naturally)]

    def covers(self, path: str) -> bool:
        """Whether this pattern matches the path or a folder above it."""
        steps = itertools.accumulate(path.split("/"), "{}/{}".format)
        return any(map(re.compile(glob_translate(self.path)).match, steps))

    @property
    def root(self) -> str:
        """The path, as far as its folders have no wildcard."""
        if not self.is_pattern:
            return self.path
        return re.split(r"[*?\[]", self.path)[0].rpartition("/")[0]

    def matches(self) -> list[Place]:
        return [self._at(path) for path in self.fs.glob(self.path)]

    def _at(self, path: str) -> Place:
        head, found, tail = self.address.rpartition(self.path)
        address = head + path + tail if found else None
        return replace(self, path=path, address=address or self.fs.unstrip_protocol(path))


def _naturally(path: str) -> list[Any]:
    """As Dask orders files: `part.2` comes before `part.10`."""
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"(\d+)", path))]
