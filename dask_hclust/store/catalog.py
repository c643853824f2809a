"""What a store holds, and the protocol by which that changes.

Every save writes a new generation: a directory, then a manifest beside it. The generation with
the greatest name that has a manifest is current. A writer removes only generations below its
own, and only after writing its manifest. So the current one is always whole, whenever a writer
dies and however many run at once, with no lock and no rename of a directory.
"""

from __future__ import annotations

import contextlib
import json
import re
import uuid
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

from dask_hclust.execution.alerts import warn
from dask_hclust.store.errors import StoreError
from dask_hclust.store.location import TEMPORARY_FILE, Location

FORMAT_VERSION = 1

RESULT = "result"
CHECKPOINT_PREFIX = "checkpoint-"

_MARKER = "zarr.json"
_ENTRY = re.compile(
    r"(?P<generation>(?P<series>result|checkpoint-\w+)-(?P<number>\d{8})-[0-9a-f]{16})"
    r"(?P<manifest>\.json)?"
)
_FILE_MANAGER_LITTER = (".DS_Store", "Thumbs.db")


class ForeignStoreError(StoreError, FileExistsError):
    """The location holds something that dask_hclust did not write."""


def list_store(location: Location) -> list[str] | None:
    """The names in a store that is ours or empty; None if there is nothing at the location."""
    try:
        names = location.names()
    except NotADirectoryError:
        raise _foreign(location, "it is a file, or lies under one") from None
    if names is None:
        return None
    if _MARKER in names:
        _check_marker(location)
    elif any(not TEMPORARY_FILE.fullmatch(n) and n not in _FILE_MANAGER_LITTER for n in names):
        raise _foreign(location, f"it holds other files, and no {_MARKER} of ours")
    return names


def _check_marker(location: Location) -> None:
    try:
        version = json.loads(location.read(_MARKER))["attributes"]["dask_hclust"]["format_version"]
    except (ValueError, KeyError, TypeError):
        raise _foreign(location, f"its {_MARKER} is another program's, or is damaged") from None
    _check_version(location, version)


def _check_version(location: Location, version: object) -> None:
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise StoreError(
            f"{location.url} has format {version}, newer than format {FORMAT_VERSION} of this "
            "release. Upgrade dask_hclust."
        )


def _foreign(location: Location, reason: str) -> ForeignStoreError:
    return ForeignStoreError(
        f"{location.url} is not a dask_hclust store: {reason}. It is never opened or "
        "overwritten; check the path, or choose another."
    )


def _entries(names: Iterable[str] | None) -> list[re.Match[str]]:
    return [entry for name in names or () if (entry := _ENTRY.fullmatch(name))]


def current_generation(names: Iterable[str] | None, series: str) -> str | None:
    complete = (e["generation"] for e in _entries(names) if e["series"] == series and e["manifest"])
    return max(complete, default=None)


def is_superseded(location: Location, generation: str) -> bool:
    current = current_generation(location.names(), _series_of(generation))
    return current is not None and current > generation


def _series_of(generation: str) -> str:
    return generation.rsplit("-", 2)[0]


def read_manifest(location: Location, generation: str) -> dict[str, Any]:
    try:
        manifest = json.loads(location.read(f"{generation}.json"))
        _check_version(location, manifest["format_version"])
        is_intact = manifest.pop("crc32") == zlib.crc32(_serialize(manifest))
    except (ValueError, KeyError, TypeError):
        is_intact = False
    if not is_intact:
        raise StoreError(
            f"The manifest {generation}.json of {location.url} is damaged. "
            "Restore it from a copy, or compute the result again."
        )
    return manifest


def _serialize(manifest: dict[str, Any]) -> bytes:
    return json.dumps(manifest, allow_nan=False, sort_keys=True, separators=(",", ":")).encode()


@contextlib.contextmanager
def new_generation(location: Location, series: str) -> Iterator[str]:
    """Name a generation to fill and `commit`, and remove it again if that fails."""
    names = list_store(location) or []
    if _MARKER not in names:
        attributes = {
            "dask_hclust": {"format_version": FORMAT_VERSION},
            "usage": "Open with dask_hclust.open_result. The data is in the group result-*.",
        }
        marker = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        location.write_atomically(_MARKER, json.dumps(marker, indent=1).encode())
    last = max((int(e["number"]) for e in _entries(names) if e["series"] == series), default=0)
    generation = f"{series}-{last + 1:08d}-{uuid.uuid4().hex[-16:]}"
    try:
        yield generation
    # Not on Ctrl-C: removing gigabytes takes seconds, and the next save does it.
    except Exception:
        with contextlib.suppress(OSError):
            # An upload can land and still report failure; a complete generation must stay whole.
            if f"{generation}.json" not in (location.names() or ()):
                location.remove(generation)
        raise


def commit(location: Location, generation: str, manifest: dict[str, Any]) -> bool:
    """Mark a generation complete and remove older ones. False if a later one is current."""
    document = {"format_version": FORMAT_VERSION, **manifest}
    document["crc32"] = zlib.crc32(_serialize(document))
    location.write_atomically(f"{generation}.json", _serialize(document))
    series = _series_of(generation)
    names = location.names()
    current = current_generation(names, series) or generation
    entries = [e for e in _entries(names) if e["series"] == series and e["generation"] < current]
    _remove(location, entries)
    return current == generation


def remove_checkpoints(location: Location) -> None:
    entries = _entries(list_store(location))
    _remove(location, [e for e in entries if e["series"].startswith(CHECKPOINT_PREFIX)])


def _remove(location: Location, entries: list[re.Match[str]]) -> None:
    try:
        # Manifests first, so that nothing half removed looks complete.
        for entry in sorted(entries, key=lambda entry: not entry["manifest"]):
            location.remove(entry.string)
    except OSError as error:
        warn(
            f"Could not remove outdated files from {location.url} ({error}). "
            "The next save tries again."
        )
