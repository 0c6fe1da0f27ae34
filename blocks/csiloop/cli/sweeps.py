"""`csiloop sweep`, and the commands that run fixed sweeps."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from csiloop.cli import options
from csiloop.cli.output import (
    output_to_stderr,
    print_json,
    print_table,
    print_warnings,
    with_interval,
)
from csiloop.cli.progress import progress_bar
from csiloop.usercode import STOCK
from csiloop.version import __version__

if TYPE_CHECKING:
    from csiloop.study.sweep.runner import Execution


def execution_options(function: Callable[..., Any]) -> Callable[..., Any]:
    out = click.option(
        "--out",
        required=True,
        type=click.Path(path_type=Path),
        metavar="DIR",
        help="Where results go. The same command resumes there.",
    )
    workers = click.option(
        "--workers", type=int, metavar="N", help="Local processes. [default: all cores]"
    )
    scheduler = click.option(
        "--scheduler", metavar="ADDRESS", help="Run on this Dask cluster instead."
    )
    return out(workers(scheduler(options.insecure_option(options.timeout_option(function)))))


def size_options(frames: int | None) -> Callable[..., Any]:
    length = click.option(
        "--frames",
        type=int,
        default=frames,
        show_default=bool(frames) or "each board's own",
        help="For each point.",
    )
    seed = click.option("--seed", type=int, default=0, show_default=True, help="Of all randomness.")
    return lambda function: length(seed(function))


@contextlib.contextmanager
def executing(flags: dict[str, Any], unit: str = "point") -> Iterator["Execution"]:
    from csiloop.study.sweep.runner import Execution, report_reuse

    # A command may run many sweeps, and reports on them together.
    counts = [(0, 0)]
    try:
        with progress_bar(unit) as progress, output_to_stderr():
            yield Execution(**flags, progress=progress, reused=lambda *pair: counts.append(pair))
    except KeyboardInterrupt:
        click.echo("csiloop: finished points are saved; the same command resumes", err=True)
        raise
    finally:
        report_reuse(*map(sum, zip(*counts, strict=True)))


@click.command(
    cls=options.ScenarioCommand,
    repeatable=("scheme", "channel"),
    defaults={"domain": "frequency, where it is equivalent", "mode": "inline"},
)
@execution_options
@click.option(
    "--target-ci",
    type=float,
    metavar="BITS",
    help="Run each point until the half-width of its interval is this small.",
)
@click.option(
    "--plot",
    default="sum_rate",
    show_default=True,
    metavar="KEY",
    help="The result key to plot, such as sgcs, or sgcs_by_layer.2 for an item of one.",
)
@options.json_option
def sweep(
    settings: dict[str, Any],
    out: Path,
    target_ci: float | None,
    plot: str,
    as_json: bool,
    **flags: Any,
) -> None:
    """Compare schemes over lists (2,4,8) or inclusive ranges (2:12:2) of settings.

    Repeat --scheme or --channel for several. Settings that take words take lists too. Swaps of
    one block are compared, with BLOCK=stock for ours. Writes results.csv and a plot.

    \b
      csiloop sweep --scheme analog --scheme td-greedy --alpha-fb 2:12:2 --csir perfect --out study
    """
    from csiloop.study.sweep.plan import plan_sweep
    from csiloop.study.sweep.rows import column_of
    from csiloop.study.sweep.runner import run_and_plot

    with executing(flags) as execution:
        plan = plan_sweep(settings, target_ci)
        rows = run_and_plot(plan, out, execution, plot)
    print_warnings(dict.fromkeys(warning for row in rows for warning in row["warnings"] or ()))
    if as_json:
        print_json({"rows": rows, "version": __version__})
        return
    swept = ["swap"] * plan.has_swaps + [column_of(key) for key in plan.axes]
    header = [
        "scheme",
        *swept,
        "sum rate",
        "minus first scheme",
        "lower bound",
        "SGCS",
        "bits",
        "frames",
    ]
    print_table([header, *(_table_row(row, swept) for row in rows)])
    notes = [f"{row['scheme']} skipped: {row['skipped']}" for row in rows if row["skipped"]]
    for note in dict.fromkeys([*notes, *(note for row in rows for note in row["notes"] or ())]):
        click.echo(f"note: {note}")
    click.echo(
        f"Rates are in bit/s/Hz, with 95% intervals. Wrote results.csv and plot.png in {out}."
    )


def _cell(value: Any) -> str:
    if isinstance(value, list):
        return " ".join(value) or STOCK
    return f"{value:g}" if isinstance(value, float) else str(value)


def _table_row(row: dict[str, Any], swept: list[str]) -> list[str]:
    return [
        row["scheme"],
        *(_cell(row[key]) for key in swept),
        "skipped" if row["skipped"] else with_interval(row["sum_rate"], row["sum_rate_ci95"]),
        with_interval(row["difference"], row["difference_ci95"], sign="+"),
        with_interval(row["lower_bound"], None),
        with_interval(row.get("sgcs"), None),
        _cell(round(row["feedback_bits"] or 0, 1) or "-"),
        str(row["frames"] or "-"),
    ]


@click.command()
@execution_options
@size_options(frames=20000)
def figures(out: Path, frames: int, seed: int, **flags: Any) -> None:
    """Reproduce the paper's five figures, and plot the sum rate against SNR."""
    from csiloop.study.figures import make_figures

    with executing(flags) as execution:
        written = list(make_figures(out, frames, seed, execution))
    click.echo(
        f"Wrote {', '.join(path.stem for path in written)} in {out}, each as PNG, PDF and CSV."
    )


COMMANDS = (sweep, figures)
