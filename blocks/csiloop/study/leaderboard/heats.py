"""Running several boards at once.

Training and ranking take one core, and are half of a board's time. So boards run side by side.
"""

import contextlib
import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from csiloop.feedback.registry import find_scheme
from csiloop.runtime.children import available_cores
from csiloop.study.leaderboard.boards import Board, Entry
from csiloop.study.leaderboard.racing import Race, Standing
from csiloop.study.sweep.rows import Row
from csiloop.study.sweep.runner import Execution
from csiloop.study.sweep.workers import run_locally


@dataclass(frozen=True)
class Results:
    board: Board
    ceiling: Row
    standings: list[Standing]


@dataclass(frozen=True)
class Heat:
    """One board with its entries, as a worker's job."""

    board: Board
    entries: list[Entry]
    folder: Path
    frames: int | None
    seed: int
    execution: Execution

    def run(self) -> dict[str, Any]:
        reused: list[tuple[int, int]] = []
        execution = dataclasses.replace(self.execution, reused=lambda *pair: reused.append(pair))
        race = Race(self.board, self.folder, self.frames, self.seed, execution)
        standings = [(s.rows, s.given, s.encode_ms) for s in map(race.standing, self.entries)]
        return {"ceiling": race.ceiling, "standings": standings, "reused": reused}

    def results(self, outcome: dict[str, Any]) -> Results:
        for pair in outcome["reused"]:
            self.execution.reused(*pair)
        pairs = zip(self.entries, outcome["standings"], strict=True)
        return Results(self.board, outcome["ceiling"], [Standing(e, *found) for e, found in pairs])


def run_heats(heats: list[Heat], execution: Execution) -> list[Results]:
    workers = execution.workers or available_cores()
    if execution.scheduler or min(workers, len(heats)) == 1:
        return [heat.results(heat.run()) for heat in heats]
    # In a worker, a misspelt scheme would look like a failure at run time.
    for scheme in {entry.scheme for heat in heats for entry in heat.entries}:
        find_scheme(scheme)
    share = Execution(workers=-(-workers // len(heats)))
    jobs = {index: dataclasses.replace(heat, execution=share) for index, heat in enumerate(heats)}
    outcomes = {}
    execution.progress(0, len(jobs))
    with contextlib.closing(run_locally(jobs, workers)) as finished:
        for index, outcome in finished:
            outcomes[index] = outcome
            execution.progress(len(outcomes), len(jobs))
    return [heat.results(outcomes[index]) for index, heat in enumerate(heats)]
