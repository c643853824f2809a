"""A location on a web server: read-only, and perhaps without listings or byte ranges."""

import contextlib
import html
import os
import re
import threading
from collections.abc import Iterator
from typing import IO, Any, Self
from urllib.parse import parse_qsl, unquote, urljoin, urlsplit

from dask_hclust.blocks.scratch import Folder
from dask_hclust.store.location import READ_AHEAD, Location, StorageOptions

_HDF5_SIGNATURE = b"\x89HDF"


class Website(Location):
    lists_all = False

    def __init__(self, address: str, options: StorageOptions = None) -> None:
        super().__init__(address, options)
        self._download: Folder | None = None
        self._is_probed, self._probing = False, threading.Lock()

    @classmethod
    def at(cls, url: str, options: StorageOptions) -> Self:
        """The URL's query, such as a signature, goes with the request for each file."""
        address, _, query = url.partition("?")
        params = parse_qsl(query, keep_blank_values=True) if "=" in query else query
        return cls(
            address.rstrip("/"), {**(options or {}), **({"params": params} if query else {})}
        )

    @contextlib.contextmanager
    def _looking_at(self, key: str) -> Iterator[Any]:
        """fsspec reports any failure to look at a file as FileNotFoundError, and others raw."""
        from aiohttp import ClientError

        with self.using() as fs:
            try:
                yield fs
            except (FileNotFoundError, ClientError) as error:
                cause = (error.__cause__ if isinstance(error, FileNotFoundError) else None) or error
                status = getattr(cause, "status", None)
                if isinstance(cause, FileNotFoundError) or status == 404:
                    raise
                kind = PermissionError if status in (401, 403) else ConnectionError
                place = f"{self.url}/{key}".rstrip("/")
                raise kind(f"Could not read {place}: {cause}") from cause

    def is_file(self, key: str = "") -> bool:
        """The place itself counts only if it is NetCDF, since a folder's URL gives a page too."""
        # A server that lists no folders forbids them, so only a name like a file's is insisted on.
        forbidden = () if key or self.url.lower().endswith(".nc") else (PermissionError,)
        with (
            contextlib.suppress(FileNotFoundError, *forbidden),
            self._looking_at(key) as fs,
            fs.open(self.path(key), block_size=0) as file,
        ):
            return bool(key) or file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE
        return False

    def names(self, key: str = "") -> list[str] | None:
        """What the folder's page links to; None if the server gives no such page."""
        folder = f"{self.path(key)}/"
        with contextlib.suppress(FileNotFoundError, PermissionError), self._looking_at(key) as fs:
            page = fs.cat_file(folder).decode(errors="replace")
            links = map(html.unescape, re.findall(r"""(?i)href=["']([^"']+)""", page))
            paths = (unquote(urlsplit(urljoin(folder, link)).path).rstrip("/") for link in links)
            here = unquote(urlsplit(folder).path)
            return [path.removeprefix(here) for path in paths if path.startswith(here)]
        return None

    @contextlib.contextmanager
    def opened(self) -> Iterator[IO[bytes]]:
        """From a server that sends no byte ranges, the file is fetched whole, once."""
        with self._looking_at("") as fs:
            with self._probing:
                if not self._is_probed and not self._sends_ranges(fs):
                    folder = Folder()
                    fs.get_file(self.path(""), os.path.join(folder.directory.path, "whole"))
                    self._download = folder
                self._is_probed = True
            if self._download is None:
                with fs.open(self.path(""), block_size=READ_AHEAD) as file:
                    yield file
            else:
                with open(os.path.join(self._download.directory.path, "whole"), "rb") as file:
                    yield file

    def _sends_ranges(self, fs: Any) -> bool:
        with contextlib.suppress(ValueError), fs.open(self.path(""), cache_type="none") as file:
            file.seek(1)
            return len(file.read(1)) == 1
        return False

    def check_writable(self) -> None:
        raise PermissionError(
            f"Cannot save to {self.url}: a result is only read over HTTP. Save it to a folder or "
            "an object store, and publish that."
        )
