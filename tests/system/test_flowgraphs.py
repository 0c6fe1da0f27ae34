"""The scripts in flowgraphs/, as users start them."""

import re
import runpy
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import csiloop
from csiloop.loop.downlink import part_flowgraph
from support import ROOT, free_ports, run, slow, wait_until

SCRIPTS = ROOT / "flowgraphs"
PARTS = ("base_station", "radio_channel", "terminals")


@pytest.fixture
def part(start):
    return lambda name, *flags: start(
        sys.executable, SCRIPTS / f"{name}.py", SCRIPTS / "scenario.toml", "--json", *flags
    )


def whole_rate(**settings):
    scenario = csiloop.load_scenario(SCRIPTS / "scenario.toml")
    return csiloop.run(scenario.changed(mode="inline", **settings))["sum_rate"]


def test_the_hand_wired_loop_is_the_standard_one(start):
    printed = start(sys.executable, SCRIPTS / "downlink.py", SCRIPTS / "scenario.toml").finish().out
    assert f"sum rate {whole_rate():.4f}" in printed


@pytest.mark.slow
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


FLAGS = [
    {},
    {"csir": "perfect", "scheme": "analog", "precoder": "mrt", "data_symbols": 1},
    {"domain": "frequency", "link": "qam", "users": 6},
    {"link": "coded", "doppler": 0.05, "delay": 2, "predictor": "wiener", "precoder": "rzf"}
    | {"users": 6, "user_selection": "greedy"},
    {"scheme": f"{SCRIPTS}/memory_scheme.py:Differential", "link": "coded", "report_period": 2},
    {"user_antennas": 2, "rank": 2, "link": "qam"},
    {"swap": f"precoder={SCRIPTS}/custom_precoder.py:leakage_aware"},
]


@pytest.mark.slow
@pytest.mark.parametrize("settings", FLAGS, ids=lambda settings: "-".join(settings))
def test_the_scripts_wire_the_standard_loop_for_any_flags(monkeypatch, folder, settings):
    scenario = csiloop.Scenario(frames=30, mode="inline", **settings)
    system, builders = csiloop.System(scenario), {}
    monkeypatch.setattr(csiloop, "part_main", builders.__setitem__)
    for name in PARTS:
        runpy.run_path(str(SCRIPTS / f"{name}.py"))
    graphs = {name: part_flowgraph(system, builders[name]) for name in PARTS}
    whole = csiloop.downlink_flowgraph(system)
    # The same edges, so a script and `csiloop run --part` can be mixed.
    parts = csiloop.three_parts(whole)
    assert {b.edge for g in graphs.values() for b in g.blocks.values() if hasattr(b, "edge")} == {
        e.name for e in whole.edges if parts[e.source.block.name] != parts[e.target.block.name]
    }

    def run_part(name):
        placement = dict.fromkeys(graphs[name].blocks, name)
        return graphs[name].run_part(name, placement, network=csiloop.Network(f"ipc://{folder}"))

    with ThreadPoolExecutor(3) as pool:
        found = csiloop.summarize(system, list(pool.map(run_part, PARTS))[-1])
    expected = csiloop.summarize(system, whole.run("inline"))
    for key in ("sum_rate", "measured_sinr_db", "feedback_block_error_rate"):
        assert found[key] == pytest.approx(expected[key])


def test_an_edited_script_runs_with_the_other_two_unchanged(part, start, tmp_path):
    source = (SCRIPTS / "base_station.py").read_text()
    (tmp_path / "mine.py").write_text(source.replace("ZeroForcingPrecoder", "MatchedPrecoder"))
    mine = start(sys.executable, tmp_path / "mine.py", SCRIPTS / "scenario.toml")
    _, terminals = part("radio_channel"), part("terminals")
    assert terminals.json()["sum_rate"] == pytest.approx(whole_rate(precoder="mrt"))
    mine.finish()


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


@pytest.mark.slow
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


@pytest.mark.parametrize("interrupted", [*slow(*PARTS), " ".join(PARTS)])
def test_ctrl_c_in_any_shell_gives_the_rates_so_far(part, interrupted):
    programs = {name: part(name, "--frames=1e9", "--batch=16") for name in PARTS}
    wait_until(lambda: programs["terminals"].cpu_switches() > 500)
    for name in interrupted.split():
        programs[name].send_signal(signal.SIGINT)
    result = [program.json(130) for program in programs.values()][-1]
    assert result["partial"] and result["sum_rate"] == pytest.approx(
        whole_rate(frames=result["frames"])
    )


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


def test_a_stand_in_s_nan_is_blamed_on_it(start, launch, folder):
    code = f"""
import csiloop, numpy
graph = csiloop.downlink_flowgraph(csiloop.System(csiloop.Scenario(frames=5)))
graph["estimator"].work = lambda received: numpy.nan * received
placement = {{name: name if name == "estimator" else "main" for name in graph.blocks}}
graph.run_part("estimator", placement, network=csiloop.Network("ipc://{folder}"))
"""
    start(sys.executable, "-c", code)
    flags = ("--frames=5", "--external=estimator", f"--address=ipc://{folder}", "--mode=inline")
    assert re.search("'estimator'.* NaN or infinity", launch("run", *flags).finish(1).err)
