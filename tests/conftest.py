import contextlib
import json
import os
import shutil
import signal
import sys
import tempfile
from pathlib import Path

import hypothesis
import pytest
import zmq

import csiloop
from support import COMMAND, Program, free_ports, is_listening, wait_until

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=200
)
hypothesis.settings.load_profile("seeded")
# A shell's background job ignores Ctrl-C, and the programs that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def folder():
    """A folder whose path is short enough for socket files."""
    path = Path(tempfile.mkdtemp(prefix="t", dir="/tmp"))
    yield path
    shutil.rmtree(path)


@pytest.fixture
def start(folder):
    """Start a program with `folder` as its temporary directory, and end it after the test."""
    programs = []

    def start_program(*command, env=None, **options):
        variables = os.environ | {"TMPDIR": str(folder)} | (env or {})
        programs.append(Program(*command, env=variables, **options))
        return programs[-1]

    yield start_program
    for program in programs:
        if program.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(program.pid, signal.SIGKILL)
            program.communicate()


@pytest.fixture
def launch(start):
    """Start `csiloop` as a real process."""
    return lambda *arguments, **options: start(*COMMAND, *arguments, **options)


@pytest.fixture
def cluster(start, folder):
    """Start a Dask cluster on loopback, in another folder. Return its address and workers."""

    def start_cluster(num_workers):
        port = free_ports()
        address, dask = f"tcp://127.0.0.1:{port}", (sys.executable, "-m", "dask")
        quiet = {"cwd": folder, "stderr": None, "stdout": None}
        local = ("--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0")
        start(*dask, "scheduler", f"--port={port}", *local, **quiet)
        wait_until(lambda: is_listening(port))
        worker = (*dask, "worker", address, "--nthreads=1", "--no-nanny", *local)
        return address, [start(*worker, **quiet) for _ in range(num_workers)]

    return start_cluster


@pytest.fixture
def cli(capsys):
    """Run the command line here. Return stdout, parsed for --json; on failure, stderr."""

    def call(*arguments, status=0, raw=False):
        capsys.readouterr()
        with pytest.raises(SystemExit) as ended:
            csiloop.main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert (ended.value.code or 0) == status, err
        if status:
            assert out == ""
            return err
        return json.loads(out) if "--json" in arguments and not raw else out

    return call


@pytest.fixture
def register(monkeypatch):
    """Register a scheme for this test alone, and return its name."""
    monkeypatch.setattr("csiloop.feedback.registry._registered", {})

    def call(scheme, name="mine"):
        csiloop.register_scheme(name, scheme)
        return name

    return call


@pytest.fixture(autouse=True)
def own_model_cache(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
    monkeypatch.setattr("csiloop.feedback.model_cache._remembered", [])


@pytest.fixture
def peer(folder):
    """Make a socket at ipc://folder/NAME, bound or connected."""
    context, sockets = zmq.Context(), []
    context.rcvtimeo = context.sndtimeo = 30_000
    context.linger = 0

    def make(kind, name, bind):
        sockets.append(context.socket(kind))
        (sockets[-1].bind if bind else sockets[-1].connect)(f"ipc://{folder}/{name}")
        return sockets[-1]

    yield make
    context.destroy()
