"""Paths and URLs, and the few file operations that stores and inputs need, through fsspec.

None treats a name as a pattern, and none takes an error for absence, as fsspec's `isfile`,
`exists` and `find` do.
"""

import contextlib
import html
import os
import re
import shutil
import stat
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any, NamedTuple, Self, TypeVar
from urllib.parse import parse_qsl, unquote, urljoin, urlsplit

from dask_hclust.blocks.scratch import Folder, require_scratch
from dask_hclust.store.secrets import hiding_secrets, without_secrets

T = TypeVar("T")
StoreLike = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None

# These wait on a disk or a network as much as they compute, so the core count is no guide.
IO_THREADS = 8
_SECONDS_TO_SETTLE = 0.5
_FILE_URI = r"(?:file|local):(?://(?:localhost)?|(?=/))(.*)"
_PROTOCOL_ALIASES = {"s3a": "s3", "gcs": "gs", "az": "abfs", "ssh": "sftp"}
_IN_BUCKETS = ("s3://", "s3a://", "gs://", "gcs://")
_HDF5_SIGNATURE = b"\x89HDF"
_ONE_AT_A_TIME = threading.RLock()


class Privacy(NamedTuple):
    """Whom some files keep out."""

    closed: int = 0  # the bits of a mode for the group, for others, or for both
    group: int = -1


class _Connection:
    """What the locations under one address share. A worker, or a fork, connects for itself."""

    def __init__(self, address: str, options: Any, has_ranges: bool | None = None) -> None:
        self._address, self._options, self.has_ranges = address, options, has_ranges
        self._by_process: dict[int, tuple[Any, str]] = {}
        self.downloads: dict[str, Folder] = {}
        self.downloading = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Connection, (self._address, self._options, self.has_ranges)

    def get(self, **further: Any) -> tuple[Any, str]:
        """The file system and the address's path in it. The first call may add options."""
        if (process := os.getpid()) not in self._by_process:
            with hiding_secrets(self._address):
                self._by_process[process] = self._connect(further | self._options)
        return self._by_process[process]

    def _connect(self, options: dict[str, Any]) -> tuple[Any, str]:
        import fsspec

        if "://" not in self._address:
            return fsspec.filesystem("file"), self._address.replace(os.sep, "/")
        # A cached listing would hide what other processes have written. The file systems with a
        # single channel hand unknown options to their client, so `using` clears theirs instead.
        if fsspec.get_filesystem_class(self._address.partition(":")[0]).async_impl:
            options["use_listings_cache"] = False
        fs, root = fsspec.url_to_fs(self._address, **options)
        return fs, root.rstrip("/")


