"""Wiring the loop: training, feedback and data, each frame through one channel draw."""

from csiloop import sides
from csiloop.channel.emulator import ChannelEmulator, SubcarrierChannel
from csiloop.feedback.calling import Calls
from csiloop.feedback.ends import CsitReconstructor, FeedbackEncoder
from csiloop.feedback.link.channels import AwgnLink, IdealLink
from csiloop.loop.beams import PerfectCsit, Tuning, beam_formers
from csiloop.loop.closed_forms import needs_simulated_reference
from csiloop.loop.design import Design
from csiloop.metering.sinr import SinrMeter, Terminals
from csiloop.metering.symbols import SymbolMeter
from csiloop.ofdm.estimator import LeastSquaresEstimator, LmmseEstimator, PerfectEstimator
from csiloop.ofdm.modem import OfdmDemodulator, OfdmModulator
from csiloop.ofdm.qam import BITS_PER_SYMBOL
from csiloop.ofdm.sources import PilotSource, QamSource
from csiloop.ofdm.terminal import Combiner, MmseReceiver
from csiloop.precoding.prediction import Predictor
from csiloop.runtime.basic import Delay
from csiloop.runtime.block import Block, Port, PortName
from csiloop.runtime.graph import Flowgraph
from csiloop.scenario import PLACING


def wire_downlink(design: Design, tuning: Tuning) -> Flowgraph:
    """Build the loop for a scenario. docs/blocks.md names its blocks."""
    scenario, graph = design.scenario, empty_flowgraph(design)
    _, antennas, tones = design.sizes
    fading = design.source()
    if scenario.csir == "perfect":
        estimator: Block = PerfectEstimator(scenario.num_receivers, antennas, tones)
        graph.connect(fading["response"], estimator)
    else:
        estimator = pilot_estimator(design)
        pilots = PilotSource(antennas, tones, design.snr)
        graph.connect(
            _over_the_air(graph, design, "training", pilots["symbols"], fading), estimator
        )
    csit = add_feedback(graph, design, tuning, estimator["estimate"])
    precoder = add_precoder(graph, design, tuning, csit, with_data=scenario.domain == "time")
    meter = _sinr_meter(design)
    graph.connect(fading["response"], meter["response"])
    graph.connect(precoder["beams"], meter["beams"])
    graph.connect(csit, meter["csit"])
    if scenario.domain == "time":
        received = _over_the_air(graph, design, "data", precoder["signal"], fading)
        add_symbol_meter(graph, design, received, fading["response"])
    return graph


def empty_flowgraph(design: Design) -> Flowgraph:
    scenario = design.scenario
    shared = {k: v for k, v in scenario.as_plain().items() if k not in PLACING}
    return Flowgraph(
        design.scoring.frames_to_run(scenario.frames),
        scenario.batch,
        design.seed,
        shared,
        scenario.processes,
    )


def _sinr_meter(design: Design) -> Block:
    scenario = design.scenario
    return SinrMeter(
        scenario.users,
        *design.sizes[1:],
        design.warm_up,
        design.interval_doppler,
        drop_frames=design.scoring.drop_frames,
        cycle=design.cycle,
        fresh_frames=design.fresh_frames,
        reference=PerfectCsit(design) if needs_simulated_reference(design) else None,
        terminals=terminals(design),
    )


def terminals(design: Design) -> Terminals:
    scenario = design.scenario
    return Terminals(design.channel.grid, scenario.user_antennas or 1, scenario.rank or 1)


def pilot_estimator(design: Design) -> Block:
    receivers = design.scenario.num_receivers
    if design.scenario.csir == "ls":
        return LeastSquaresEstimator(receivers, *design.sizes[1:], design.snr)
    return LmmseEstimator(design.statistics, receivers, design.snr, design.channel.receiver_gains)


def combiner(design: Design, name: str = "combiner") -> Block:
    scenario = design.scenario
    counts = scenario.users, scenario.user_antennas or 1, scenario.rank or 1
    return Combiner(design.channel.grid, *counts, scenario.antennas, name)


