"""`csiloop stream`, `csiloop emulate` and `csiloop replay`."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from csiloop.cli import options
from csiloop.cli.flaws import FLAWS, flaw_options
from csiloop.cli.output import output_to_stderr
from csiloop.decibels import from_db
from csiloop.errors import InputError, RunError
from csiloop.loop.scenario_file import with_filled_settings
from csiloop.scenario import Scenario

if TYPE_CHECKING:
    from csiloop.sdr.radio_link import RadioLink

_PROTOCOLS = click.Choice(["push-pull", "pub-sub", "req-rep", "srsran"], case_sensitive=False)
_FRAME_SAMPLES = 1120
_SPREAD = "One for each stream, or one to count up from."
_LINK_OPTIONS = (
    click.option("--send", multiple=True, metavar="ADDRESS", help=f"Bind here to send. {_SPREAD}"),
    click.option(
        "--receive", multiple=True, metavar="ADDRESS", help=f"Connect here to receive. {_SPREAD}"
    ),
    click.option(
        "--protocol",
        type=_PROTOCOLS,
        default="push-pull",
        show_default=True,
        help="Of those streams.",
    ),
    click.option("--pass-tags", is_flag=True, help="As set in the GNU Radio blocks."),
    click.option("--send-keys", metavar="LIST", help="PUB/SUB keys, one for each stream."),
    click.option("--receive-keys", metavar="LIST", help="PUB/SUB keys, one for each stream."),
    click.option(
        "--taps",
        type=click.Path(path_type=Path),
        metavar="FILE.npy",
        help="Fixed taps [user, antenna, tap] instead of fading.",
    ),
    options.insecure_option,
    options.timeout_option,
)


def _link_options(function: Callable[..., Any]) -> Callable[..., Any]:
    for option in reversed(_LINK_OPTIONS):
        function = option(function)
    return function


def _link(flags: dict[str, Any], side: str, count: int) -> "RadioLink | None":
    from csiloop.sdr.radio_link import RadioLink, spread_addresses

    if not flags[side]:
        return None
    keys = flags[f"{side}_keys"].split(",") if flags[f"{side}_keys"] else ()
    addresses = spread_addresses(flags[side], count, shared=bool(keys))
    return RadioLink(
        addresses,
        flags["protocol"],
        flags["pass_tags"],
        keys,
        1,
        flags["timeout"],
        flags["insecure"],
    )


@click.command(
    cls=options.ScenarioCommand, defaults={"delay": "4", "doppler": "0, a fixed channel"}
)
@_link_options
@click.option(
    "--amplitude",
    default=1.0,
    help="Scale what is sent by this, and what is received by its inverse.",
)
@flaw_options
@click.option(
    "--statistics",
    type=click.Choice(["assumed", "learned"]),
    default="assumed",
    show_default=True,
    help="What the timing, the estimator and the scheme go by.",
)
@click.option(
    "--throttle", is_flag=True, help="Pace the stream at --sample-rate, and count late frames."
)
@click.option(
    "--csi-pdus", metavar="ADDRESS", help="Push the base station's CSIT here, a PDU a frame."
)
@click.option(
    "--metrics-pdus", metavar="ADDRESS", help="Push each user's measured SINR here, a PDU a frame."
)
@click.option(
    "--pdu-doubles", is_flag=True, help="Send PDUs in 64 bits, as GNU Radio before 3.10.5 needs."
)
@options.live_options
@options.record_option
@options.profile_option
@options.json_option
def stream(
    settings: dict[str, Any], as_json: bool, profile: bool, record: Path | None, **flags: Any
) -> None:
    """Run the loop over one continuous stream, through our emulator or an outside channel.

    \b
      csiloop stream --timing-offset 100 --frequency-offset-hz 800
      csiloop stream --send tcp://127.0.0.1:5000 --receive tcp://127.0.0.1:5010
    """
    from csiloop.cli.execution import execute, live_view
    from csiloop.loop.air import Air, load_taps
    from csiloop.loop.recording import add_recorders
    from csiloop.loop.results import summarize
    from csiloop.loop.stream import stream_flowgraph
    from csiloop.loop.system import System
    from csiloop.runtime.network import Network
    from csiloop.sdr import PduSink, RadioLink

    with output_to_stderr():
        system = System(Scenario(**settings), stream=True)
        scenario = system.scenario
        air = Air(
            _link(flags, "send", scenario.antennas),
            _link(flags, "receive", scenario.num_receivers),
            taps=flags["taps"] and load_taps(flags["taps"], scenario),
            **{key: flags[key] for key in ("amplitude", "throttle", *FLAWS)},
        )
        graph = stream_flowgraph(system, air, flags["statistics"] == "learned")
    for name, output in (
        ("csi_pdus", graph["reconstructor"]["csit"]),
        ("metrics_pdus", graph["symbol_meter"]["sinr"]),
    ):
        if flags[name]:
            link = RadioLink([flags[name]], timeout=flags["timeout"], insecure=flags["insecure"])
            port = output.block.outputs[output.port]
            graph.connect(output, PduSink(link, port, name, flags["pdu_doubles"]))
    if record:
        add_recorders(graph, system, record)
    # Longer than the radio blocks' own, so that the message names the outside peer.
    network = Network(timeout=2 * flags["timeout"] + 5)
    with live_view(graph, system, flags["live"], flags["live_port"]) as also_watch:
        execute(
            lambda watch: graph.run(scenario.mode, network=network, watch=watch),
            lambda report: with_filled_settings(summarize(system, report), Scenario(**settings)),
            scenario.frames + system.warm_up,
            as_json,
            profile,
            system.warnings,
            also_watch,
        )


@click.command(
    cls=options.ScenarioCommand,
    sections=("Channel", "Measured channel"),
    also=("snr_db", "antennas", "users", "user_antennas", "subcarriers", "seed"),
)
@_link_options
@click.option(
    "--noise-variance",
    type=click.FloatRange(min=0),
    metavar="POWER",
    help="Per sample. [default: what gives --snr-db for a total transmit power of 1]",
)
@click.option(
    "--frame-samples",
    type=click.IntRange(1, 2**22),
    help=f"How long each draw of the fading lasts. [default: {_FRAME_SAMPLES}; without a Doppler, "
    "one draw for good]",
)
@click.option(
    "--samples",
    type=click.IntRange(min=1),
    help="Stop after this many. [default: when a peer leaves]",
)
def emulate(
    settings: dict[str, Any],
    noise_variance: float | None,
    frame_samples: int | None,
    samples: int | None,
    **flags: Any,
) -> None:
    """Be the channel between another program's M transmit and K receive streams.

    \b
      csiloop emulate --noise-variance 1 \\
        --receive tcp://127.0.0.1:5000 --send tcp://127.0.0.1:5010
    """
    from csiloop.loop import emulation
    from csiloop.loop.air import load_taps
    from csiloop.runtime.block import EndOfStream

    holds_still, frame_samples = frame_samples is None, frame_samples or _FRAME_SAMPLES
    next_taps, scenario = emulation.emulated_channel(
        Scenario(**settings), frame_samples, holds_still
    )
    receive, send = (
        _link(flags, "receive", scenario.antennas),
        _link(flags, "send", scenario.num_receivers),
    )
    if not (receive and send):
        raise InputError(
            "give --receive for the transmitter's streams and --send for the receivers'"
        )
    fixed = flags["taps"] and load_taps(flags["taps"], scenario)
    noise = from_db(-scenario.snr_db) if noise_variance is None else noise_variance
    try:
        emulation.emulate(
            receive,
            send,
            lambda: next_taps() if fixed is None else fixed,
            frame_samples,
            noise,
            scenario.seed,
            samples,
        )
    except EndOfStream:
        raise RunError(
            f"{scenario.channel} has no more frames; raise --frame-samples or give --samples"
        ) from None


@click.command()
@click.argument("folder", type=click.Path(path_type=Path))
@options.json_option
def replay(folder: Path, as_json: bool) -> None:
    """Measure a folder that --record wrote again, from its received waveforms."""
    from csiloop.cli.execution import execute
    from csiloop.loop.recording import replay_flowgraph, summarize_replay

    graph, fields = replay_flowgraph(folder)
    execute(
        lambda watch: graph.run("inline", watch=watch),
        lambda report: summarize_replay(fields, report),
        None,
        as_json,
    )


COMMANDS = (stream, emulate, replay)
