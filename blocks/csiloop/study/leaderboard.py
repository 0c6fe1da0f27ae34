"""Every scheme's sum rate against its cost, on a fixed set of scenarios."""

import dataclasses
import hashlib
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from csiloop.errors import unknown
from csiloop.feedback.registry import scheme_names
from csiloop.study.plots import Curve, Panel, save_plot
from csiloop.study.sweep.curves import curve
from csiloop.study.sweep.plan import plan_sweep
from csiloop.study.sweep.rows import Row, write_csv
from csiloop.study.sweep.runner import Execution, run_points

SCENARIOS: dict[str, tuple[str, dict[str, Any]]] = {
    "paper5": ("Five taps, 4 antennas", {"channel": "paper5"}),
    "sui4": ("SUI-4, 4 antennas", {"channel": "sui4"}),
    "correlated": (
        "TDL-C, 16 antennas with correlation 0.9",
        {
            "channel": "tdl-c",
            "delay_spread_ns": 300,
            "sample_rate": 1.92e6,
            "normalize_channel": True,
            "antennas": 16,
            "antenna_correlation": 0.9,
        },
    ),
}
BUDGETS = (16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024, 1536)
TARGET_SHARE = 0.9
_SNR_DB = 10
# Between the last budget that misses the target and the first that meets it.
_FINER_STEPS = 8
_CAPTION = (
    "4 users, 64 subcarriers, 10 dB, perfect CSIR, zero forcing, error-free bits. "
    "Dashed: no real bits; a channel use counts as log2(1 + SNR) bits."
)


def entrants(extra: Sequence[str] = (), skip: Sequence[str] = ()) -> list[str]:
    installed = scheme_names()
    for name in skip:
        if name not in installed:
            raise unknown("scheme", name, installed)
    return [name for name in dict.fromkeys([*installed, *extra]) if name not in (*skip, "perfect")]


def make_leaderboard(
    out: Path, schemes: Sequence[str], frames: int, seed: int, execution: Execution
) -> list[Row]:
    """Write the plot, its points and the standings, and return those with the best first."""
    standings: dict[str, Row] = {scheme: {"scheme": scheme} for scheme in schemes}
    points, panels = [], []
    for name, (title, settings) in SCENARIOS.items():
        settings = settings | {"snr_db": _SNR_DB, "csir": "perfect", "frames": frames, "seed": seed}
        track = _Track(out / "sweeps" / name, settings, execution)
        ceiling = track.run("perfect", [1], "ceiling")[0]["sum_rate"]
        span = [min(BUDGETS), max(BUDGETS)]
        curves = [Curve("perfect CSIT", span, [ceiling] * 2, stroke="reference")]
        for scheme in schemes:
            coarse = track.run(scheme, BUDGETS, "coarse")
            rows = coarse + track.refine(scheme, coarse, TARGET_SHARE * ceiling)
            meeting = [row for row in rows if row["sum_rate"] >= TARGET_SHARE * ceiling]
            standings[scheme][name] = min(
                (math.ceil(row["cost_bits"] - 1e-6) for row in meeting), default=None
            )
            standings[scheme]["message"] = _kind(rows, standings[scheme].get("message"))
            stroke = "solid" if "bits" in _kind(rows) else "dashed"
            curves.append(
                curve(
                    coarse,
                    "cost_bits",
                    "sum_rate",
                    scheme.rpartition("/")[2],
                    stroke=stroke,
                    family=scheme,
                    intervals=False,
                )
            )
            points += [{"board": name, "share": row["sum_rate"] / ceiling} | row for row in rows]
        ticks = [16, 32, 64, 128, 256, 512, 1024]
        options = {"xscale": "log", "xticks": ticks, "xticklabels": ticks}
        panels.append(
            Panel(title, "Feedback cost (bits per user and frame)", curves, options=options)
        )
    ranked = sorted(
        standings.values(), key=lambda row: [row[name] or math.inf for name in SCENARIOS]
    )
    save_plot(out / "leaderboard", panels, _CAPTION)
    write_csv(
        out / "leaderboard.csv",
        [{key: row[key] for key in ("scheme", *SCENARIOS, "message")} for row in ranked],
    )
    write_csv(out / "points.csv", points)
    return ranked


def _kind(rows: list[Row], earlier: str | None = None) -> str:
    kinds = {
        "emulated" if row["emulated"] else "analog" if row["feedback_bits"] is None else "bits"
        for row in rows
    }
    return " or ".join(sorted(kinds | set(earlier.split(" or ") if earlier else ())))


@dataclasses.dataclass(frozen=True)
class _Track:
    """One scenario's sweeps."""

    folder: Path
    settings: dict[str, Any]
    execution: Execution

    def run(self, scheme: str, budgets: Sequence[int], stage: str) -> list[Row]:
        """Return a row for each distinct message that these budgets buy."""
        plan = plan_sweep(self.settings | {"scheme": scheme, "feedback_bits": list(budgets)})
        distinct = {point.design: point for point in reversed(plan.points) if not point.skipped}
        if not distinct:
            return []
        plan = dataclasses.replace(plan, points=list(distinct.values())[::-1])
        # A scheme's name may hold any character, and only the hash need tell two apart.
        slug = re.sub(r"[^a-z0-9]+", "-", scheme.lower())[-30:].strip("-")
        name = f"{slug}-{hashlib.sha256(scheme.encode()).hexdigest()[:8]}"
        rows = run_points(plan, self.folder / f"{name}-{stage}", self.execution)
        bits_per_use = math.log2(1 + 10 ** (_SNR_DB / 10))
        return [
            {
                "cost_bits": row["feedback_bits"]
                or (row["feedback_channel_uses"] or 0) * bits_per_use
            }
            | row
            for row in rows
        ]

    def refine(self, scheme: str, rows: list[Row], target: float) -> list[Row]:
        enough = min((row["cost_bits"] for row in rows if row["sum_rate"] >= target), default=0)
        if not enough:
            return []
        too_few = max((row["cost_bits"] for row in rows if row["cost_bits"] < enough), default=0)
        budgets = np.ceil(np.linspace(too_few, enough, _FINER_STEPS + 1)[1:-1]).astype(int)
        return self.run(scheme, sorted(set(budgets.tolist())), "fine")
