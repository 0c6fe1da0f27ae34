"""The paper's five figures, and the sum rate against SNR."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from csiloop.study.plots import Curve, Panel, save_plot
from csiloop.study.sweep.curves import AXIS_LABELS, curve, perfect_csit_curve
from csiloop.study.sweep.plan import plan_sweep
from csiloop.study.sweep.rows import Row, write_csv
from csiloop.study.sweep.runner import Execution, run_points

_ALPHA = "\N{GREEK SMALL LETTER ALPHA}"
_RVQ = "rvq,budget=paper"
_BLIND = ",assume=independent-taps"
_NAMES = {
    "analog": "Analog",
    "rvq": "RVQ",
    _RVQ: "RVQ",
    "td-limit": "Time domain, limit",
    "td-rwf": "Time domain, RWF",
    "td-greedy": "Time domain, greedy",
    "kl-limit": "K-L, limit",
    "kl-rwf": "K-L, RWF",
    "kl-greedy": "K-L, greedy",
}
_FAMILIES = ["td-limit", "analog", _RVQ]
_QUANTISERS = ["td-limit", "td-rwf", "td-greedy"]
_EIGENBASIS = ["kl-limit", "kl-rwf", "kl-greedy"]
_MASKED = ["td-limit", "analog", "td-greedy"]
_SYSTEM = "4 antennas, 4 users, 64 subcarriers, perfect CSIR. Simulated: the upper bound of eq. 6."
_RVQ_NOTE = f"\nAs in the paper, RVQ gets {_ALPHA} (M - 1) channel uses, the others {_ALPHA} M."
_COLUMNS = ("sum_rate", "sum_rate_ci95", "lower_bound", "lower_bound_tight", "perfect_csit_rate")
_COSTS = ("feedback_bits", "feedback_channel_uses", "emulated", "frames", "skipped")


def make_figures(out: Path, frames: int, seed: int, execution: Execution) -> Iterator[Path]:
    """Write each figure as PNG, PDF and CSV, and yield its PNG. The sweeps are kept and resume."""

    def swept(name: str, **settings: Any) -> list[Row]:
        plan = plan_sweep(settings | {"csir": "perfect", "frames": frames, "seed": seed})
        return run_points(plan, out / "sweeps" / name, execution)

    def figure(
        name: str, title: str, x: str, drawn: list[tuple[list[Row], list[Curve]]], note: str = ""
    ) -> Path:
        rows = [row for own, _ in drawn for row in own]
        curves = [perfect_csit_curve(rows, x), *(each for _, own in drawn for each in own)]
        save_plot(out / name, [Panel(title, AXIS_LABELS[x], curves)], _SYSTEM + note)
        settings = [key for key in ("scheme", "alpha_fb", "snr_db") if key in rows[0]]
        write_csv(
            out / f"{name}.csv",
            [{key: row[key] for key in (*settings, *_COLUMNS, *_COSTS)} for row in rows],
        )
        return out / f"{name}.png"

    taps = swept("paper5", scheme=[*_QUANTISERS, "analog", _RVQ], alpha_fb="1:12")
    title = "five independent taps, 10 dB"
    yield figure(
        "fig1",
        f"Fig. 1: three kinds of feedback, {title}",
        "alpha_fb",
        [_with_bounds(taps, s) for s in _FAMILIES],
        _RVQ_NOTE,
    )
    yield figure(
        "fig2",
        f"Fig. 2: scalar quantisers, {title}",
        "alpha_fb",
        [_with_bounds(taps, s) for s in _QUANTISERS],
    )

    schemes = [*_QUANTISERS, *_EIGENBASIS, "analog", _RVQ, *(scheme + _BLIND for scheme in _MASKED)]
    paths = swept("sui4", scheme=schemes, alpha_fb="1:12", channel="sui4")
    yield figure(
        "fig3",
        "Fig. 3: three kinds of feedback, SUI-4, 10 dB",
        "alpha_fb",
        [_with_bounds(paths, s) for s in _FAMILIES],
        _RVQ_NOTE,
    )
    drawn = [_with_bounds(paths, scheme) for scheme in _QUANTISERS]
    drawn += [
        _simulated(paths, kl, f"{_NAMES[kl]}: simulated", "rings", td)
        for kl, td in zip(_EIGENBASIS, _QUANTISERS, strict=True)
    ]
    yield figure(
        "fig4",
        "Fig. 4: paths against eigenbasis, SUI-4, 10 dB",
        "alpha_fb",
        drawn,
        "\nOn SUI-4 the two bases coincide, and so do their bounds.",
    )
    drawn = [
        _simulated(paths, scheme + option, f"{_NAMES[scheme]}: {state}", stroke, scheme)
        for scheme in _MASKED
        for option, state, stroke in (("", "known", "solid"), (_BLIND, "unknown", "dashed"))
    ]
    yield figure("fig5", "Fig. 5: masking matrix known or unknown, SUI-4, 10 dB", "alpha_fb", drawn)

    schemes = ["td-limit", "analog", "rvq", "td-greedy"]
    by_snr = swept("snr", scheme=schemes, alpha_fb=[4, 8], snr_db="0:40:5")
    drawn = [
        _simulated(
            [row for row in by_snr if row["alpha_fb"] == alpha],
            scheme,
            f"{_NAMES[scheme]}: {_ALPHA} = {alpha}",
            stroke,
            scheme,
            "snr_db",
        )
        for scheme in schemes
        for alpha, stroke in ((8, "solid"), (4, "dashed"))
    ]
    note = "\nA curve parallel to perfect CSIT keeps the full multiplexing gain."
    yield figure("snr", "Sum rate against SNR, five independent taps", "snr_db", drawn, note)


def _simulated(
    rows: list[Row], scheme: str, label: str, stroke: str, family: str, x: str = "alpha_fb"
) -> tuple[list[Row], list[Curve]]:
    own = [row for row in rows if row["scheme"] == scheme]
    return own, [curve(own, x, "sum_rate", label, stroke=stroke, family=family)]


def _with_bounds(rows: list[Row], scheme: str) -> tuple[list[Row], list[Curve]]:
    name = _NAMES[scheme]
    own, curves = _simulated(rows, scheme, f"{name}: simulated", "solid", scheme)
    for key, kind, stroke in (
        ("lower_bound", "lower", "dashed"),
        ("lower_bound_tight", "tight", "dotted"),
    ):
        curves.append(
            curve(own, "alpha_fb", key, f"{name}: {kind} bound", stroke=stroke, family=scheme)
        )
    return own, curves
