"""The two promises, held to what each release itself printed and stored in tests/stored."""

import json
import shutil

import pytest

import csiloop
from release import surface
from support import ROOT

STORED = ROOT / "tests" / "stored"
RELEASES = [json.loads(path.read_text()) for path in sorted(STORED.glob("release-*.json"))]
SWEEPS = {
    1: {"scheme": ["td-greedy", "analog,clusters=4"], "alpha_fb": "2,4", "frames": 20},
    2: {"scheme": ["nr-etype2", "tree"], "feedback_bits": "64,96", "frames": 10}
    | {"channel": "cdl-c", "array": "1x4x2", "user_antennas": 2, "subcarriers": 24},
}


def accepts_old_calls(old, new):
    """Old parameters keep their place, kind and default, and every new one is optional."""
    positional = [p for p in old if p[1].startswith("POSITIONAL")]
    added = [p for p in new if p not in old]
    return (
        new[: len(positional)] == positional
        and all(p in new for p in old)
        and all(len(p) == 3 or p[1].startswith("VAR") for p in added)
    )


def test_the_comparison_of_signatures_can_fail():
    a, b, optional = (
        ["a", "POSITIONAL_OR_KEYWORD"],
        ["b", "POSITIONAL_OR_KEYWORD"],
        ["c", "KEYWORD_ONLY", "1"],
    )
    assert accepts_old_calls([a, b], [a, b, optional])
    for broken in ([b, a, optional], [a, b], [a, b, [*optional[:2], "2"]]):
        assert not accepts_old_calls([a, b, optional], broken)
    assert not accepts_old_calls([a], [a, b])


def test_every_public_name_takes_the_calls_that_it_took():
    now = surface.callables()
    assert [
        name
        for release in RELEASES
        for name, old in release["callables"].items()
        if name not in now or not accepts_old_calls(old, now[name])
    ] == []


def test_every_flag_key_and_port_is_still_there():
    now = surface.words()
    for release in RELEASES:
        lost = {title: set(old) - set(now[title]) for title, old in release["words"].items()}
        assert {title: words for title, words in lost.items() if words} == {}


def test_its_scenario_file_opens():
    scenario = csiloop.load_scenario(STORED / "scenario-1.toml")
    assert scenario == csiloop.Scenario(
        scheme="td-greedy", alpha_fb=6, snr_db=12.5, channel="sui4", csir="lmmse", frames=2000
    )


@pytest.mark.parametrize("release", [1, 2])
def test_its_result_repeats_the_run(cli, release):
    stored = json.loads((STORED / f"result-{release}.json").read_text())
    again = cli("run", STORED / f"result-{release}.json", "--json")
    del stored["frames_per_s"], stored["version"]
    for key, value in stored.items():
        # Another processor may round the last digits of complex64 differently.
        is_measured = isinstance(value, float) or (value and key.startswith(("user_", "sgcs_")))
        assert again[key] == (pytest.approx(value, rel=1e-4) if is_measured else value), key


@pytest.mark.parametrize("release", SWEEPS)
def test_its_unfinished_sweep_resumes(tmp_path, release):
    folder = STORED / f"sweep-{release}"
    shutil.copytree(folder, tmp_path / "out")
    rows = csiloop.sweep(SWEEPS[release] | {"csir": "perfect"}, tmp_path / "out")
    # The speed differs in every run, so an equal one shows that the point was not run again.
    for index in (0, 3):
        saved = json.loads((folder / "points" / f"{index:05}.json").read_text())
        assert {key: rows[index][key] for key in saved["result"]} == saved["result"]
    assert rows[2]["sum_rate"] > 0


@pytest.mark.parametrize("name", ["run", "stream"])
def test_its_recordings_replay(cli, name):
    folder = STORED / f"recording-1-{name}"
    expected = json.loads((folder / "result.json").read_text())
    assert cli("replay", folder, "--json")["measured_sinr_db"] == pytest.approx(
        expected["measured_sinr_db"], abs=1e-3
    )
