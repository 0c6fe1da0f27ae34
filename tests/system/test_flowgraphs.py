"""The scripts in flowgraphs/, as users start them."""

import signal
import sys

import pytest

import csiloop
from support import ROOT, free_ports, run, wait_until

SCRIPTS = ROOT / "flowgraphs"
PARTS = ("base_station", "radio_channel", "terminals")


@pytest.fixture
def part(start):
    return lambda name, *flags: start(
        sys.executable, SCRIPTS / f"{name}.py", SCRIPTS / "scenario.toml", "--json", *flags
    )


def whole_rate():
    return csiloop.run(csiloop.load_scenario(SCRIPTS / "scenario.toml").changed(mode="inline"))[
        "sum_rate"
    ]


def test_the_hand_wired_loop_is_the_standard_one(start):
    printed = start(sys.executable, SCRIPTS / "downlink.py", SCRIPTS / "scenario.toml").finish().out
    assert f"sum rate {whole_rate():.4f}" in printed


@pytest.mark.parametrize("order", [PARTS, PARTS[::-1]])
def test_three_shells_in_any_order_and_with_any_batch(part, folder, order):
    programs = {}
    for name, batch in zip(order, (7, 64, 30), strict=True):
        programs[name] = part(name, f"--batch={batch}")
        if name != order[-1]:
            wait_until(lambda name=name: list(folder.glob(f"*/{name}")))
    results = {name: program.json() for name, program in programs.items()}
    assert results["terminals"]["sum_rate"] == pytest.approx(whole_rate())
    assert results["base_station"]["sum_rate"] is None and list(folder.glob("*/*")) == []


def test_three_shells_over_encrypted_tcp(part, cli, folder):
    cli("keys", folder / "keys")
    first = free_ports(3)
    addresses = [
        f"--address={name}=tcp://localhost:{first + index}" for index, name in enumerate(PARTS)
    ]
    programs = [part(name, *addresses, "--keys", folder / "keys") for name in PARTS]
    assert [program.json()["sum_rate"] for program in programs] == [
        None,
        None,
        pytest.approx(whole_rate()),
    ]


def test_parts_of_different_scenarios_refuse_each_other(part):
    for program in [part("base_station", "--alpha-fb=6.5"), part("radio_channel")]:
        assert "settings differ: alpha_fb is 6." in program.finish(1).err


def test_a_part_started_twice_or_again_is_refused_or_named(part, folder):
    programs = {name: part(name, "--frames=1e9", "--batch=4") for name in PARTS}
    wait_until(lambda: programs["terminals"].cpu_switches() > 500)
    programs["radio_channel"].send_signal(signal.SIGSTOP)
    assert "started twice" in part("terminals", "--frames=1e9").finish(1).err
    assert [program.poll() for program in programs.values()] == [None] * 3
    programs.pop("radio_channel").kill()
    for program in programs.values():
        assert "part 'radio_channel' at ipc://" in program.finish(1).err and program.out == ""
    # The killed part's socket file is still there, and must not stand in the way.
    assert list(folder.glob("*/radio_channel"))
    assert [
        program.json()["partial"] for program in [part(name, "--frames=50") for name in PARTS]
    ] == [False] * 3


def test_a_program_without_csiloop_stands_in_for_the_precoder(start, launch, folder):
    script = SCRIPTS / "outside_precoder.py"
    assert "import csiloop" not in script.read_text()
    outside = start(sys.executable, script, f"ipc://{folder}")
    result = launch(
        "run", "--frames=200", "--external=precoder", f"--address=ipc://{folder}", "--json"
    ).json()
    outside.finish()
    own = run(frames=200, domain="time", csir="lmmse")
    assert [result["sum_rate"], result["sinr_db"]] == pytest.approx(
        [own["sum_rate"], own["sinr_db"]], abs=1e-4
    )
    assert result["measured_sinr_db"] == pytest.approx(result["sinr_db"], abs=0.1)
