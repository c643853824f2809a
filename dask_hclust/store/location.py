"""The few file operations that a store needs, through fsspec.

None treats a name as a pattern, and none takes an error for absence, as fsspec's `isfile`,
`exists` and `find` do.
"""

import contextlib
import os
import shutil
import stat
import threading
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

from dask_hclust.store.blocks import run_in_threads
from dask_hclust.store.secrets import hiding_secrets, without_secrets

StoreLike = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None

READ_AHEAD = 1 << 20
_IN_BUCKETS = ("s3://", "s3a://", "gs://", "gcs://")
_ONE_AT_A_TIME = threading.RLock()


class Privacy(NamedTuple):
    """Whom some files keep out."""

    closed: int = 0  # the bits of a mode for the group, for others, or for both
    group: int = -1


class Location:
    """A path or a URL. Keys are relative to it and use `/`; the empty key is the place itself."""

    lists_all = True  # whether what no listing shows is absent

    def __init__(self, address: str, options: StorageOptions = None) -> None:
        self.address, self.options = address, dict(options or {})
        self.url = without_secrets(address)  # for messages
        self.is_local = "://" not in address
        self._connections: dict[int, tuple[Any, str]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.address, self.options)  # a worker makes its own connection

    @property
    def _connection(self) -> tuple[Any, str]:
        """The file system and the path in it. A forked child cannot use its parent's."""
        if (process := os.getpid()) not in self._connections:
            with hiding_secrets(self.address):
                self._connections[process] = self._connect()
        return self._connections[process]

    def _connect(self) -> tuple[Any, str]:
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
        with hiding_secrets(self.address):
            if self.is_local or fs.async_impl:
                yield fs
                return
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
                folder, _, name = self.path(key).rpartition("/")
                if self.can_rename or name in (self._entries(folder) or ()):
                    raise
                raise FileNotFoundError(f"{self.url}/{key}") from None

    @property
    def can_rename(self) -> bool:
        """False on an object store, where fsspec's own `mv` copies and deletes."""
        from fsspec import AbstractFileSystem

        fs = self._connection[0]
        return not fs.async_impl and type(fs).mv is not AbstractFileSystem.mv

    def is_file(self, key: str = "") -> bool:
        with (
            contextlib.suppress(FileNotFoundError, NotADirectoryError),
            self._looking_at(key) as fs,
        ):
            return fs.info(self.path(key))["type"] == "file"
        return False

    def names(self, key: str = "") -> list[str] | None:
        """What lies directly inside a folder; None if there is none."""
        entries = self._entries(self.path(key))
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
        """The files at any depth in these folders, or by default in the whole place."""

        def inside(key: str) -> dict[str, bool]:
            with contextlib.suppress(NotADirectoryError):
                entries = self._entries(self.path(key)) or {}
                return {f"{key}/{name}".lstrip("/"): entries[name] for name in entries}
            return {}

        found: set[str] = set()
        level = list(keys or [""])
        while level:
            jobs = [partial(inside, key) for key in level]
            listings = [job() for job in jobs] if self.can_rename else run_in_threads(jobs)
            entries = [entry for listing in listings for entry in listing.items()]
            found.update(key for key, is_folder in entries if folders or not is_folder)
            level = [key for key, is_folder in entries if is_folder]
        return found

    def read(self, key: str, *span: int) -> bytes:
        """A file, or its bytes from a start to a stop."""
        with self._looking_at(key) as fs:
            return fs.cat_file(self.path(key), **dict(zip(("start", "end"), span, strict=False)))

    @contextlib.contextmanager
    def opened(self) -> Iterator[IO[bytes]]:
        """The place itself, as a file that can seek."""
        with self.using() as fs, fs.open(self.path(""), block_size=READ_AHEAD) as file:
            yield file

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
                is_tree = stat.S_ISDIR(os.lstat(path).st_mode)
                shutil.rmtree(path) if is_tree else os.unlink(path)
        elif self.can_rename:
            for inner in sorted(self.keys_under(key, folders=True) | {key}, reverse=True):
                self.remove_one(inner)
        else:
            keys = self.keys_under(key) or {key}
            run_in_threads(partial(self.remove_one, inner) for inner in keys)

    def remove_one(self, key: str) -> None:
        with contextlib.suppress(FileNotFoundError), self.using() as fs:
            is_folder = self.can_rename and fs.info(self.path(key))["type"] == "directory"
            (fs.rmdir if is_folder else fs.rm_file)(self.path(key))

    @property
    def _modes(self) -> Any:
        """What has `stat`, `chmod` and `chown` for these files; None if they have no modes."""
        system = os if self.is_local else getattr(self._connection[0], "ftp", None)  # of SFTP
        return system if hasattr(system, "chown") else None

    def privacy(self, keys: Iterable[str]) -> Privacy:
        """Whom any of these files and folders keeps out."""
        found = Privacy()
        for key in keys if self._modes else ():
            with contextlib.suppress(FileNotFoundError), self.using():
                status = self._modes.stat(self.path(key))
                needed = 0o011 if stat.S_ISDIR(status.st_mode) else 0o044
                if closed := sum(who for who in (0o070, 0o007) if needed & who & ~status.st_mode):
                    found = Privacy(found.closed | closed, status.st_gid)
        return found

    def restrict(self, keys: Iterable[str], privacy: Privacy) -> None:
        """Make these files and folders at least as private."""
        for path in map(self.path, keys if privacy.closed and self._modes else ()):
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
            bucket = self.path("").partition("/")[0]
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


def _renew_lock() -> None:
    """In a forked child, the thread that held the lock is gone."""
    global _ONE_AT_A_TIME
    _ONE_AT_A_TIME = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


def flush_file(path: str) -> None:
    with open(path, "rb+") as file:
        os.fsync(file.fileno())
