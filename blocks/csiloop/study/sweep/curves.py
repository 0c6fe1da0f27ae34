"""From a sweep's rows to the curves of a plot."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

from csiloop.errors import InputError, unknown
from csiloop.feedback.registry import OVERRUN_NOTE
from csiloop.scenario import is_numeric
from csiloop.study.plots import SUM_RATE, Curve, Panel
from csiloop.study.sweep.plan import SweepPlan
from csiloop.study.sweep.rows import Row, column_of

AXIS_LABELS = {
    "alpha_fb": r"Feedback budget $\alpha_\mathrm{fb}$ (channel uses per antenna)",
    "feedback_bits": "Feedback budget (bits per report)",
    "snr_db": "SNR (dB)",
    "feedback_snr_db": "Feedback SNR (dB)",
    "delay": "Feedback delay (frames)",
    "report_period": "Frames between reports",
    "frame_ms": "Time between frames (ms)",
    "doppler": "Maximum Doppler shift x frame duration",
    "speed_kmh": "Speed (km/h)",
    "carrier_ghz": "Carrier frequency (GHz)",
    "delay_spread_ns": "RMS delay spread (ns)",
    "sample_rate": "Sample rate (Hz)",
    "cyclic_prefix": "Cyclic prefix (samples)",
}
_Y_LABELS = {
    "sum_rate": SUM_RATE,
    "sgcs": "SGCS",
    "nmse_db": "NMSE (dB)",
    "direction_error_db": "Direction error (dB)",
    "sinr_db": "SINR (dB)",
}
_MAX_PANELS = 12
_STROKES = (
    ("sum_rate", "", "solid"),
    ("lower_bound", ", lower bound", "dashed"),
    ("lower_bound_tight", ", tight bound", "dotted"),
)


def curve(
    rows: Sequence[Row], x: str, y: str, label: str, intervals: bool = True, **look: Any
) -> Curve:
    """One column against another. The sum rate brings its intervals."""
    ordered = (
        sorted(rows, key=lambda row: row[x]) if rows and not isinstance(rows[0][x], str) else rows
    )
    half_widths = (
        [row.get("sum_rate_ci95") for row in ordered] if intervals and y == "sum_rate" else None
    )
    return Curve(
        label, [row[x] for row in ordered], [row.get(y) for row in ordered], half_widths, **look
    )


def perfect_csit_curve(rows: Sequence[Row], x: str) -> Curve:
    known = {row[x]: row for row in rows if row.get("perfect_csit_rate") is not None}
    return curve(
        list(known.values()),
        x,
        "perfect_csit_rate",
        "perfect CSIT",
        stroke="reference",
    )


def sweep_panels(
    plan: SweepPlan, rows: Sequence[Row], key: str = "sum_rate"
) -> tuple[list[Panel], str]:
    """Plot `key` against the numeric setting with the most values; the rest make panels."""
    rows = _with_column(rows, key)
    strokes = _STROKES if key == "sum_rate" else ((key, "", "solid"),)
    across = max(
        plan.axes, key=lambda axis: (is_numeric(axis), len(plan.axes[axis])), default="scheme"
    )
    x = column_of(across)
    if across == "scheme":
        labels = itertools.cycle(contender.label for contender in plan.contenders)
        rows = [row | {x: label} for row, label in zip(rows, labels, strict=False)]
    others = {column_of(axis): values for axis, values in plan.axes.items() if axis != across}
    groups = [
        dict(zip(others, values, strict=True)) for values in itertools.product(*others.values())
    ]
    panels = []
    for group in groups[:_MAX_PANELS]:
        chosen = [row for row in rows if group.items() <= row.items()]
        curves = [perfect_csit_curve(chosen, x)] if key == "sum_rate" else []
        for place, contender in enumerate(plan.contenders):
            own = chosen[place :: len(plan.contenders)]
            for y, suffix, stroke in strokes:
                label = contender.label + suffix + _overrun(own) * (not suffix)
                curves.append(curve(own, x, y, label, stroke=stroke, family=repr(contender)))
        title = ", ".join(
            f"{axis} = {str(value).removesuffix('.0')}" for axis, value in group.items()
        )
        panels.append(
            Panel(
                title,
                AXIS_LABELS.get(across, across.replace("_", " ").capitalize()),
                curves,
                _Y_LABELS.get(key, key),
            )
        )
    left_out = f" The first {_MAX_PANELS} of {len(groups)} panels; results.csv has all."
    return panels, "Bars are 95% intervals." * (key == "sum_rate") + left_out * (
        len(groups) > _MAX_PANELS
    )


def _overrun(rows: Sequence[Row]) -> str:
    """A curve is drawn against the budget, so its label must tell if it spent more."""
    over = [row for row in rows if any(OVERRUN_NOTE in note for note in row.get("notes") or ())]
    if not over:
        return ""
    bits = max(row["feedback_bits"] for row in over)
    return f"\n(over budget at {len(over)} of {len(rows)} points: {bits:.0f} bits)"


def _with_column(rows: Sequence[Row], key: str) -> list[Row]:
    """Give the rows their numbers by flat names, such as `sgcs_by_layer.2` for the second."""
    flat = [dict(_numbers("", row)) for row in rows]
    if not any(key in each for each in flat):
        names = dict.fromkeys(name for each in flat for name in each)
        cause = f"got an {unknown('key', key, names)}"
        if any(key in row for row in rows):
            cure = "give --domain time" if key.startswith("measured") else "choose another key"
            cause = f"has no number for {key} at any of them; {cure}"
        raise InputError(f"the points are saved, but --plot {cause}")
    return [row | {key: each.get(key)} for row, each in zip(rows, flat, strict=True)]


def _numbers(prefix: str, value: Any) -> Iterator[tuple[str, float]]:
    if isinstance(value, dict | list):
        for name, each in value.items() if isinstance(value, dict) else enumerate(value, 1):
            yield from _numbers(f"{prefix}.{name}" if prefix else str(name), each)
    elif isinstance(value, int | float):
        yield prefix, value
