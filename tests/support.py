"""Helpers that tests share."""

import contextlib
import json
import math
import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

import csiloop

ROOT = Path(__file__).parent.parent
COMMAND = [sys.executable, "-m", "csiloop"]
PAPER5 = np.array([0.5, 0.24, 0.17, 0.06, 0.03])


def reference(name):
    """Values computed apart from csiloop; tests/reference/README.md says how."""
    return json.loads((ROOT / "tests" / "reference" / f"{name}.json").read_text())


def shared_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"other people's data is not in the repository, and {path} is absent")
    return path


def slow(*values):
    """Parameters of a test that only `make test-long` runs."""
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def need_tool(found, name):
    if not found:
        (pytest.fail if os.environ.get("CSILOOP_REQUIRE_TOOLS") else pytest.skip)(
            f"{name} is not installed"
        )
    return found


def need_program(name):
    return need_tool(shutil.which(name), name)


def quick(**settings):
    """A scenario that runs fast: inline, on subcarriers, with the paper's perfect CSIR."""
    return csiloop.Scenario(
        **{"mode": "inline", "domain": "frequency", "csir": "perfect"} | settings
    )


def run(**settings):
    system = csiloop.System(quick(**settings))
    return csiloop.summarize(system, csiloop.downlink_flowgraph(system).run(system.scenario.mode))


def probed(outputs, **settings):
    """Return the frames on these outputs of the standard flowgraph."""
    graph = csiloop.downlink_flowgraph(csiloop.System(quick(**settings)))
    sinks = [graph.probe(output) for output in outputs]
    report = graph.run("inline")
    return [report[sink.name]["frames"] for sink in sinks]


def scheme_for(**settings):
    return csiloop.System(quick(**settings)).scheme


def standard_error(result):
    return result["sum_rate_ci95"] / 1.96


def assert_mean(samples, expected, expected_error=0.0):
    """Independent samples along axis 0 must average to `expected`, within four standard errors."""
    per_frame = np.reshape(samples, (len(samples), -1)).mean(axis=1)
    error = math.hypot(per_frame.std(ddof=1) / math.sqrt(len(per_frame)), expected_error)
    assert abs(per_frame.mean() - expected) <= 4 * error, (per_frame.mean(), expected, error)


def gaussian(seed, *shape):
    parts = np.random.default_rng(seed).standard_normal((*shape, 2)) / math.sqrt(2)
    return (parts[..., 0] + 1j * parts[..., 1]).astype(np.complex64)


def sin_squared(first, second, axis=2):
    overlap = np.abs(np.sum(first.conj().astype(complex) * second, axis)) ** 2
    return 1 - overlap / (np.linalg.norm(first, axis=axis) * np.linalg.norm(second, axis=axis)) ** 2


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return found


def free_ports(count=1):
    """Return the first of `count` consecutive loopback ports that were free a moment ago."""
    # Below the range that outgoing connections take theirs from, and apart for each test process.
    for first in range(10000 + os.getpid() % 200 * 100, 32000, count):
        with contextlib.ExitStack() as held, contextlib.suppress(OSError):
            for port in range(first, first + count):
                held.enter_context(socket.socket()).bind(("127.0.0.1", port))
            return first
    raise OSError("no free ports")


def is_listening(port):
    with socket.socket() as caller:
        return caller.connect_ex(("127.0.0.1", port)) == 0


class Program(subprocess.Popen):
    """A process that a test started, with its output as text."""

    def __init__(self, *command, **options):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        super().__init__([str(word) for word in command], start_new_session=True, **pipes | options)

    def finish(self, status=0, seconds=120):
        self.out, errors = self.communicate(timeout=seconds)
        self.err = "".join(
            line for line in (errors or "").splitlines(True) if "compiling kernels" not in line
        )
        assert self.returncode == status, self.err
        return self

    def json(self, status=0):
        return json.loads(self.finish(status).out)

    def children(self):
        return psutil.Process(self.pid).children(recursive=True)

    def cpu_switches(self):
        return psutil.Process(self.pid).num_ctx_switches().voluntary

    def block(self, name):
        """The process of a block, once it is well into its work."""

        def working():
            found = [child for child in self.children() if child.name() == name[:15]]
            return found and found[0].num_ctx_switches().voluntary > 100 and found[0]

        return wait_until(working)


def is_gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
