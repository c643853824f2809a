"""What a store holds, the protocol by which that changes, and the errors when it is broken.

Every save writes a new generation: a folder in the catalog, then a manifest beside it. The
greatest generation that has a manifest is current, and a writer removes only lesser ones. So the
current one is always whole, whenever a writer dies and however many run at once, with no lock.
"""

import contextlib
import json
import re
import uuid
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

from dask_hclust.blocks.progress import warn
from dask_hclust.store.location import Location, Privacy

FORMAT_VERSION = 2

CATALOG = "_dask_hclust"
MARKER = "dask_hclust"  # the attribute that tells other readers the format
METADATA = "zarr.json"
RESULT = "result"
CHECKPOINT_PREFIX = "checkpoint-"

ENTRY = re.compile(r"((result|checkpoint-\w+)-(\d{8})-[0-9a-f]{16})(\.json(\.tmp)?)?")
LITTER = re.compile(r"\.DS_Store|Thumbs\.db|\.dask_hclust-\w+\.tmp")


class Generation(NamedTuple):
    """One save of a result or of a checkpoint. They sort by age."""

    number: int
    name: str
    series: str
    folder: str  # the key; in format 1 it lies beside the catalog
    is_complete: bool


def check_ours(location: Location) -> list[str] | None:
    """The names in a store that is ours or empty; None if there is nothing at the location."""
    try:
        names = location.names()
        # An object store's credentials may be for this very prefix, and not for an object of its
        # name. Nothing that is written under the prefix could harm such an object.
        with contextlib.suppress(*([] if location.can_rename else [PermissionError])):
            if not names and location.is_file():
                raise NotADirectoryError
    except NotADirectoryError:
        raise foreign(location, "it is a file, or lies under one") from None
    if names is None or all(map(LITTER.fullmatch, names)):
        return names
    if (version := format_of(read_root(location))) is not None:
        _check_version(location, version)
    # xarray copies the attribute with the data, so since format 2 it alone proves nothing.
    if version != 1 and CATALOG not in names:
        raise foreign(location, f"it holds other files, and no {CATALOG}")
    return names


def read_root(location: Location, key: str = METADATA) -> dict[str, Any]:
    """The metadata of a Zarr group, by default the store's; empty if it is absent or garbled."""
    try:
        text = location.read(key)
    except FileNotFoundError:
        return {}
    with contextlib.suppress(ValueError, TypeError, RecursionError):
        return dict(json.loads(text))
    return {}


def format_of(root: dict[str, Any]) -> Any:
    with contextlib.suppress(KeyError, TypeError):
        return root["attributes"][MARKER]["format_version"]
    return None


def _named_manifest(location: Location) -> list[str]:
    """The manifest of the last save, if the catalog's group names it, for want of a listing."""
    with contextlib.suppress(KeyError, TypeError):
        return [str(read_root(location, f"{CATALOG}/{METADATA}")["attributes"]["manifest"])]
    return []


def _check_version(location: Location, version: object) -> None:
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise StoreError(
            f"{location.url} has format {version}, newer than format {FORMAT_VERSION} of this "
            "release. Upgrade dask_hclust."
        )


def generations(location: Location, series: str = "") -> list[Generation]:
    """Those of one series, or of all, from the oldest."""
    found = set()
    for prefix in ("", f"{CATALOG}/"):
        names = set(location.names(prefix) or ())
        if prefix and not location.lists_all:
            names.update(_named_manifest(location))
        for entry in filter(None, map(ENTRY.fullmatch, names)):
            name, kind, number = entry.group(1, 2, 3)
            found.add(Generation(int(number), name, kind, prefix + name, f"{name}.json" in names))
    return sorted(each for each in found if series in ("", each.series))


def current(location: Location, series: str = RESULT) -> Generation | None:
    """The latest generation that has a manifest."""
    return max((each for each in generations(location, series) if each.is_complete), default=None)


def is_superseded(location: Location, generation: Generation) -> bool:
    return (current(location, generation.series) or generation)[:2] > generation[:2]


def require_current(location: Location, generation: Generation) -> None:
    if is_superseded(location, generation):
        raise overtaken(location)


def seal(manifest: dict[str, Any]) -> bytes:
    """The manifest as JSON, with the format and a checksum."""
    document = {"format_version": FORMAT_VERSION, **manifest}
    return _serialize(document | {"crc32": zlib.crc32(_serialize(document))})