@dataclass(repr=False)  # which would show the credentials
class Location:
    """A file or a folder, under a name that means the same after `chdir`, and on a worker.

    Keys are relative to it and use `/`; the empty key is the location itself.
    """

    address: str  # a URL, or an absolute path
    options: Mapping[str, Any]
    _connection: Any = field(default=None, compare=False)
    _path: str | None = None  # if it is not that of the connection

    lists_all = True  # whether what no listing shows is absent

    def __post_init__(self) -> None:
        self._connection = self._connection or _Connection(self.address, dict(self.options))

    @property
    def url(self) -> str:
        """The address, as messages may show it."""
        return without_secrets(self.address)

    @property
    def is_local(self) -> bool:
        return "://" not in self.address

    @property
    def fs(self) -> Any:
        return self._connection.get()[0]

    @property
    def path(self) -> str:
        """As `fs` knows it."""
        return self._connection.get()[1] if self._path is None else self._path

    def path_of(self, key: str) -> str:
        return f"{self.path}/{key}".rstrip("/")

    def at(self, path: str) -> Self:
        """Another location on the same file system."""
        head, found, tail = self.address.rpartition(self.path) if self.path else ("", "", "")
        address = head + path + tail if found else self.fs.unstrip_protocol(path)
        return replace(self, address=address, _path=path)

    @contextlib.contextmanager
    def using(self) -> Iterator[Any]:
        """The file system. One with a single channel, such as SFTP, serves a thread at a time."""
        fs = self.fs
        with hiding_secrets(self.address):
            if _is_on_the_web(self.address):
                with _telling_web_errors_apart(self.url):
                    yield fs
            elif self.is_local or fs.async_impl:
                yield fs
            else:
                with _ONE_AT_A_TIME:
                    fs.invalidate_cache()
                    yield fs

    @contextlib.contextmanager
    def _looking_at(self, key: str) -> Iterator[Any]:
        """As `using`. With credentials for one prefix, S3 may deny a key that is merely absent."""
        with self.using() as fs:
            try:
                yield fs
            except PermissionError:
                folder, _, name = self.path_of(key).rpartition("/")
                if self.can_rename or name in (self._entries(folder) or ()):
                    raise
                raise FileNotFoundError(f"{self.url}/{key}") from None

    def each(self, request: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
        """request(item) for each: at once on an object store, where requests wait, else in turn."""
        return list(map(request, items)) if self.can_rename else in_threads(request, items)

    @property
    def can_rename(self) -> bool:
        """False on an object store, where fsspec's own `mv` copies and deletes."""
        from fsspec import AbstractFileSystem

        return not self.fs.async_impl and type(self.fs).mv is not AbstractFileSystem.mv

    def is_file(self, key: str = "") -> bool:
        with (
            contextlib.suppress(FileNotFoundError, NotADirectoryError),
            self._looking_at(key) as fs,
        ):
            return fs.info(self.path_of(key))["type"] == "file"
        return False

    def names(self, key: str = "") -> list[str] | None:
        """What lies directly inside a folder; None if there is none."""
        entries = self._entries(self.path_of(key))
        return None if entries is None else list(entries)

    def _entries(self, path: str) -> dict[str, bool] | None:
        """Whether each name in a folder is itself a folder."""
        with contextlib.suppress(FileNotFoundError), self.using() as fs:
            if self.is_local:
                with os.scandir(path) as entries:
                    return {each.name: each.is_dir(follow_symlinks=False) for each in entries}
            found = {each["name"].rstrip("/"): each["type"] for each in fs.ls(path, detail=True)}
            found.pop(path, None)
            return {name.rpartition("/")[2]: kind == "directory" for name, kind in found.items()}
        return None

    def keys_under(self, *keys: str, folders: bool = False) -> set[str]:
        """The files at any depth in these folders, or by default in the whole location."""

        def inside(key: str) -> dict[str, bool]:
            with contextlib.suppress(NotADirectoryError):
                entries = self._entries(self.path_of(key)) or {}
                return {f"{key}/{name}".lstrip("/"): entries[name] for name in entries}
            return {}

        found: set[str] = set()
        level = list(keys or [""])
        while level:
            entries = [entry for listing in self.each(inside, level) for entry in listing.items()]
            found.update(key for key, is_folder in entries if folders or not is_folder)
            level = [key for key, is_folder in entries if is_folder]
        return found

    def read(self, key: str, *span: int) -> bytes:
        """A file, or its bytes from a start to a stop."""
        with self._looking_at(key) as fs:
            return fs.cat_file(self.path_of(key), **dict(zip(("start", "end"), span, strict=False)))

    @property
    def has_ranges(self) -> bool:
        """Whether part of this file can be read. A simple web server sends files only whole."""
        if _is_on_the_web(self.address) and self._connection.has_ranges is None:
            try:
                with self.using() as fs, fs.open(self.path, cache_type="none") as file:
                    file.seek(1)
                    self._connection.has_ranges = len(file.read(1)) == 1
            except ValueError:
                self._connection.has_ranges = False
        return self._connection.has_ranges is not False

    def raw_file(self, **options: Any) -> IO[bytes]:
        """This file, open to read and seek. One without `has_ranges` is fetched whole, once."""
        if self.has_ranges:
            return self.fs.open(self.path, "rb", **options)
        downloads = self._connection.downloads
        with self._connection.downloading, self.using() as fs:
            if (folder := downloads.get(self.path)) is None:
                require_scratch(fs.size(self.path) or 0, f"Fetching {self.url}")
                folder = Folder()
                fs.get_file(self.path, os.path.join(folder.directory.path, "whole"))
                downloads[self.path] = folder
        return open(os.path.join(folder.directory.path, "whole"), "rb")

    def make_folder(self, key: str) -> None:
        if self.can_rename:  # an object store has no folders
            with self.using() as fs, contextlib.suppress(FileExistsError):
                fs.makedirs(self.path_of(key), exist_ok=True)

    def write(self, key: str, data: bytes, *, flush: bool = False) -> None:
        """Write a file in a folder that exists; with `flush`, wait until it is on the disk."""
        with self.using() as fs:
            fs.pipe_file(self.path_of(key), data)
        if flush and self.is_local:
            flush_file(self.path_of(key))

    def write_atomically(self, key: str, data: bytes) -> None:
        """Write a file that appears whole or not at all, as any upload of an object does."""
        self.write(f"{key}.tmp" if self.can_rename else key, data, flush=True)
        if self.can_rename:
            self.transfer(f"{key}.tmp", key)

    def transfer(self, key: str, target: str) -> None:
        """Rename a file or a folder, or on an object store copy it."""
        if self.can_rename:
            with self.using() as fs:
                (os.replace if self.is_local else fs.mv)(self.path_of(key), self.path_of(target))
            return

        def copy(old: str) -> None:
            self.fs.cp_file(self.path_of(old), self.path_of(target + old[len(key) :]))

        self.each(copy, self.keys_under(key) or {key})  # so that a source that is gone raises

    def remove(self, key: str) -> None:
        """Remove a file or a tree, which another writer may be removing too."""
        path = self.path_of(key)
        if self.is_local:
            with contextlib.suppress(FileNotFoundError):
                is_tree = stat.S_ISDIR(os.lstat(path).st_mode)
                shutil.rmtree(path) if is_tree else os.unlink(path)
        elif self.can_rename:
            self.each(self.remove_one, sorted(self.keys_under(key, folders=True) | {key})[::-1])
        else:
            self.each(self.remove_one, self.keys_under(key) or {key})

    def remove_one(self, key: str) -> None:
        with contextlib.suppress(FileNotFoundError), self.using() as fs:
            is_folder = self.can_rename and fs.info(self.path_of(key))["type"] == "directory"
            (fs.rmdir if is_folder else fs.rm_file)(self.path_of(key))

    @property
    def _modes(self) -> Any:
        """What has `stat`, `chmod` and `chown` for these files; None if they have no modes."""
        system = os if self.is_local else getattr(self.fs, "ftp", None)  # of SFTP
        return system if hasattr(system, "chown") else None

    def privacy(self, keys: Iterable[str]) -> Privacy:
        """Whom any of these files and folders keeps out."""
        found = Privacy()
        for key in keys if self._modes else ():
            with contextlib.suppress(FileNotFoundError), self.using():
                status = self._modes.stat(self.path_of(key))
                needed = 0o011 if stat.S_ISDIR(status.st_mode) else 0o044
                if closed := sum(who for who in (0o070, 0o007) if needed & who & ~status.st_mode):
                    found = Privacy(found.closed | closed, status.st_gid)
        return found

    def restrict(self, keys: Iterable[str], privacy: Privacy) -> None:
        """Make these files and folders at least as private."""
        for path in map(self.path_of, keys if privacy.closed and self._modes else ()):
            with contextlib.suppress(FileNotFoundError), self.using():
                status, closed = self._modes.stat(path), privacy.closed
                if status.st_gid != privacy.group and not closed & 0o070:
                    try:
                        self._modes.chown(path, status.st_uid, privacy.group)
                    except OSError:  # so its group is not the one that was let in
                        closed |= 0o070
                if status.st_mode & closed:
                    self._modes.chmod(path, stat.S_IMODE(status.st_mode) & ~closed)

    def check_writable(self) -> None:
        """Raise if it is plain, without writing, that a write would fail."""
        if self.is_local:
            path = Path(self.address)
            nearest = next(folder for folder in (path, *path.parents) if folder.is_dir())
            if not os.access(nearest, os.W_OK | os.X_OK):
                raise PermissionError(
                    f"Cannot save to {self.url}: {nearest} is not writable. Choose another store."
                )
        elif self.address.startswith(_IN_BUCKETS) and not self.names():
            bucket = self.path.partition("/")[0]
            # Credentials for one prefix may not look at the bucket. The first write will tell.
            with contextlib.suppress(PermissionError), self.using() as fs:
                with contextlib.suppress(FileNotFoundError):  # older s3fs says so of an empty one
                    fs.info(bucket)
                    return
                if self._entries(bucket) is None:
                    raise FileNotFoundError(
                        f"Cannot save to {self.url}: the bucket {bucket!r} was not found. "
                        "Create it, or check the credentials and the endpoint."
                    )


class Website(Location):
    """A store on a web server, which is read-only and may list no folders."""

    lists_all = False

    def is_file(self, key: str = "") -> bool:
        """The location itself counts only if it is NetCDF, as a folder's URL gives a page too."""
        # A server that lists no folders forbids them, so only a name like a file's is insisted on.
        forbidden = () if key or self.url.lower().endswith(".nc") else (PermissionError,)
        with (
            contextlib.suppress(FileNotFoundError, *forbidden),
            self.using() as fs,
            fs.open(self.path_of(key), block_size=0) as file,
        ):
            return bool(key) or file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE
        return False

    def names(self, key: str = "") -> list[str] | None:
        """What the folder's page links to; None if the server gives no such page."""
        folder = f"{self.path_of(key)}/"
        with contextlib.suppress(FileNotFoundError, PermissionError), self.using() as fs:
            page = fs.cat_file(folder).decode(errors="replace")
            links = map(html.unescape, re.findall(r"""(?i)href=["']([^"']+)""", page))
            paths = (unquote(urlsplit(urljoin(folder, link)).path).rstrip("/") for link in links)
            here = unquote(urlsplit(folder).path)
            return [path.removeprefix(here) for path in paths if path.startswith(here)]
        return None

    def check_writable(self) -> None:
        raise PermissionError(
            f"Cannot save to {self.url}: a result is only read over HTTP. Save it to a folder or "
            "an object store, and publish that."
        )


def parse_address(given: Any, options: StorageOptions, subject: str) -> tuple[str, dict[str, Any]]:
    """A path or a URL as text, and the options for its file system.

    A `file:` URL becomes a path. The query of a web address, such as a signature, becomes an
    option, so that it goes with the request for each file under it.
    """
    # Path classes for cloud storage give their URL only through str().
    text, options = str(given) if "://" in str(given) else os.fsdecode(given), dict(options or {})
    if not text:
        raise ValueError(f"{subject} is an empty string. Give a path or a URL.")
    if "::" not in text and (uri := re.fullmatch(_FILE_URI, text)):
        from urllib.request import url2pathname

        text = uri[1] if os.path.exists(uri[1]) else url2pathname(uri[1])
    if "://" not in text:
        return os.path.expanduser(text), {}
    if _is_on_the_web(text):
        text, _, query = text.partition("?")
        if query:
            options["params"] = parse_qsl(query, keep_blank_values=True) if "=" in query else query
    return re.sub(r"(?<![:/])/+$", "", text), options


def locate(store: StoreLike, storage_options: StorageOptions = None) -> Location:
    """The location of a store."""
    if not isinstance(store, str | os.PathLike):
        raise TypeError(f"store must be a path or an fsspec URL, not a {type(store).__name__}.")
    text, options = parse_address(store, storage_options, "store")
    if "://" in text and "::" in (shown := without_secrets(text)):
        raise ValueError(
            f"store={shown!r} is a chained URL, whose cache or archive could hide a failed save. "
            "Give the plain path or URL."
        )
    kind = Website if _is_on_the_web(text) else Location
    return kind(text if "://" in text else os.path.realpath(text), options)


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


def _is_on_the_web(address: str) -> bool:
    return address.lower().startswith(("http://", "https://"))


@contextlib.contextmanager
def _telling_web_errors_apart(url: str) -> Iterator[None]:
    """fsspec reports any failure to look at a file as FileNotFoundError, and others raw."""
    from aiohttp import ClientError

    try:
        yield
    except (FileNotFoundError, ClientError) as error:
        cause = (error.__cause__ if isinstance(error, FileNotFoundError) else None) or error
        status = getattr(cause, "status", None)
        if isinstance(cause, FileNotFoundError) or status == 404:
            raise
        kind = PermissionError if status in (401, 403) else ConnectionError
        raise kind(f"Could not read {url}: {cause}") from cause


def in_threads(job: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """job(item) for each item, in order. Items are drawn as threads come free, to bound memory."""
    pool = ThreadPoolExecutor(IO_THREADS, thread_name_prefix="hclust-store")
    futures: list[Future[T]] = []
    try:
        for item in items:
            if len(futures) >= 2 * IO_THREADS:
                futures[-2 * IO_THREADS].result()
            futures.append(pool.submit(job, item))
        results = [future.result() for future in futures]
    except KeyboardInterrupt:
        # A stalled upload must not hold up Ctrl-C.
        pool.shutdown(wait=False, cancel_futures=True)
        wait([future for future in futures if future.running()], timeout=_SECONDS_TO_SETTLE)
        raise
    except BaseException:
        pool.shutdown(cancel_futures=True)
        raise
    pool.shutdown()
    return results


def flush_file(path: str) -> None:
    with open(path, "rb+") as file:
        os.fsync(file.fileno())


def _renew_lock() -> None:
    """In a forked child, the thread that held the lock is gone."""
    global _ONE_AT_A_TIME
    _ONE_AT_A_TIME = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)
