"""What surrounds a run: kernels, threads, the socket folder, Ctrl-C and the report."""

import contextlib
import functools
import os
import shutil
import signal
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from csiloop.runtime.block import Block
from csiloop.runtime.network import socket_parent
from csiloop.runtime.preloading import load_kernels
from csiloop.runtime.scheduler import Results
from csiloop.runtime.status import Status
from csiloop.runtime.threads import one_thread

Watcher = Callable[[Status], None]

_WATCH_SECONDS = 0.1
_PATIENCE_SECONDS = 3.0


@dataclass(frozen=True)
class Report:
    """What a run gives back. `report["meter"]` is that block's result.

    Attributes:
        seconds: wall time from the first frame to the last, without start-up.
        busy_seconds: each block's processor time in `work`.
        partial: the run was interrupted.
    """

    results: Results
    seconds: float
    busy_seconds: dict[str, float]
    partial: bool

    def __getitem__(self, block: str) -> dict[str, Any]:
        return self.results[block]


class Interrupted(KeyboardInterrupt):
    """Ctrl-C ended a run. `report` holds the results so far."""

    def __init__(self, report: Report) -> None:
        super().__init__()
        self.report = report


def launch(
    blocks: list[Block],
    execute: Callable[[Status, Callable[[], None]], Results],
    watch: Watcher | None,
) -> Report:
    """Call `execute(status, each_pass)` in prepared surroundings and report on it."""
    load_kernels(blocks)
    _keep_freed_memory()
    status = Status([block.name for block in blocks])
    next_watch = 0.0

    def each_pass() -> None:
        nonlocal next_watch
        if watch and time.monotonic() >= next_watch:
            watch(status)
            next_watch = time.monotonic() + _WATCH_SECONDS

    with one_thread(), _stopping_on_interrupt(status):
        results = execute(status, each_pass)
    if watch:
        watch(status)
    busy = {name: status.busy_seconds(name) for name in results}
    report = Report(results, status.seconds, busy, status.stopping)
    if report.partial:
        raise Interrupted(report)
    return report


@contextlib.contextmanager
def private_folder() -> Iterator[tuple[str, Callable[[], None]]]:
    """Yield the address of a new socket folder, and a function that removes it."""
    folder = tempfile.mkdtemp(prefix="csiloop-", dir=socket_parent())
    remove = functools.partial(shutil.rmtree, folder, ignore_errors=True)
    try:
        yield f"ipc://{folder}", remove
    finally:
        remove()


@functools.cache
def _keep_freed_memory() -> None:
    # glibc returns large freed arrays to the system, and each batch then pays for fresh pages.
    # Freeing one block this large raises its threshold for good.
    np.empty(31 * 2**20, np.uint8)


@contextlib.contextmanager
def _stopping_on_interrupt(status: Status) -> Iterator[None]:
    """Let Ctrl-C end the run between batches. A second one, or a stuck block, ends it at once."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    impatience = threading.Timer(_PATIENCE_SECONDS, os.kill, (os.getpid(), signal.SIGINT))

    def stop(*_: object) -> None:
        # Not by the status: a neighbour that got the same Ctrl-C may have set it.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        status.stop()
        impatience.start()

    signal.signal(signal.SIGINT, stop)
    try:
        yield
    finally:
        impatience.cancel()
        signal.signal(signal.SIGINT, signal.default_int_handler)
