"""What can be told of the active Dask scheduler, and single tasks for it."""

import os
import re
import socket
import sys
import tempfile
import uuid
from collections.abc import Callable
from typing import Any

import dask
from dask.base import get_scheduler
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from dask.task_spec import DataNode

from dask_hclust.blocks.scratch import scratch_root

# The dashboard would take the word "clusters" for a hash, and leave it out.
_STAGE_NAMES = {"clusters": "clustering", "min-samples": "sweep", "": "query"}


def constant(value: Any) -> Delayed:
    """A value for tasks to share, which Dask neither hashes nor looks into."""
    key = f"hclust-constant-{uuid.uuid4().hex}"
    return Delayed(key, {key: DataNode(key, value)})


def task(function: Callable[..., Any], *arguments: Any) -> Delayed:
    key = f"hclust-{function.__name__.strip('_')}-{uuid.uuid4().hex}"
    return dask.delayed(function, name=key)(*arguments, dask_key_name=key)


def stage_keys(phase: str, count: int) -> list[tuple[str, int]]:
    """Keys named after a phase, and new, so that no fit is ever answered from an earlier one."""
    words = "-".join(re.findall("[a-z]+", phase))
    name = f"hclust-{_STAGE_NAMES.get(words, words)}-{uuid.uuid4().hex}"
    return [(name, number) for number in range(count)]


def local_threads() -> int:
    return dask.config.get("num_workers", None) or CPU_COUNT


def active_client() -> Any:
    """The distributed Client that would compute a Dask array, or None."""
    if "distributed" not in sys.modules:
        return None
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


def is_on_this_host(client: Any) -> bool:
    """Whether every worker has this process's host name and sees its temporary files."""
    try:
        with tempfile.NamedTemporaryFile(dir=scratch_root(), prefix="dask_hclust-") as probe:
            answers = client.run(_sees, probe.name, on_error="ignore")
    except OSError:  # no temporary files here, so the names must do
        return set(client.run(socket.gethostname).values()) == {socket.gethostname()}
    return set(answers.values()) == {(socket.gethostname(), True)}


def _sees(path: str) -> tuple[str, bool]:
    return socket.gethostname(), os.path.exists(path)
