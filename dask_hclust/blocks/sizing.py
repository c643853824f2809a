"""How long the blocks may be that one job works on."""

import dask.config

from dask_hclust.blocks.runner import Runner
from dask_hclust.kernels.runtime.system import free_bytes, free_on_host

LONGEST_BLOCK = 1 << 24  # longer cells save little border, and make a lost task dear
# Of a worker's limit. One that keeps values for Dask fills 60% with them before it spills.
_BESIDE_FILES, _BESIDE_VALUES = 0.8, 0.2
_INTERPRETER = 250 << 20


def task_room(runner: Runner, through_files: bool, limit: int | None) -> int:
    """The bytes that one job may take. `limit` is for each process."""
    workers = runner.workers()
    if runner.client is None:
        return (limit or int(_BESIDE_FILES * free_bytes())) // len(workers)
    rooms = [limit or 2**62]
    if runner.is_on_this_host:
        rooms.append(int(_BESIDE_FILES * free_on_host()) // len(workers))
    for own in (worker.memory_limit for worker in workers if worker.memory_limit):
        beside_files = int(_BESIDE_FILES * own) - _INTERPRETER if through_files else 0
        rooms.append(max(beside_files, int(_BESIDE_VALUES * own)))
    return min(rooms)


def chosen_block_size() -> int | None:
    return dask.config.get("hclust.cell-size", None)


def longest_block(room: int, bytes_each: int) -> int:
    return max(int(chosen_block_size() or min(room // bytes_each, LONGEST_BLOCK)), 1)
