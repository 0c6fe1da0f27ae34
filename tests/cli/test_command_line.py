import re
import sys

import pytest

import csiloop
from csiloop.feedback.registry import _BUILT_IN
from support import ROOT

# Other programs are written against these, so none may ever go.
RESULT_KEYS = """sum_rate sum_rate_ci95 perfect_csit_rate lower_bound lower_bound_tight sinr_db
measured_sinr_db nmse_db direction_error_db feedback_bits feedback_channel_uses emulated frames
frames_per_s scenario version user_rates user_measured_sinr_db evm_percent bit_error_rate
feedback_bit_error_rate feedback_block_error_rate feedback_power_db feedback_details
lower_bound_perfect_csir channel_power_db channel_gain_db doppler partial notes warnings
feedback_bits_max sgcs sgcs_by_layer filled_settings scheme_figures perfect_csit_simulated
csinet_nmse_db"""
QUICK = ("--frames=20", "--mode=inline")


def test_the_result_has_the_contract_s_keys_and_each_is_documented(cli):
    result, manual = cli("run", *QUICK, "--json"), (ROOT / "docs" / "results.md").read_text()
    assert result.keys() == set(RESULT_KEYS.split())
    assert [key for key in result | cli("bounds", "--json") if f"`{key}`" not in manual] == []
    manual = (ROOT / "docs" / "command-line.md").read_text()
    assert [
        key for key in csiloop.Scenario.model_fields if f"--{key.replace('_', '-')}" not in manual
    ] == []


def test_the_summary_shows_the_rate_beside_perfect_csit_and_the_bound(cli):
    text = cli("run", *QUICK, "--profile")
    assert (
        re.search(r"sum rate +\d\.\d{3} \+- 0\.\d{3}", text) and "6.047" in text and "4.561" in text
    )
    assert sum(float(share) for share in re.findall(r"([\d.]+)% +\d", text)) == pytest.approx(
        100, abs=1
    )


def test_what_a_scheme_prints_stays_out_of_the_json(cli, tmp_path):
    source = (ROOT / "flowgraphs" / "custom_scheme.py").read_text()
    (tmp_path / "loud.py").write_text(
        source.replace("        phases =", "        print('hello')\n        phases =")
        + "print('loaded')\n"
    )
    assert cli("run", *QUICK, f"--scheme={tmp_path}/loud.py:PhaseOnly", "--json")["frames"] == 20


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--scheme td-gredy", "did you mean 'td-greedy'"),
        ("--scheme analog,cluster=4", "did you mean 'clusters'"),
        ("--scheme analog,clusters=5", "5 clusters do not divide 64"),
        ("--scheme analog,clusters=0", "greater than 0"),
        ("--scheme analog,clusters=16", "raise --alpha-fb to 16"),
        ("--scheme analog,rvq", "repeat --scheme"),
        ("--scheme missing.py:Mine", "cannot read the scheme file"),
        (f"--scheme {ROOT}/flowgraphs/custom_scheme.py", "name the class too"),
        ("--scheme rvq --doppler 0.1 --predictor wiener", "drops the phase"),
        ("--predictor wiener", "give --doppler"),
        ("--channel sui7", "did you mean"),
        ("--csir lmse", "did you mean 'lmmse'"),
        ("--snr-bd 3", "--snr-db"),
        ("--snr-db nan", "finite"),
        ("--snr-db 0,10", "lists are for csiloop sweep"),
        ("--antennas 2.5", "valid integer"),
        ("--frames 0", "--frames 0"),
        ("--alpha-fb 4 --feedback-bits 9", "give only one"),
        ("--tap-powers 0,0", "no power"),
        ("--tap-powers 1,-1", "--tap-powers"),
        ("--path-delays-us 0,1", "go together"),
        ("--path-delays-us 0,1 --path-powers 1", "give one each"),
        ("--subcarriers 4", "5 taps long"),
        ("--cyclic-prefix 65", "longer than the FFT"),
        ("--occupied-subcarriers 65", "exceeds"),
        ("--user-gains-db 0,1", "2 values for 4 users"),
        ("--delay-spread-ns 30", "TDL and CDL models alone"),
        ("--link-rate 1/2", "needs --link coded"),
        ("--subcarriers 1000000000", r"limit of 65536 and would need about [\d,.]+ GiB"),
        ("--antennas 1024 --users 1024 --subcarriers 65536", "GiB of memory, and the machine has"),
        ("--address tcp://0.0.0.0:5000 --mode processes", "--insecure"),
        ("--address nowhere", "is no address"),
        ("--keys nowhere", "csiloop keys"),
        ("--part base", "unknown part"),
        ("nowhere.toml", "cannot read nowhere.toml"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(cli, flags, cause):
    error = cli("run", *flags.split(), status=2)
    assert re.search(cause, error) and error.count("\n") == 1


def test_list_and_graph(cli):
    listing = cli("list")
    assert all(
        name in listing for name in [*_BUILT_IN, "clusters=auto", "tdl-e", *csiloop.blocks.__all__]
    )
    assert '"reconstructor" -> "precoder" [label="csit [4, 4, 64]"]' in cli("graph", "--format=dot")
    assert re.search(r'^flowchart LR\n(.*\n)*.*b\d+\["delay"\]', cli("graph", "--delay=2"))


def test_help_loads_no_numerical_library(start):
    code = "import sys, csiloop.cli; sys.exit(len({'numpy', 'numba', 'zmq'} & set(sys.modules)))"
    assert start(sys.executable, "-c", code).finish().returncode == 0
