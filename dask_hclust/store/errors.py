"""The errors for stored data that cannot be trusted or must not be touched."""

import contextlib
from collections.abc import Iterator

from dask_hclust.store.location import Location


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
def understanding(location: Location) -> Iterator[None]:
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
