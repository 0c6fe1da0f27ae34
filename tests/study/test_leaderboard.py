import csv

import pytest
from matplotlib import image

from csiloop.feedback.registry import _BUILT_IN, find_scheme
from csiloop.study.leaderboard.boards import BOARDS
from support import ROOT, run

PHASE_ONLY = f"{ROOT / 'flowgraphs' / 'custom_scheme.py'}:PhaseOnly"


@pytest.fixture
def board(cli, tmp_path):
    """Run one board with only these of our schemes, and return its output and its two tables."""

    def call(name, kept, *flags):
        skips = [f"--skip={each}" for each in _BUILT_IN if each not in kept]
        printed = cli("leaderboard", "--out", tmp_path, "--board", name, *skips, *flags)
        tables = (tmp_path / f"{each}.csv" for each in ("leaderboard", "points"))
        return printed, *(list(csv.DictReader(path.read_text().splitlines())) for path in tables)

    return call


def test_schemes_are_ranked_by_the_fewest_bits_that_reach_the_target(board, tmp_path):
    ours = ["tree", "kl-greedy", "givens"]
    _, standings, points = board("paper5", ours, "--frames=30", f"--scheme={PHASE_ONLY}")
    assert [row["scheme"] for row in standings] == [*ours, PHASE_ONLY]
    assert [row["given"] for row in standings[1:]] == [
        *("covariance", "its best setting", "not stated")
    ]
    enough = [row for row in points if row["scheme"] == "tree" and float(row["share"]) >= 0.9]
    assert min(int(row["feedback_bits"]) for row in enough) == int(standings[0]["paper5"])
    # 802.11's smallest multiuser report on this grid: 4 tones of 3 angles each of 9 and 7 bits.
    assert min(int(row["feedback_bits"]) for row in points if row["scheme"] == "givens") == 192
    assert image.imread(tmp_path / "leaderboard.png").std() > 0.05


def test_a_point_on_a_board_is_the_run_of_its_scenario(board):
    printed, _, points = board("walking", ["tree"], "--frames=40")
    alone = run(**BOARDS["walking"].settings, scheme="tree", feedback_bits=64, frames=40)
    (point,) = (row for row in points if row["budget_bits"] == "64")
    assert float(point["sum_rate"]) == pytest.approx(alone["sum_rate"], rel=1e-6)
    assert f"{alone['sgcs']:.3f} / {alone['sum_rate']:.1f}" in printed


@pytest.mark.slow
def test_boards_side_by_side_give_what_they_give_in_turn(cli, tmp_path):
    skips = [f"--skip={each}" for each in _BUILT_IN if each != "kl-greedy"]

    def rates(workers):
        folder, flags = tmp_path / workers, ("--board=paper5", "--board=sui4", "--frames=30")
        cli("leaderboard", "--out", folder, "--workers", workers, *flags, *skips)
        points = csv.DictReader((folder / "points.csv").read_text().splitlines())
        return {(row["board"], row["budget_bits"]): float(row["sum_rate"]) for row in points}

    in_turn = rates("1")
    assert {board for board, _ in in_turn} == {"paper5", "sui4"}
    assert rates("2") == pytest.approx(in_turn, rel=1e-6)


@pytest.mark.parametrize("name", sorted(_BUILT_IN.keys() - {"perfect"}))
def test_each_of_our_schemes_says_what_it_is_given(name):
    assert find_scheme(name).given_beforehand != "not stated"


def test_a_misspelt_board_is_refused(cli, tmp_path):
    assert "'cdl_c'" in cli("leaderboard", "--out", tmp_path, "--board=cdl-c", status=2)