def add_feedback(graph: Flowgraph, design: Design, tuning: Tuning, estimate: PortName) -> PortName:
    """Wire the way from the terminals' estimates to the CSIT, and return its last output."""
    scheme, modem = design.scheme, design.uplink.modem
    users, gains = design.scenario.users, design.reported.gains
    drop = design.scoring.drop_frames
    is_acknowledged = modem is not None and Calls.of(scheme).reads_acknowledged
    encoder = FeedbackEncoder(scheme, users, gains, acknowledged=is_acknowledged, drop_frames=drop)
    reconstructor = CsitReconstructor(
        scheme, users, gains, checked=modem is not None, drop_frames=drop
    )
    graph.connect(estimate, *[combiner(design)] * design.combines, encoder)
    if modem is None:
        link = AwgnLink if scheme.message.kind == "symbols" else IdealLink
        graph.connect(encoder, link(encoder.outputs["message"]), reconstructor)
    else:
        from csiloop.feedback.link.digital import LinkMeter, LinkReceiver, LinkTransmitter

        transmitter = LinkTransmitter(modem, users, scheme.setup.feedback_snr)
        receiver = LinkReceiver(modem, users, scheme.setup.feedback_snr)
        meter = LinkMeter(scheme, users)
        graph.connect(
            encoder, transmitter, AwgnLink(transmitter.outputs["symbols"]), receiver, reconstructor
        )
        graph.connect(receiver["valid"], reconstructor["valid"])
        graph.connect(encoder, meter["sent"])
        graph.connect(receiver["message"], meter["received"])
        graph.connect(receiver["valid"], meter["valid"])
        if is_acknowledged:
            frames = scheme.setup.ack_delay * scheme.setup.report_period
            late = Delay(receiver.outputs["valid"], frames, initial=1, name="ack_delay")
            late.side = sides.TERMINAL
            graph.connect(receiver["valid"], late, encoder["acknowledged"])
    csit, port = reconstructor["csit"], reconstructor.outputs["csit"]
    if design.scenario.predictor == "wiener":
        graph.connect(csit, predictor := Predictor(port, tuning.predictor_weights))
        csit = predictor["predicted"]
    if design.scenario.delay:
        graph.connect(csit, line := Delay(port, design.scenario.delay))
        line.side = sides.BASE_STATION
        csit = line["output"]
    return csit


def add_precoder(
    graph: Flowgraph, design: Design, tuning: Tuning, csit: PortName, with_data: bool
) -> Block:
    """Wire the precoder, with its selector and data source if it needs them."""
    precoder, selector = beam_formers(design, tuning, design.scenario.data_symbols * with_data)
    graph.connect(csit, precoder["csit"])
    if selector:
        graph.connect(csit, selector, precoder["served"])
    if with_data:
        graph.connect(data_source(design), precoder["symbols"])
    return precoder


def data_source(design: Design) -> QamSource:
    users, _, tones = design.sizes
    return QamSource(
        users, design.scenario.data_symbols, tones, BITS_PER_SYMBOL[design.scenario.modulation]
    )


def add_symbol_meter(
    graph: Flowgraph, design: Design, received: PortName, channel: PortName
) -> None:
    """Compare the received symbols with the graph's `data`, if a frame has enough of them.

    Args:
        channel: what terminals with several antennas take their channel to be.
    """
    scenario, (_, _, tones) = design.scenario, design.sizes
    if scenario.data_symbols < 2:
        return
    if design.combines:
        beams = graph["precoder"]["beams"]
        response = channel.block.outputs[channel.port]
        receiver = MmseReceiver(scenario.users, response, Port(design.sizes), scenario.data_symbols)
        graph.connect(received, receiver["received"])
        graph.connect(channel, receiver["response"])
        graph.connect(beams, receiver["beams"])
        received = receiver["symbols"]
    bits, selects = BITS_PER_SYMBOL[scenario.modulation], "selector" in graph.blocks
    meter = SymbolMeter(
        scenario.users,
        scenario.data_symbols,
        tones,
        bits,
        design.warm_up,
        selects,
        drop_frames=design.scoring.drop_frames,
        rank=scenario.rank or 1,
    )
    graph.connect(received, meter["received"])
    graph.connect(graph["data"], meter["sent"])
    if selects:
        graph.connect(graph["selector"], meter["served"])


def _over_the_air(
    graph: Flowgraph, design: Design, prefix: str, sent: PortName, fading: Block
) -> PortName:
    """Carry symbols from the antennas to the users, and return the output that has them."""
    users, (_, antennas, tones) = design.scenario.num_receivers, design.sizes
    num_symbols = sent.block.outputs[sent.port].shape[1]
    if design.scenario.domain == "frequency":
        shortcut = SubcarrierChannel(users, antennas, num_symbols, tones, f"{prefix}_channel")
        graph.connect(sent, shortcut)
        graph.connect(fading["response"], shortcut["response"])
        return shortcut["received"]
    ofdm = (design.statistics.grid, design.cyclic_prefix)
    modulator = OfdmModulator(*ofdm, antennas, num_symbols, f"{prefix}_modulator")
    demodulator = OfdmDemodulator(*ofdm, users, num_symbols, f"{prefix}_demodulator")
    num_samples = modulator.outputs["waveform"].shape[1]
    channel = ChannelEmulator(
        users, antennas, design.statistics.num_taps, num_samples, name=f"{prefix}_channel"
    )
    graph.connect(sent, modulator, channel, demodulator)
    graph.connect(fading["taps"], channel["taps"])
    return demodulator["symbols"]
