"""Forked processes that cannot outlive their parent, and the messages they send it."""

import contextlib
import gc
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

import msgpack
import numpy as np

from csiloop.errors import RunError
from csiloop.runtime.threads import dismiss_openmp_threads, one_thread

_ARRAY_CODE = 1
# The parent's ends of all pipes. A child that kept one open would hide the parent's death.
_parent_ends: set[Connection] = set()


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Child:
    """Runs `job(pipe)` in a forked process.

    Forking lets blocks be defined anywhere, a notebook included, and starts a process in
    milliseconds with its kernels loaded. If the parent dies, the child calls `when_orphaned`
    and exits.
    """

    def __init__(
        self,
        name: str,
        job: Callable[[Connection], None],
        when_orphaned: Callable[[], None] = lambda: None,
    ) -> None:
        self.name = name
        self.pipe, their_pipe = multiprocessing.Pipe()
        their_lifeline, self._lifeline = multiprocessing.Pipe(duplex=False)
        _parent_ends.update((self.pipe, self._lifeline))
        self._exit_code: int | None = None
        _flush_output()
        dismiss_openmp_threads()
        # Ctrl-C reaches the whole process group, and only the parent should act on it.
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            self.pid = os.fork()
            if self.pid == 0:
                _live(name, job, their_pipe, their_lifeline, when_orphaned)
        finally:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT})
        their_pipe.close()
        their_lifeline.close()

    def end(self) -> str:
        """Kill the process if it still runs, collect it, and say how it ended."""
        if self._exit_code is None:
            os.kill(self.pid, signal.SIGKILL)
            self._exit_code = os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])
            for connection in (self.pipe, self._lifeline):
                _parent_ends.discard(connection)
                connection.close()
        if self._exit_code < 0:
            return f"was killed by {signal.Signals(-self._exit_code).name}"
        return f"exited with status {self._exit_code}"


def _live(
    name: str,
    job: Callable[[Connection], None],
    pipe: Connection,
    lifeline: Connection,
    when_orphaned: Callable[[], None],
) -> None:
    def watch_parent() -> None:
        lifeline.poll(None)
        when_orphaned()
        os._exit(1)

    status = 1
    try:
        # A collection would touch, and so copy, every page inherited from the parent.
        gc.freeze()
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT})
        while _parent_ends:
            _parent_ends.pop().close()
        # Lets ps and top show which block a process runs, where the system has /proc.
        with contextlib.suppress(OSError), open("/proc/self/comm", "w") as title:  # noqa: PTH123
            title.write(name)
        threading.Thread(target=watch_parent, daemon=True).start()
        # An OpenMP too old to dismiss its threads is safe while it uses none.
        with one_thread():
            job(pipe)
        status = 0
    finally:
        if lifeline.poll():
            when_orphaned()
        _flush_output()
        os._exit(status)


def _flush_output() -> None:
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, ValueError, AttributeError):
            stream.flush()


def send(pipe: Connection, message: Any) -> None:
    """Send plain values and arrays. `Connection.send` would pickle them."""
    raw = msgpack.packb(message, default=_encode)
    _flush_output()
    pipe.send_bytes(raw)


def receive(pipe: Connection) -> Any:
    return msgpack.unpackb(pipe.recv_bytes(), ext_hook=_decode, strict_map_key=False)


def _encode(value: Any) -> Any:
    if isinstance(value, np.generic) and not isinstance(value, complex | np.complexfloating):
        return value.item()
    if isinstance(value, np.ndarray | np.complexfloating | complex):
        array = np.asarray(value)
        if array.dtype.kind in "biufc":
            packed = msgpack.packb([array.dtype.str, array.shape, array.tobytes()])
            return msgpack.ExtType(_ARRAY_CODE, packed)
    raise RunError(f"a result may hold plain values and arrays, not a {type(value).__name__}")


def _decode(_code: int, packed: bytes) -> Any:
    dtype, shape, raw = msgpack.unpackb(packed)
    return np.frombuffer(raw, dtype).reshape(shape).copy()[()]
