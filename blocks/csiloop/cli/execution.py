"""Running a flowgraph for a command: progress, the partial result on Ctrl-C, and the profile."""

import contextlib
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import click

from csiloop.cli.output import output_to_stderr, print_result, print_table, print_warnings
from csiloop.cli.progress import progress_bar
from csiloop.errors import RunError
from csiloop.loop.system import System
from csiloop.runtime.graph import Flowgraph
from csiloop.runtime.launch import Interrupted, Report, Watcher
from csiloop.runtime.status import Status


def execute(
    start: Callable[[Watcher], Report],
    summarize: Callable[[Report], dict[str, Any]],
    total_frames: int | None,
    as_json: bool,
    profile: bool = False,
    warned: Sequence[str] = (),
    also_watch: Watcher = lambda status: None,
) -> None:
    """Call `start(watcher)` and print its result. Ctrl-C prints what there is, and goes on up.

    So does a stream that had to stop.

    Args:
        warned: warnings to print before the start. Any others follow the run.
    """
    print_warnings(warned)
    try:
        with progress_bar("frame") as advance, output_to_stderr():

            def watch(status: Status) -> None:
                advance(min(status.frames(name) for name in status.names), total_frames)
                also_watch(status)

            report = start(watch)
    except Interrupted as interruption:
        report = interruption.report
    result = summarize(report)
    print_warnings(each for each in result.get("warnings", ()) if each not in warned)
    total = sum(report.busy_seconds.values()) or 1.0
    shares = {
        name: seconds / total
        for name, seconds in sorted(report.busy_seconds.items(), key=lambda item: -item[1])
    }
    print_result(result | {"profile": shares} if profile else result, as_json)
    if profile and not as_json:
        per_frame = 1e6 * total / max(result["frames"], 1)
        rows = [
            (name, f"{share:.1%}", f"{share * per_frame:.1f}") for name, share in shares.items()
        ]
        click.echo()
        print_table([("block", "share", "us/frame"), *rows])
    if report.partial:
        raise KeyboardInterrupt
    if result.get("stopped"):
        raise RunError(result["stopped"])


@contextlib.contextmanager
def live_view(graph: Flowgraph, system: System, wanted: bool, port: int) -> Iterator[Watcher]:
    """Serve the page of `--live` around a run, and yield its watcher. A port asks for it too."""
    if not (wanted or port):
        yield lambda status: None
        return
    from csiloop.live.view import LiveView

    with contextlib.closing(LiveView(graph, system, port)) as view:
        click.echo(f"csiloop: live view at {view.url}", err=True)
        yield view.watch
        view.mark_finished()
        if sys.stdin.isatty() and sys.stderr.isatty():
            click.echo("csiloop: the page stays up; press Enter to end", err=True)
            sys.stdin.readline()
