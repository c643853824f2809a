"""How much memory a fit takes, and refusing one that cannot fit."""

from typing import NamedTuple

from dask_hclust.runtime.system import free_bytes

# In bytes, beside copies of the coordinates. `python -m bench.scale memory` checks them.
_SEARCH_PER_POINT, _SPANNING_PER_POINT = 24, 60
_RESULT_PER_ROW, _RESULT_PER_POINT = 56, 66
_FIXED = 16 << 20
_BOXES = 0.28  # the k-d tree's, as a share of the coordinates
_SKETCH, _FEWEST_SKETCHED_AXES = 1.5, 32  # the dense path's copies
_NOT_WORTH_ASKING = 128 << 20


class Size(NamedTuple):
    n_rows: int
    n_points: int  # the usable rows
    n_axes: int


def search_bytes(size: Size, copies: float) -> int:
    """For a process that builds the k-d tree while it holds some more `copies` of the points."""
    return _with_points(size, 1 + 2 * _BOXES + copies, _SEARCH_PER_POINT) + 16 * size.n_rows


def spanning_bytes(size: Size, from_cells: bool) -> int:
    """For the process that finds the spanning tree. Cells are copied as they are joined."""
    return _with_points(size, (1 + _BOXES) * (1 + from_cells), _SPANNING_PER_POINT)


def result_bytes(size: Size) -> int:
    """For the calling process, while it builds the hierarchy and holds the result."""
    return size.n_rows * _RESULT_PER_ROW + size.n_points * _RESULT_PER_POINT + _FIXED


def in_memory_bytes(size: Size, copies: float) -> int:
    """For a whole fit of an array in memory, beside the array."""
    return max(search_bytes(size, copies), spanning_bytes(size, False), result_bytes(size))


def _with_points(size: Size, copies: float, per_point: int) -> int:
    copies += _SKETCH * (size.n_axes >= _FEWEST_SKETCHED_AXES)
    return int(size.n_points * (copies * 8 * size.n_axes + per_point)) + _FIXED


def require_memory(
    needed: int, limit: int | str | None, worker: tuple[str, int] | None = None
) -> None:
    """`worker` is (address, its own limit), or None for this process."""
    if limit is None or (limit == "auto" and worker is None and needed < _NOT_WORTH_ASKING):
        return
    if isinstance(limit, int):
        available, source = limit, "memory_limit allows"
    elif worker is None:
        available, source = free_bytes(), "this machine has free"
    else:
        available, source = worker[1] or needed, "its memory limit is"
    if needed <= available:
        return
    where, remedy = "this process", "Free some memory, use a larger machine"
    if worker is not None:
        where, remedy = f"worker {worker[0]}", "Give one worker more memory, pass mst_on='client'"
    raise MemoryError(
        f"The fit needs about {_readable(needed)} in {where}, and {source} {_readable(available)}. "
        f"{remedy}, cluster fewer rows, or pass memory_limit=None to try anyway."
    )


def _readable(n_bytes: int) -> str:
    return f"{n_bytes / 2**30:.1f} GiB" if n_bytes >= 2**30 else f"{n_bytes / 2**20:.0f} MiB"
