"""From a scenario to its design. Every refusal happens here, before anything is simulated."""

from csiloop.channel.interface import Channel
from csiloop.errors import InputError, UnfitSchemeError
from csiloop.feedback.registry import find_scheme
from csiloop.feedback.scheme import Scheme
from csiloop.loop.caveats import to_move
from csiloop.loop.delivery import Continuous, FrameByFrame
from csiloop.loop.design import Design, frame_format
from csiloop.loop.limits import checked_channel
from csiloop.loop.reported import reported_channels
from csiloop.loop.swaps import load_swaps
from csiloop.loop.uplink import DEFAULT_ALPHA, design_uplink
from csiloop.scenario import Scenario
from csiloop.usercode import Sources


def work_out(
    scenario: Scenario,
    scheme_class: type[Scheme] | None = None,
    stream: bool = False,
    sources: Sources | None = None,
) -> Design:
    """Check a scenario and design its parts, without simulating anything."""
    channel, delivery = checked_channel(scenario), Continuous() if stream else FrameByFrame()
    scheme_class = scheme_class or find_scheme(scenario.scheme, sources)
    swaps = load_swaps(scenario, sources or {})
    if defaults := delivery.defaults(channel):
        channel = checked_channel(scenario.changed(**defaults))
    scenario = _filled_in(channel)
    ageing = delivery.ageing(channel, frame_format(channel))
    reported = reported_channels(channel, ageing)
    uplink = design_uplink(scenario, channel, reported, scheme_class)
    design = Design(
        scenario, channel, ageing, reported, delivery, scheme_class, uplink, swaps, scenario.seed
    )
    _check_predictor(design)
    return _within_the_channel(design)


def _filled_in(channel: Channel) -> Scenario:
    scenario = channel.scenario
    size, prefix = scenario.subcarriers, frame_format(channel).cyclic_prefix
    if prefix > size:
        raise InputError(f"--cyclic-prefix {prefix} is longer than the FFT of {size}; lower it")
    filled: dict[str, float] = {"cyclic_prefix": prefix}
    if scenario.feedback_snr_db is None:
        filled["feedback_snr_db"] = scenario.snr_db
    if scenario.feedback_bits is None:
        filled["alpha_fb"] = scenario.alpha_fb or DEFAULT_ALPHA
    return scenario.changed(**filled)


def _within_the_channel(design: Design) -> Design:
    """Fit the run to a channel that ends. By default it scores all that there is."""
    scenario, channel = design.scenario, design.channel
    if channel.num_frames is None:
        return design
    if channel.draws_again:
        is_given = "frames" in scenario.model_fields_set
        return (
            design
            if is_given
            else design.changed(scenario=scenario.changed(frames=channel.num_frames))
        )
    available = channel.num_frames - design.warm_up - design.delivery.spare_frames(scenario)
    frames = scenario.frames if "frames" in scenario.model_fields_set else available
    if not 0 < frames <= available:
        raise InputError(
            f"{scenario.channel} has {max(available, 0)} frames left to score, after a warm-up "
            f"of {design.warm_up}; lower --frames or --learn-frames, or what sets the warm-up: "
            "--delay, --report-period and the scheme's own"
        )
    channel.check_frames(frames + design.warm_up)
    return design.changed(scenario=scenario.changed(frames=frames))


def _check_predictor(design: Design) -> None:
    if design.scenario.predictor == "none":
        return
    if design.ageing.is_independent:
        raise InputError(f"--predictor wiener cannot predict independent frames; {to_move(design)}")
    if design.scheme.direction_only:
        raise UnfitSchemeError(
            f"{design.scenario.scheme} drops the phase that a predictor needs; use --predictor none"
        )
