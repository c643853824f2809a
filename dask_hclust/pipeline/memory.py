"""How much memory a fit takes, and refusing one that cannot fit."""

import psutil

# Measured by `python -m bench.scale memory`: bytes a point, beside those of the coordinates.
_SEARCH, _SPANNING, _RESULT = 20, 50, 118
_NODES = 0.3  # the k-d tree's boxes, as a share of the coordinates
_FIXED = 32 << 20
_SMALL = 128 << 20  # not worth asking the system about


def search_bytes(n_points: int, n_axes: int) -> int:
    """For core distances from an array in memory."""
    return int(n_points * ((1 + 2 * _NODES) * 8 * n_axes + _SEARCH)) + _FIXED


def spanning_bytes(n_points: int, n_axes: int, from_cells: bool) -> int:
    """For the process that finds the spanning tree. Cells are copied as they are joined."""
    copies = (1 + _NODES) * (2 if from_cells else 1)
    return int(n_points * (copies * 8 * n_axes + _SPANNING)) + _FIXED


def result_bytes(n_rows: int) -> int:
    """For the calling process, while it builds the hierarchy and holds the result."""
    return n_rows * _RESULT + _FIXED


def in_memory_bytes(n_rows: int, n_points: int, n_axes: int) -> int:
    """For a whole fit of an array in memory, beside the array."""
    spanning = spanning_bytes(n_points, n_axes, from_cells=False)
    return max(search_bytes(n_points, n_axes), spanning, result_bytes(n_rows))


def require_memory(needed: int, limit: int | str | None, worker: tuple[str, int] | None) -> None:
    """`worker` is (address, its own limit), or None for this process."""
    if limit is None or (limit == "auto" and worker is None and needed < _SMALL):
        return
    if isinstance(limit, int):
        available, source = limit, "memory_limit allows"
    elif worker is None:
        available, source = _available_here(), "this machine has free"
    else:
        available, source = worker[1] or needed, "its memory limit is"
    if needed <= available:
        return
    where, remedy = "this process", "Free some memory, use a larger machine"
    if worker is not None:
        where, remedy = f"worker {worker[0]}", "Give one worker more memory, pass mst_on='client'"
    raise MemoryError(
        f"The fit needs about {_size(needed)} in {where}, and {source} {_size(available)}. "
        f"{remedy}, cluster fewer rows, or pass memory_limit=None to try anyway."
    )


def _available_here() -> int:
    from distributed.system import MEMORY_LIMIT  # heeds a container's limit

    return min(psutil.virtual_memory().available, MEMORY_LIMIT - psutil.Process().memory_info().rss)


def _size(n_bytes: int) -> str:
    return f"{n_bytes / 2**30:.1f} GiB" if n_bytes >= 2**30 else f"{n_bytes / 2**20:.0f} MiB"
