"""Where a sweep's jobs run. Each way yields (index, outcome) as jobs finish."""

import contextlib
import queue
import time
from collections.abc import Generator, Mapping
from multiprocessing.connection import Connection, wait
from typing import Any, Protocol

from csiloop.errors import InputError, RunError, missing_extra, one_line
from csiloop.feedback import model_cache
from csiloop.runtime.children import Child, receive, send
from csiloop.runtime.network import is_local
from csiloop.runtime.preloading import load_kernels
from csiloop.study.sweep.job import Job
from csiloop.version import __version__

Finished = Generator[tuple[int, dict[str, Any]], None, None]


class Runnable(Protocol):
    def run(self) -> dict[str, Any]: ...


def run_locally(jobs: Mapping[int, Runnable], num_workers: int) -> Finished:
    """Run the jobs in forked workers, which end with this process however it ends."""

    def serve(pipe: Connection) -> None:
        while True:
            index = receive(pipe)
            try:
                send(pipe, jobs[index].run())
            except Exception as error:
                send(pipe, one_line(error))

    load_kernels(jobs.values())
    waiting = iter(jobs)
    workers: list[Child] = []
    busy: dict[Connection, tuple[Child, int]] = {}

    def assign(worker: Child) -> None:
        if (index := next(waiting, None)) is not None:
            send(worker.pipe, index)
            busy[worker.pipe] = worker, index

    try:
        for _ in range(min(num_workers, len(jobs))):
            workers.append(Child("sweep_worker", serve))
            assign(workers[-1])
        while busy:
            arrived = wait(list(busy))
            for pipe in [pipe for pipe in busy if pipe in arrived]:
                worker, index = busy.pop(pipe)
                try:
                    outcome = receive(pipe)
                    if isinstance(outcome, str):
                        raise RunError(outcome)
                    assign(worker)
                except (EOFError, OSError):
                    raise RunError(
                        f"a sweep worker {worker.end()}; run the same command to resume"
                    ) from None
                yield index, outcome
    finally:
        for worker in workers:
            worker.end()


def check_cluster(address: str, insecure: bool) -> None:
    """Dask sends code both ways, so off this machine it needs TLS or the user's word."""
    try:
        import distributed  # noqa: F401
    except ImportError:
        raise missing_extra("--scheduler", "cluster") from None
    if not (
        insecure
        or address.startswith("tls://")
        or is_local(address if "://" in address else f"tcp://{address}")
    ):
        raise InputError(
            f"the scheduler {address} is on another machine; use tls://, or pass --insecure"
        )


class _Models:
    """What was trained while planning. A plain class, so that Dask does not look inside."""

    def __init__(self, entries: model_cache.Entries) -> None:
        self._entries = entries

    def same(self) -> "_Models":
        return self

    def run(self, job: Job) -> dict[str, Any]:
        model_cache.remember(self._entries)
        return job.run()


def run_on_cluster(jobs: dict[int, Job], address: str, timeout: float) -> Finished:
    """Run the jobs on a Dask cluster. It gives a lost worker's jobs to the others."""
    import distributed

    try:
        with (
            distributed.Client(address, timeout=timeout, set_as_default=False) as client,
            client.as_current(),
        ):
            # Sent once, however many jobs need them.
            models = client.submit(_Models.same, _Models(model_cache.remembered()), pure=False)
            pending = {
                client.submit(_Models.run, models, job, pure=False): index
                for index, job in jobs.items()
            }
            # Each poll of distributed.wait would leave a task behind for every waiting future.
            finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
            for future in pending:
                future.add_done_callback(finished.put)
            while pending:
                future = _next_finished(finished, client, address, timeout)
                outcome = future.result()
                if (theirs := outcome["result"]["version"]) != __version__:
                    raise RunError(
                        f"a worker has csiloop {theirs}; install {__version__} on all of them"
                    )
                yield pending.pop(future), outcome
    except RunError:
        raise
    except Exception as error:
        cure = "mend it and run the same command"
        if "deserializ" in str(error):
            cure = "install what a registered scheme imports on it, or name the scheme by its file"
        raise RunError(f"the cluster at {address} failed ({one_line(error)}); {cure}") from error


def _next_finished(
    finished: "queue.SimpleQueue[Any]", client: Any, address: str, timeout: float
) -> Any:
    last_seen = time.monotonic()
    while True:
        with contextlib.suppress(queue.Empty):
            return finished.get(timeout=1)
        if client.status == "running" and client.nthreads():
            last_seen = time.monotonic()
        elif time.monotonic() - last_seen > timeout:
            raise RunError(
                f"the cluster at {address} has had no workers for {timeout:g} s; start some"
            )
