"""Running a sweep, or what is left of one."""

import contextlib
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from csiloop.errors import InputError
from csiloop.runtime.children import available_cores
from csiloop.study.plots import save_plot
from csiloop.study.sweep import workers as pools
from csiloop.study.sweep.curves import sweep_panels
from csiloop.study.sweep.folder import opened
from csiloop.study.sweep.identity import identities
from csiloop.study.sweep.job import Job
from csiloop.study.sweep.plan import SweepPlan, plan_sweep
from csiloop.study.sweep.rows import Row, sweep_rows, write_csv

_log = logging.getLogger("csiloop")


def report_reuse(kept: int, replaced: int) -> None:
    if kept:
        _log.warning("reused %d point(s) that the folder held", kept)
    if replaced:
        _log.warning(
            "%d stored point(s) were out of date, because code or a file that they use has "
            "changed; they are set aside in points/ and run again",
            replaced,
        )


@dataclass(frozen=True)
class Execution:
    """Where points run, which never changes their numbers.

    Attributes:
        progress: called with the points done and the points in all.
        reused: called with the stored points that still hold, and with those that do not.
    """

    workers: int | None = None
    scheduler: str | None = None
    insecure: bool = False
    timeout: float = 60.0
    progress: Callable[[int, int], None] = lambda done, total: None
    reused: Callable[[int, int], None] = report_reuse

    def __post_init__(self) -> None:
        if self.workers is not None and (self.scheduler or not 1 <= self.workers <= 1024):
            raise InputError(
                "--workers takes 1 to 1024 local processes, and does not go with --scheduler"
            )
        if self.scheduler:
            pools.check_cluster(self.scheduler, self.insecure)

    def run(self, jobs: dict[int, Job]) -> pools.Finished:
        if jobs and self.scheduler:
            return pools.run_on_cluster(jobs, self.scheduler, self.timeout)
        return pools.run_locally(jobs, self.workers or available_cores())


def run_points(plan: SweepPlan, out: Path, execution: Execution) -> list[Row]:
    """Run the points that `out` does not hold yet, and write results.csv once all are there."""
    runnable = {index: point for index, point in enumerate(plan.points) if not point.skipped}
    points = identities([point.scenario for point in plan.points])
    with opened(out, points, plan.target_ci) as folder:
        stored = {index: found for index in runnable if (found := folder.load(index))}
        outcomes = {i: found for i, found in stored.items() if runnable[i].still_gives(found)}
        for index in stored.keys() - outcomes.keys():
            folder.set_aside(index)
        execution.reused(len(outcomes), len(stored) - len(outcomes))
        jobs = {
            i: Job.of(point, plan.target_ci) for i, point in runnable.items() if i not in outcomes
        }
        execution.progress(len(outcomes), len(runnable))
        with contextlib.closing(execution.run(jobs)) as finished:
            for index, outcome in finished:
                folder.save(index, outcome)
                outcomes[index] = outcome
                execution.progress(len(outcomes), len(runnable))
        rows = sweep_rows(plan, outcomes)
        write_csv(out / "results.csv", rows)
    return rows


def run_and_plot(plan: SweepPlan, out: Path, execution: Execution, key: str) -> list[Row]:
    if all(point.skipped for point in plan.points):
        raise InputError(f"no point of the sweep can run: {plan.points[-1].skipped}")
    rows = run_points(plan, out, execution)
    save_plot(out / "plot", *sweep_panels(plan, rows, key))
    return rows


def sweep(
    settings: Mapping[str, Any],
    out: str | Path,
    *,
    target_ci: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    insecure: bool = False,
    plot: str = "sum_rate",
) -> list[dict[str, Any]]:
    """Do what `csiloop sweep` does, and return the rows of results.csv.

    Args:
        settings: those of a `Scenario`, with a list for the schemes and for each that is swept.
        plot: the result key that the plot shows.
    """
    execution = Execution(workers, scheduler, insecure)
    return run_and_plot(plan_sweep(settings, target_ci), Path(out), execution, plot)
