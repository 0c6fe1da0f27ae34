"""`csiloop run` and `csiloop bounds`."""

from pathlib import Path
from typing import Any

import click

from csiloop.cli import options
from csiloop.cli.output import output_to_stderr, print_result
from csiloop.errors import InputError
from csiloop.loop.scenario_file import with_filled_settings
from csiloop.scenario import Scenario


@click.command(cls=options.ScenarioCommand)
@options.json_option
@options.profile_option
@options.record_option
@options.live_options
@click.option("--part", metavar="NAME", help="Run only base_station, radio_channel or terminals.")
@click.option(
    "--external", multiple=True, metavar="BLOCK", help="Leave this block to another program."
)
@options.network_options
def run(
    settings: dict[str, Any],
    as_json: bool,
    profile: bool,
    record: Path | None,
    live: bool,
    live_port: int,
    part: str | None,
    external: tuple[str, ...],
    **network_flags: Any,
) -> None:
    """Run the downlink and feedback loop, and print the sum rate.

    Flags override the scenario file, whose keys are the flags' names with underscores.

    \b
      csiloop run
      csiloop run --scheme analog,clusters=8 --snr-db 20 --csir perfect --json
    """
    scenario = Scenario(**settings)
    if part and (external or record or scenario.processes):
        raise InputError(
            "--part runs a third of the standard graph in one process; "
            "leave out --external, --record and --processes"
        )

    from csiloop.cli.execution import execute, live_view
    from csiloop.loop.downlink import downlink_flowgraph, part_flowgraph
    from csiloop.loop.parts import three_parts
    from csiloop.loop.results import summarize
    from csiloop.loop.system import System
    from csiloop.runtime.launch import Report, Watcher

    network = options.network(**network_flags)
    with output_to_stderr():
        system = System(scenario)
        # A script that wires its own part hands its function over as the context's object.
        build = click.get_current_context().obj
        graph = part_flowgraph(system, build) if build else downlink_flowgraph(system)
    if record:
        from csiloop.loop.recording import add_recorders

        add_recorders(graph, system, record)

    def start(watch: Watcher) -> Report:
        if part:
            placement = dict.fromkeys(graph.blocks, part) if build else three_parts(graph)
            return graph.run_part(part, placement, network=network, watch=watch)
        return graph.run(scenario.mode, external=external, network=network, watch=watch)

    def finish(report: Report) -> dict[str, Any]:
        return with_filled_settings(summarize(system, report), scenario)

    with live_view(graph, system, live, live_port) as also_watch:
        execute(start, finish, graph.frames, as_json, profile, system.warnings, also_watch)


@click.command(cls=options.ScenarioCommand, defaults={"csir": "perfect"})
@options.json_option
@click.option(
    "--target-gap",
    type=float,
    metavar="BITS",
    help="Find the least feedback that holds the loss per user within this many bit/s/Hz.",
)
def bounds(settings: dict[str, Any], as_json: bool, target_gap: float | None) -> None:
    """Print the paper's closed forms. Nothing is simulated.

    \b
      csiloop bounds --scheme td-limit --alpha-fb 4
      csiloop bounds --scheme analog --target-gap 0.25
    """
    scenario = Scenario(**settings)

    from csiloop.loop.bounds import bounds as closed_forms

    with output_to_stderr():
        result = closed_forms(scenario, target_gap)
    print_result(with_filled_settings(result, scenario), as_json)


COMMANDS = (run, bounds)
