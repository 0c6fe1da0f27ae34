import csv
import json
import shutil

import numpy as np
import pytest
from matplotlib import image

import csiloop
from csiloop import InputError
from csiloop.feedback.schemes.perfect import Perfect
from csiloop.study.sweep.curves import sweep_panels
from csiloop.study.sweep.plan import plan_sweep
from support import ROOT, probed, run

CUSTOM = ROOT / "flowgraphs" / "custom_scheme.py"
SMALL = {
    "scheme": ["td-greedy", "analog,clusters=4"],
    "alpha_fb": "2,4",
    "csir": "perfect",
    "frames": 200,
}


def table(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def numbers(rows):
    return [row | {"frames_per_s": None} for row in rows]


def test_a_sweep_has_run_s_numbers_and_paired_differences(tmp_path):
    rows = csiloop.sweep(SMALL, tmp_path, workers=2)
    alone = run(scheme="analog,clusters=4", alpha_fb=4, frames=200)
    assert numbers([{key: rows[3][key] for key in alone}]) == numbers([alone])
    rates = [
        probed(["meter"], scheme=scheme, alpha_fb=4, frames=200)[0].sum(axis=1)
        for scheme in SMALL["scheme"]
    ]
    paired = rates[1] - rates[0]
    # 1.972 is Student's quantile for 199 degrees of freedom.
    assert (rows[3]["difference"], rows[3]["difference_ci95"]) == pytest.approx(
        (paired.mean(), 1.972 * paired.std(ddof=1) / 200**0.5), rel=1e-3
    )
    written = table(tmp_path / "results.csv")
    assert alone.keys() <= written[0].keys() and float(written[3]["sum_rate"]) == alone["sum_rate"]
    assert (written[1]["sum_rate"], "needs 16 channel uses" in written[1]["skipped"]) == ("", True)
    assert image.imread(tmp_path / "plot.png").std() > 0.05
    assert numbers(csiloop.sweep(SMALL, tmp_path / "one", workers=1)) == numbers(rows)


def test_lists_ranges_and_words_make_the_points():
    plan = plan_sweep(
        {"snr_db": "-10:0:5,20", "antennas": [2, 3], "precoder": "zf,mrt", "tap_powers": "1,0.5"}
    )
    assert plan.axes == {"snr_db": [-10, -5, 0, 20], "antennas": [2, 3], "precoder": ["zf", "mrt"]}
    assert len(plan.points) == 16
    domains = [point.scenario.domain for point in plan_sweep({"cyclic_prefix": "2,4"}).points]
    assert domains == ["time", "frequency"]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"snr_db": "5:0:1"}, "no usable range"),
        ({"seed": "0:10000:1"}, "over 10,000 points"),
        ({"snr_db": "0:5:0"}, "no usable range"),
        ({"snr_db": "1,1.0"}, "a value twice"),
        ({"snr_db": "0:199", "seed": "0:199"}, "40,000 points"),
        ({"antennas": "2,0"}, "--antennas 0"),
        ({"scheme": "givens", "alpha_fb": "1,2"}, "no point of the sweep can run"),
    ],
)
def test_a_bad_sweep_is_refused_before_anything_is_written(tmp_path, settings, cause):
    with pytest.raises(InputError, match=cause):
        csiloop.sweep(settings, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_target_ci_runs_each_point_as_far_as_it_needs(tmp_path):
    rows = csiloop.sweep(SMALL | {"alpha_fb": 4, "snr_db": "0,20"}, tmp_path, target_ci=0.03)
    assert (
        all(row["sum_rate_ci95"] <= 0.03 for row in rows)
        and rows[0]["frames"] < 1000 < rows[2]["frames"]
    )
    assert csiloop.run(csiloop.Scenario(**rows[2]["scenario"]))["sum_rate"] == rows[2]["sum_rate"]


def test_an_added_value_or_scheme_runs_only_the_new_points(tmp_path):
    first = csiloop.sweep(SMALL, tmp_path / "out")
    more = SMALL | {"scheme": ["kl-greedy", *SMALL["scheme"]], "alpha_fb": "1,2,4"}
    rows = csiloop.sweep(more, tmp_path / "out")
    # The speed differs in every run, so an equal one shows that the point was not run again.
    speeds = [row["frames_per_s"] for row in rows]
    assert [speeds[index] for index in (4, 5, 7, 8)] == [row["frames_per_s"] for row in first]
    assert numbers(rows) == numbers(csiloop.sweep(more, tmp_path / "afresh"))
    assert [row["frames_per_s"] for row in csiloop.sweep(more, tmp_path / "out")] == speeds


def test_another_sweep_s_folder_is_refused_and_left_alone(tmp_path):
    scheme = shutil.copy(CUSTOM, tmp_path / "mine.py")
    settings, out = SMALL | {"scheme": f"{scheme}:PhaseOnly"}, tmp_path / "out"
    csiloop.sweep(settings, out)
    before = {path: path.read_bytes() for path in out.rglob("*") if path.is_file()}
    for change, options in (({"seed": 1}, {}), ({"alpha_fb": "2,6"}, {}), ({}, {"target_ci": 1})):
        with pytest.raises(
            InputError, match=f"different sweep .its {next(iter(change | options))} differs"
        ):
            csiloop.sweep(settings | change, out, **options)
    scheme.write_text(scheme.read_text().replace("np.round", "np.floor"))
    with pytest.raises(InputError, match="its scheme differs"):
        csiloop.sweep(settings, out)
    assert before == {path: path.read_bytes() for path in out.rglob("*") if path.is_file()}
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(InputError, match="is not from a sweep"):
        csiloop.sweep(SMALL, tmp_path)


def test_a_user_s_text_stays_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(CUSTOM, name := "=SUM(A1)$\\frac{$.py")
    csiloop.sweep(SMALL | {"scheme": f"{name}:PhaseOnly", "frames": 5}, "out")
    assert table(tmp_path / "out" / "results.csv")[0]["scheme"] == f"'{name}:PhaseOnly"


@pytest.mark.slow
def test_figures_come_with_their_data(cli, tmp_path):
    cli("figures", "--out", tmp_path, "--frames", 100)
    for name in ("fig1", "fig2", "fig3", "fig4", "fig5", "snr"):
        assert (tmp_path / f"{name}.pdf").read_bytes().startswith(b"%PDF")
        assert image.imread(tmp_path / f"{name}.png").std() > 0.05
    rows = {(row["scheme"], float(row["alpha_fb"])): row for row in table(tmp_path / "fig1.csv")}
    assert float(rows["td-limit", 4]["lower_bound"]) == pytest.approx(2.93621, abs=1e-3)
    # Footnote 2 of the paper: RVQ has alpha_fb (M - 1) channel uses.
    assert (
        max(
            int(row["feedback_bits"]) / (3 * a * np.log2(11))
            for (s, a), row in rows.items()
            if "rvq" in s
        )
        <= 1
    )


def test_an_edited_class_is_noticed_even_if_its_first_frames_are_the_same(tmp_path, register):
    def rate(first_lost):
        class Late(Perfect):
            def reconstruct(self, message, random):
                frames = random.first_frame + np.arange(len(message))
                return message * (frames < first_lost)[:, None, None, None]

        return csiloop.sweep({"scheme": register(Late), "frames": 20}, tmp_path)[0]["sum_rate"]

    assert rate(20) > rate(10) + 1


def test_release_1_s_points_run_again_where_its_results_were_corrected(tmp_path):
    settings = {"precoder": "zf,rzf", "frames": 5}
    csiloop.sweep(settings, tmp_path)
    for path in tmp_path.glob("points/*"):
        outcome = json.loads(path.read_text())
        outcome["result"]["version"] = "0.1.0"
        path.write_text(json.dumps({key: outcome[key] for key in ("result", "bins")}))
    rows = csiloop.sweep(settings, tmp_path)
    assert [row["version"] for row in rows] == ["0.1.0", csiloop.__version__]


def test_a_curve_that_spends_more_than_its_budget_says_so(tmp_path):
    schemes = ["givens,phi_bits=9,psi_bits=7,group=16", "td-greedy"]
    settings = {"scheme": schemes, "feedback_bits": [64, 200], "frames": 5}
    ((panel,), _) = sweep_panels(plan_sweep(settings), csiloop.sweep(settings, tmp_path), "sgcs")
    # 4 tones of 3 angles each of 9 and 7 bits.
    assert panel.curves[0].label.endswith("(over budget at 1 of 2 points: 192 bits)")
    assert panel.curves[1].label == "td-greedy"


def test_any_result_key_can_be_plotted(cli, tmp_path):
    settings = {"user_antennas": 2, "rank": 2, "users": 2, "alpha_fb": [4, 8], "frames": 5}
    rows = csiloop.sweep(settings, tmp_path, plot="sgcs")
    for key, expected in [
        ("sgcs_by_layer.2", [row["sgcs_by_layer"][1] for row in rows]),
        ("feedback_bits", [row["feedback_bits"] for row in rows]),
    ]:
        ((panel,), _) = sweep_panels(plan_sweep(settings), rows, key)
        assert [(list(each.x), each.y) for each in panel.curves] == [([4, 8], expected)]
    with pytest.raises(InputError, match="points are saved.*did you mean 'sgcs'"):
        csiloop.sweep(settings, tmp_path, plot="sgc")
    with pytest.raises(csiloop.InputError, match="give --domain time"):
        csiloop.sweep(settings, tmp_path, plot="measured_sinr_db")
