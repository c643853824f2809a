"""Timing, peak memory and tables, for all the benchmarks."""

import multiprocessing
import os
import platform
import signal
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import psutil


def timed(job: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    started = time.perf_counter()
    outcome = job(*arguments, **options)
    return time.perf_counter() - started, outcome


def resident_bytes() -> int:
    return psutil.Process().memory_info().rss


def reset_peak() -> None:
    """Forget this process's peak memory so far. Linux only, as is `peak_bytes`."""
    Path("/proc/self/clear_refs").write_text("5")


def peak_bytes() -> int:
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.partition("VmHWM:")[2].split()[0])


def isolated(job: Callable[..., Any], *arguments: Any) -> Any:
    """job(*arguments) in a new process, or None if that ran into the limit of `timed_within`."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_send_outcome, args=(sender, job, arguments))
    process.start()
    sender.close()
    try:
        return receiver.recv()
    except EOFError:
        process.join()
        if process.exitcode != -signal.SIGALRM:
            raise RuntimeError(f"{job.__name__} ended with status {process.exitcode}") from None
        return None
    finally:
        process.kill()
        process.join()


def timed_within(limit: float, job: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    """Ends the process after `limit` seconds, even inside compiled code."""
    signal.setitimer(signal.ITIMER_REAL, limit)
    try:
        return timed(job, *arguments)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def _send_outcome(sender: Any, job: Callable[..., Any], arguments: Sequence[Any]) -> None:
    sender.send(job(*arguments))


def hardware() -> str:
    from llvmlite.binding import get_host_cpu_name

    memory = psutil.virtual_memory().total / 2**30
    return f"{os.cpu_count()} cores ({get_host_cpu_name()}), {memory:.0f} GiB, {platform.system()}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Markdown, a row at a time as they are measured."""
    print("| " + " | ".join(header) + " |\n|---|" + "--:|" * (len(header) - 1), flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()
