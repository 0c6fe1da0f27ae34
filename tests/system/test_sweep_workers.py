"""Sweeps whose processes are killed."""

import asyncio
import shutil
import signal

import pytest

from support import ROOT, free_ports, is_gone, wait_until

SWEEP = (
    "sweep",
    "--scheme=td-greedy",
    "--scheme=mine.py:PhaseOnly",
    "--swap=link=stock",
    "--swap=link=link.py:same",
    "--alpha-fb=2:5",
    "--frames=15000",
    "--json",
)


def rates(output):
    return [(row["sum_rate"], row["difference_ci95"]) for row in output["rows"]]


def finished(out):
    return sorted(out.glob("points/*.json"))


@pytest.fixture
def expected(cli, tmp_path, monkeypatch):
    shutil.copy(ROOT / "flowgraphs" / "custom_scheme.py", tmp_path / "mine.py")
    (tmp_path / "link.py").write_text("def same(system, stock):\n    return stock")
    monkeypatch.chdir(tmp_path)
    return rates(cli(*SWEEP, "--out=whole"))


@pytest.mark.slow
def test_a_killed_sweep_resumes_to_the_same_numbers(launch, cli, tmp_path, expected):
    program = launch(*SWEEP, "--out=cut", "--workers=2")
    wait_until(lambda: len(finished(tmp_path / "cut")) >= 2)
    workers = program.children()
    program.send_signal(signal.SIGSTOP)
    assert "another sweep is running" in cli(*SWEEP, "--out=cut", status=2)
    program.kill()
    wait_until(lambda: all(map(is_gone, workers)), 10)
    kept = {path: path.read_bytes() for path in finished(tmp_path / "cut")}
    assert len(kept) < 16 and not (tmp_path / "cut" / "results.csv").exists()
    assert rates(cli(*SWEEP, "--out=cut", "--workers=3")) == expected
    assert all(path.read_bytes() == content for path, content in kept.items())


@pytest.mark.slow
def test_a_cluster_survives_a_killed_worker(cluster, launch, tmp_path, expected):
    from distributed import Client

    address, workers = cluster(2)
    with Client(address, timeout=60, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=60)
        program = launch(*SWEEP, "--out=cluster", "--scheduler", address)
        wait_until(lambda: finished(tmp_path / "cluster") and all(client.processing().values()))
        workers[0].kill()
        assert len(finished(tmp_path / "cluster")) < 16
    # Only the command has the Python files: the workers run in another folder.
    assert rates(program.json()) == expected


@pytest.mark.slow
def test_waiting_for_a_cluster_leaves_nothing_behind(cluster, monkeypatch):
    from distributed import Client

    from csiloop.study.sweep.workers import run_on_cluster

    counts = []

    def count_tasks(client):
        counts.append(len(asyncio.all_tasks(client.loop.asyncio_loop)))
        return {"a busy worker": 1} if len(counts) < 4 else {}

    monkeypatch.setattr(Client, "nthreads", count_tasks)
    with pytest.raises(RuntimeError, match="has had no workers"):
        next(run_on_cluster(dict.fromkeys(range(200)), cluster(0)[0], timeout=5))
    # Polling with distributed.wait left 200 more each time.
    assert counts[-1] < counts[0] + 100


def test_an_absent_scheduler_is_named_and_a_distant_one_needs_consent(cli, tmp_path):
    from csiloop.study.sweep.workers import check_cluster

    address = f"tcp://127.0.0.1:{free_ports()}"
    assert address in cli(
        "sweep", "--out", tmp_path, "--scheduler", address, "--timeout=1", status=1
    )
    # Only the check runs: nothing is contacted.
    with pytest.raises(ValueError, match="--insecure"):
        check_cluster("tcp://0.0.0.0:8786", insecure=False)
