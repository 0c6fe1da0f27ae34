"""Running one board."""

import dataclasses
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from csiloop.digests import short_digest
from csiloop.loop.beams import Tuning
from csiloop.loop.trials import frames_for, on_training_draws, trial_flowgraph
from csiloop.loop.working_out import work_out
from csiloop.scenario import Scenario
from csiloop.study.leaderboard.boards import SNR_DB, Board, Entry
from csiloop.study.sweep.plan import plan_sweep
from csiloop.study.sweep.rows import Row
from csiloop.study.sweep.runner import Execution, run_points
from csiloop.study.training import learned_model
from csiloop.textfiles import write_atomically

TARGET_SHARE = 0.9
#: A scheme goes on to the next of these until it has passed the target.
BUDGETS = ((16, 24, 32, 48, 64, 96, 128, 192), (256, 384, 512), (768, 1024, 1536))
# Between the last budget that misses the target and the first that meets it.
_FINER_STEPS = 8
#: The encoder is timed at the budget nearest to this.
TIMED_BITS = 128


@dataclasses.dataclass(frozen=True)
class Standing:
    """An entry's points on one board, each with its `cost_bits` and its `share` of perfect CSIT."""

    entry: Entry
    rows: list[Row]
    given: str = ""
    encode_ms: float | None = None

    @property
    def least_cost(self) -> int | None:
        costs = [row["cost_bits"] for row in self.rows if row["share"] >= TARGET_SHARE]
        return math.ceil(min(costs) - 1e-6) if costs else None

    @property
    def kinds(self) -> set[str]:
        return {
            "emulated" if row["emulated"] else "analog" if row["feedback_bits"] is None else "bits"
            for row in self.rows
        }


class Race:
    """One board's sweeps, which are kept in `folder` and resume.

    Attributes:
        ceiling: the row of perfect CSIT, without delay, on the same channels.
    """

    def __init__(
        self, board: Board, folder: Path, frames: int | None, seed: int, execution: Execution
    ) -> None:
        self.board, self._folder, self._execution = board, folder, execution
        run = {"snr_db": SNR_DB, "csir": "perfect", "frames": frames or board.frames, "seed": seed}
        self._settings = board.settings | run
        (self.ceiling,) = self._sweep(
            self._settings | {"scheme": "perfect", "delay": 0}, [1], "ceiling"
        )

    def standing(self, entry: Entry) -> Standing:
        settings = self._settings | entry.settings | {"scheme": self._scheme_text(entry)}
        if self.board.payloads:
            rows = self._sweep(settings, self.board.payloads, "coarse")
        else:
            rows = self._to_the_target(settings)
        rows = [row | {"scheme": entry.label, "share": self._share(row)} for row in rows]
        if not rows:
            return Standing(entry, rows)
        timed = min(rows, key=lambda row: abs(row["cost_bits"] - TIMED_BITS))
        return Standing(entry, rows, *_given_and_encode_ms(settings, timed["budget_bits"], entry))

    def _share(self, row: Row) -> float:
        return row["sum_rate"] / self.ceiling["sum_rate"]

    def _scheme_text(self, entry: Entry) -> str:
        if not entry.trained_on:
            return entry.scheme
        elsewhere = self._settings | {"channel": entry.trained_on, "scheme": entry.scheme}
        path = self._folder / f"{entry.scheme}-{entry.trained_on}.npz"
        write_atomically(path, learned_model(Scenario(**elsewhere)).content)
        return f"{entry.scheme},model={path}"

    def _to_the_target(self, settings: dict[str, Any]) -> list[Row]:
        rows: list[Row] = []
        for budgets in BUDGETS:
            rows += self._sweep(settings, budgets, "coarse")
            if passed := [row["cost_bits"] for row in rows if self._share(row) >= TARGET_SHARE]:
                enough = min(passed)
                too_few = max((r["cost_bits"] for r in rows if r["cost_bits"] < enough), default=0)
                between = np.ceil(np.linspace(too_few, enough, _FINER_STEPS + 1)[1:-1]).astype(int)
                return rows + self._sweep(settings, sorted(set(between.tolist()) - {0}), "fine")
        return rows

    def _sweep(self, settings: dict[str, Any], budgets: Sequence[int], stage: str) -> list[Row]:
        """Return a row for each distinct and legal message that these budgets buy."""
        plan = plan_sweep(settings | {"feedback_bits": list(budgets)})
        points = [point for point in plan.points if not point.skipped]
        points = list({point.design: point for point in reversed(points)}.values())
        points.sort(key=lambda point: point.scenario.feedback_bits or 0)
        if not points:
            return []
        # A scheme's name may hold any character, and only the digest need tell two sweeps apart.
        slug = re.sub(r"[^a-z0-9]+", "-", settings["scheme"].split(",")[0].lower())[-30:].strip("-")
        name = f"{slug}-{stage}-{short_digest(repr([settings, budgets]).encode())[:8]}"
        rows = run_points(
            dataclasses.replace(plan, points=points), self._folder / name, self._execution
        )
        bits_per_use = math.log2(1 + 10 ** (SNR_DB / 10))
        return [
            {
                "stage": stage,
                "budget_bits": point.scenario.feedback_bits,
                "cost_bits": row["feedback_bits"]
                or (row["feedback_channel_uses"] or 0) * bits_per_use,
            }
            | row
            for point, row in zip(points, rows, strict=True)
            if row["feedback_details"].get("legal", True)
        ]


def _given_and_encode_ms(settings: dict[str, Any], bits: int, entry: Entry) -> tuple[str, float]:
    """What the scheme knew beforehand, and its encoder's processor time for one report."""
    design = work_out(Scenario(**settings, feedback_bits=bits))
    trial = on_training_draws(design, frames_for(design, 2**15, 4, 32), predictor="none")
    graph = trial_flowgraph(trial, Tuning())
    seconds = graph.run("inline").busy_seconds["encoder"]
    given = design.scheme_class.given_beforehand
    if entry.trained_on:
        given = f"{given} of {entry.trained_on}"
    elif "predictor" in entry.settings:
        given = f"{given}, moving draws"
    return given, 1e3 * seconds / ((graph.frames or 1) * design.scenario.users)
