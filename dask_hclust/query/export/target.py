"""A file that is to be written: never over the input, and whole or not at all."""

import contextlib
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from fsspec.utils import infer_compression

from dask_hclust.inputs.places import Place
from dask_hclust.store.catalog import CATALOG
from dask_hclust.store.location import locate, overlaps
from dask_hclust.store.secrets import hiding_secrets, without_secrets


def require_apart(place: Place, others: Iterable[tuple[str, str]]) -> None:
    """Refuse a place that cannot be written, or that overlaps another. Those come with a name."""
    location = locate(place.address, place.options or None)
    for other, what in others:
        if overlaps(location, other):
            raise ValueError(
                f"{place.url} would be written over or into {what}, {without_secrets(other)}. "
                "Choose another place for it."
            )
    if place.is_local:
        place.fs.makedirs(folder := place.path.rpartition("/")[0] or "/", exist_ok=True)
        location = locate(folder)
    location.check_writable()


class Target(NamedTuple):
    place: Place
    overwrite: bool
    is_zarr: bool = False  # and so a folder

    def require_free(self) -> bool:
        """Whether something is there, which may be replaced."""
        place = self.place
        try:
            with hiding_secrets(place.address):
                found = place.fs.info(place.path)["type"]  # `exists` takes any error for "no"
        except FileNotFoundError:
            return False
        is_store = self.is_zarr and any(map(place.has, ("zarr.json", ".zgroup")))
        if found == "directory" and not is_store:
            raise IsADirectoryError(f"{place.url} is a folder. Give another name.")
        if is_store and place.has(CATALOG):
            raise FileExistsError(f"{place.url} holds a saved result. Choose another place.")
        if not self.overwrite:
            raise FileExistsError(f"{place.url} exists. Pass overwrite=True to replace it.")
        return True

    @contextlib.contextmanager
    def draft(self) -> Iterator[Place]:
        """A hidden place beside the target, which becomes the target if all goes well."""
        place, fs = self.place, self.place.fs
        folder = place.path.rpartition("/")[0]
        draft = f"{folder}/.dask_hclust-{uuid.uuid4().hex}"
        with hiding_secrets(place.address):
            fs.makedirs(draft, exist_ok=True)
            try:
                if place.is_local:
                    os.chmod(draft, 0o700)  # what replaces a private file is never open to others
                yield place.at(path := f"{draft}/{place.name}")
                if (is_taken := self.require_free()) and place.is_local:
                    shutil.copymode(place.path, path)
                if is_taken and self.is_zarr:
                    fs.mv(place.path, f"{draft}/.replaced", recursive=True)
                fs.mv(path, place.path, recursive=self.is_zarr)
            finally:
                with contextlib.suppress(OSError):
                    fs.rm(draft, recursive=True)

    @contextlib.contextmanager
    def stream(self) -> Iterator[Any]:
        """The draft's bytes, compressed as its name says."""
        compression = infer_compression(self.place.path)
        with (
            self.draft() as draft,
            draft.fs.open(draft.path, "wb", compression=compression) as stream,
        ):
            yield stream

    @contextlib.contextmanager
    def local_file(self) -> Iterator[str]:
        """A path for a library that must seek, or that opens its files itself."""
        with self.draft() as draft:
            if draft.is_local:
                yield draft.path
                return
            with tempfile.TemporaryDirectory() as folder:
                yield (path := os.path.join(folder, draft.name))
                draft.fs.put_file(path, draft.path)
