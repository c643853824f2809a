"""What a path or a URL stands for."""

import os

from dask_hclust.store.location import Location, StorageOptions, StoreLike
from dask_hclust.store.secrets import without_secrets
from dask_hclust.store.website import Website

_PROTOCOL_ALIASES = {"s3a": "s3", "gcs": "gs", "az": "abfs", "ssh": "sftp"}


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
    if text.lower().startswith(("http://", "https://")):
        return Website.at(text, storage_options)
    canonical = _canonical(text)
    return Location(text.rstrip("/") if "://" in canonical else canonical, storage_options)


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
