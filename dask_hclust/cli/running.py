"""Where the command's tasks run."""

import contextlib
import logging
import signal
from collections.abc import Iterator


@contextlib.contextmanager
def running_on(scheduler: str, n_threads: int | None) -> Iterator[None]:
    import dask

    if scheduler == "threads":
        with dask.config.set(scheduler="threads", num_workers=n_threads):
            yield
        return
    if scheduler != "local" and ":" not in scheduler:
        raise ValueError(
            f"--scheduler {scheduler} is not 'threads', 'local' or an address such as "
            "tcp://host:8786."
        )
    from distributed import Client, LocalCluster
    from distributed.deploy.utils import nprocesses_nthreads

    with contextlib.ExitStack() as stack:
        if scheduler == "local":
            n_workers, threads = nprocesses_nthreads(n_threads or dask.system.CPU_COUNT)
            cluster = LocalCluster(
                n_workers=n_workers,
                threads_per_worker=threads,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(Client(stack.enter_context(cluster))).run(_ignore_interrupts)
        else:
            stack.enter_context(Client(scheduler))
        yield


def _ignore_interrupts() -> None:
    """A terminal sends Ctrl-C to local workers too, which would each print a traceback."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