def unseal(location: Location, text: bytes | str) -> dict[str, Any]:
    """The manifest in a sealed text, unless that is damaged or too new."""
    with contextlib.suppress(ValueError, KeyError, TypeError, RecursionError):
        manifest = json.loads(text)
        _check_version(location, manifest["format_version"])
        if manifest.pop("crc32") == zlib.crc32(_serialize(manifest)):
            return manifest
    raise damaged(location, "manifest")


def read_manifest(location: Location, generation: Generation) -> dict[str, Any]:
    try:
        return unseal(location, location.read(f"{generation.folder}.json"))
    except FileNotFoundError:
        raise damaged(location, "manifest", "lost") from None


def _serialize(manifest: dict[str, Any]) -> bytes:
    return json.dumps(manifest, allow_nan=False, sort_keys=True, separators=(",", ":")).encode()


@contextlib.contextmanager
def new_generation(location: Location, series: str, privacy: Privacy) -> Iterator[Generation]:
    """Make a generation to fill and `commit`, and remove it again if that fails."""
    check_ours(location)
    number = 1 + max((each.number for each in generations(location, series)), default=0)
    name = f"{series}-{number:08d}-{uuid.uuid4().hex[-16:]}"
    generation = Generation(number, name, series, f"{CATALOG}/{name}", False)
    try:
        location.make_folder(generation.folder)
        location.restrict([CATALOG], privacy)
        yield generation
    # Not on Ctrl-C: removing gigabytes takes seconds, and the next save does it.
    except Exception as error:
        with contextlib.suppress(OSError):
            # An upload can land and still report failure; a complete generation must stay whole.
            if f"{name}.json" not in (location.names(CATALOG) or ()):
                remove(location, [generation])
                error.add_note(f"Nothing was saved to {location.url}; what it held is unchanged.")
        is_refusal = isinstance(error, FileExistsError)
        if isinstance(error, OSError) and not is_refusal and is_superseded(location, generation):
            raise overtaken(location) from error
        raise


def commit(location: Location, generation: Generation, manifest: dict[str, Any]) -> None:
    location.write_atomically(f"{generation.folder}.json", seal(manifest))


def older_than(location: Location, generation: Generation) -> list[Generation]:
    return [each for each in generations(location, generation.series) if each[:2] < generation[:2]]


def checkpoints(location: Location) -> list[Generation]:
    return [each for each in generations(location) if each.series != RESULT]


def remove(location: Location, outdated: list[Generation]) -> None:
    try:
        for generation in outdated:
            # The manifest first, so that nothing half removed looks complete.
            for suffix in (".json", ".json.tmp", ""):
                location.remove(generation.folder + suffix)
    except OSError as error:
        warn(
            f"Could not remove outdated files from {location.url} ({error}). "
            "The next save tries again."
        )


class StoreError(OSError):
    """Stored data is unfinished, damaged, replaced, too new or not a result of dask_hclust."""


class ForeignStoreError(StoreError, FileExistsError):
    """The location holds something that dask_hclust did not write."""


def foreign(location: Location, reason: str) -> ForeignStoreError:
    return ForeignStoreError(
        f"{location.url} is not a dask_hclust store: {reason}. It is never overwritten; check the "
        "path, or choose another."
    )


def overtaken(location: Location) -> StoreError:
    return StoreError(
        f"Another save to {location.url} ran at the same time, and the store holds its result. "
        "Save again, or give each writer its own store."
    )


def damaged(location: Location, part: str, how: str = "damaged") -> StoreError:
    return StoreError(
        f"The {part} of {location.url} is {how}. Restore it from a copy, or compute it again."
    )


@contextlib.contextmanager
def reporting_damage(location: Location) -> Iterator[None]:
    """Report metadata that makes no sense as damage. Anyone can give it a valid checksum."""
    try:
        yield
    except (
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        ArithmeticError,
        RecursionError,
    ) as error:
        raise damaged(location, "metadata", f"damaged ({str(error)[:200]})") from None


def added_to(location: Location, names: set[str]) -> FileExistsError:
    return FileExistsError(
        f"{location.url} holds {', '.join(map(repr, sorted(names)[:8]))}, which is no part of its "
        "result, and which a save would remove or leave beside another result. Move or delete "
        "that, or choose another store."
    )


def removed(location: Location) -> StoreError:
    return StoreError(
        f"The store {location.url} was removed after it was opened, or this machine cannot see "
        "it. Every Dask worker that reads a result needs access to its store."
    )


def replaced(location: Location) -> StoreError:
    return StoreError(
        f"The result in {location.url} was replaced after it was opened. Call open_result again."
    )
