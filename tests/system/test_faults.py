"""Real runs that are killed, stopped, interrupted or starved."""

import json
import resource
import signal
import socket

import pytest

from support import ROOT, is_gone, run, slow, wait_until

ENDLESS = ("run", "--frames=1e9", "--json")


def assert_nothing_left(processes, folder):
    wait_until(lambda: all(map(is_gone, processes)), 10)
    assert list(folder.iterdir()) == []


@pytest.mark.parametrize(
    "name", ["precoder", *slow("fading", "data_channel", "link", "delay", "symbol_meter")]
)
def test_a_killed_block_ends_the_run_by_name(launch, folder, name):
    program = launch(*ENDLESS, "--delay=2", "--doppler=0.1")
    victim, processes = program.block(name), program.children()
    victim.kill()
    program.finish(1, seconds=20)
    assert (program.out, program.err) == (
        "",
        f"csiloop: the process of block '{name}' was killed by SIGKILL\n",
    )
    assert len(processes) == 17
    assert_nothing_left(processes, folder)


def test_a_killed_group_is_named_by_its_blocks(launch, folder):
    program = launch(*ENDLESS, "--processes=2")
    victim, processes = program.block("group_1"), program.children()
    victim.kill()
    assert "'fading'" in program.finish(1, seconds=20).err and len(processes) == 2
    assert_nothing_left(processes, folder)


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM])
def test_a_killed_parent_leaves_nothing(launch, folder, how):
    program = launch(*ENDLESS, "--live")
    program.block("meter")
    processes = program.children()
    program.send_signal(how)
    program.finish(-how, seconds=20)
    assert_nothing_left(processes, folder)


def test_ctrl_c_gives_the_result_so_far_marked_partial(launch, folder):
    program = launch(*ENDLESS, "--batch=8")
    program.block("meter")
    processes = program.children()
    for process in [program, *processes]:
        process.send_signal(signal.SIGINT)
    result = program.json(130)
    assert result["partial"] and 0 < result["frames"] < 10**9
    assert result["sum_rate"] == pytest.approx(
        run(domain="time", csir="lmmse", frames=result["frames"])["sum_rate"]
    )
    assert_nothing_left(processes, folder)


def test_ctrl_c_inline_gives_a_partial_summary(launch, tmp_path):
    source = (ROOT / "flowgraphs" / "custom_scheme.py").read_text()
    interrupt = (
        "        if random.first_frame == 30:\n            __import__('signal').raise_signal(2)\n"
    )
    (tmp_path / "mine.py").write_text(
        source.replace("        phases =", f"{interrupt}        phases =")
    )
    program = launch("run", "--mode=inline", "--batch=10", f"--scheme={tmp_path}/mine.py:PhaseOnly")
    assert "PARTIAL RESULT: 40 of 2000 frames" in program.finish(130).out


@pytest.mark.slow
def test_a_stopped_consumer_holds_the_rest_back_and_loses_nothing(launch):
    program = launch("run", "--frames=8000", "--batch=16", "--json")
    meter = program.block("meter")
    meter.suspend()
    source = program.block("fading")

    def is_idle():
        return source.cpu_percent(0.5) < 1

    wait_until(is_idle)
    before = sum(child.memory_info().rss for child in program.children())
    wait_until(is_idle)
    # Left to run, the source would make this much in a few milliseconds.
    assert sum(child.memory_info().rss for child in program.children()) - before < 2**22
    meter.resume()
    assert program.json()["sum_rate"] == pytest.approx(
        run(domain="time", csir="lmmse", frames=8000)["sum_rate"]
    )


@pytest.mark.slow
def test_a_block_that_stays_silent_is_named(launch, folder):
    program = launch(*ENDLESS, "--timeout=3")
    program.block("encoder").suspend()
    processes = program.children()
    assert "block 'encoder' does not respond" in program.finish(1).err
    assert_nothing_left(processes, folder)


def test_two_runs_side_by_side_keep_apart(launch):
    programs = [launch("run", "--frames=3000", f"--seed={seed}", "--json") for seed in (1, 2)]
    for seed, program in enumerate(programs, 1):
        assert program.json()["sum_rate"] == pytest.approx(
            run(domain="time", csir="lmmse", frames=3000, seed=seed)["sum_rate"]
        )


def test_an_address_in_use_is_named(launch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"tcp://127.0.0.1:{taken.getsockname()[1]}"
        assert (
            f"cannot bind {address}: it is in use"
            in launch("run", "--part=base_station", "--address", address).finish(1).err
        )


def with_files_up_to(size):
    """To a writer, this limit is a disk that fills up."""
    return {
        "preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size)),
        "env": {"PYTHONDONTWRITEBYTECODE": "1"},
    }


@pytest.mark.parametrize("mode", ["inline", "processes"])
def test_a_full_disk_stops_a_recording_and_leaves_it_partial(launch, cli, tmp_path, mode):
    run(frames=1)
    program = launch(
        "run",
        f"--mode={mode}",
        "--batch=10",
        "--record",
        tmp_path,
        "--json",
        **with_files_up_to(10**7),
    )
    assert "cannot write" in program.finish(1).err and program.out == ""
    replayed = cli("replay", tmp_path, "--json")
    assert replayed["partial"] and 0 < replayed["frames"] < 2000
    assert (
        json.loads((tmp_path / "symbols.sigmf-meta").read_text())["global"]["csiloop:complete"]
        is False
    )


def test_a_full_disk_stops_a_sweep_which_then_resumes(launch, cli, tmp_path):
    run(frames=1)
    command = ("sweep", "--frames=10,2000", "--workers=1", "--out", tmp_path, "--json")
    error = launch(*command, **with_files_up_to(10**4)).finish(1).err
    assert "00001.json" in error and error.count("\n") == 1
    assert sorted(path.name for path in tmp_path.rglob("*.*")) == [
        ".lock",
        "00000.json",
        "sweep.json",
    ]
    assert [row["frames"] for row in cli(*command)["rows"]] == [10, 2000]
