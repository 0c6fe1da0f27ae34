"""The standard flowgraph: training, feedback and data, each frame through one channel draw."""

import copy
import dataclasses
from typing import Any

import numpy as np

from csiloop.channel.doppler import autocorrelation
from csiloop.channel.emulator import ChannelEmulator, SubcarrierChannel
from csiloop.decibels import from_db
from csiloop.feedback.ends import CsitReconstructor, FeedbackEncoder
from csiloop.feedback.link.channels import AwgnLink, IdealLink
from csiloop.metering.sinr import SinrMeter
from csiloop.metering.symbols import SymbolMeter
from csiloop.ofdm.estimator import LeastSquaresEstimator, LmmseEstimator, PerfectEstimator
from csiloop.ofdm.modem import OfdmDemodulator, OfdmModulator
from csiloop.ofdm.qam import BITS_PER_SYMBOL
from csiloop.ofdm.sources import PilotSource, QamSource
from csiloop.precoding.precoders import MatchedPrecoder, Precoder, ZeroForcingPrecoder
from csiloop.precoding.prediction import PREDICTOR_ORDER, Predictor, wiener_weights
from csiloop.precoding.selection import GreedySelector, RoundRobinSelector
from csiloop.runtime.basic import Delay
from csiloop.runtime.block import Block, PortName
from csiloop.runtime.graph import Flowgraph
from csiloop.study.system import System

_PARTS = {
    "radio_channel": ("fading", "training_channel", "data_channel", "link"),
    "base_station": (
        *("pilots", "training_modulator", "link_receiver", "reconstructor", "predictor"),
        *("delay", "selector", "data", "precoder", "data_modulator"),
    ),
}
# No user can give this seed, so calibration never sees the channels of a run.
_CALIBRATION_SEED = -1


def downlink_flowgraph(system: System) -> Flowgraph:
    """Build the loop for a scenario. docs/blocks.md names its blocks."""
    scenario, graph = system.scenario, empty_flowgraph(system)
    users, antennas, tones = sizes(system)
    fading = system.channel.source(users, system.doppler)
    if scenario.csir == "perfect":
        estimator: Block = PerfectEstimator(users, antennas, tones)
        graph.connect(fading["response"], estimator)
    else:
        estimator = pilot_estimator(system)
        pilots = PilotSource(antennas, tones, system.snr)
        graph.connect(
            _over_the_air(graph, system, "training", pilots["symbols"], fading), estimator
        )
    csit = add_feedback(graph, system, estimator["estimate"], scenario.delay)
    precoder = add_precoder(graph, system, csit, with_data=scenario.domain == "time")
    meter = SinrMeter(users, antennas, tones, system.warm_up, system.interval_doppler)
    graph.connect(fading["response"], meter["response"])
    graph.connect(precoder["beams"], meter["beams"])
    graph.connect(csit, meter["csit"])
    if scenario.domain == "time":
        received = _over_the_air(graph, system, "data", precoder["signal"], fading)
        add_symbol_meter(graph, system, received, system.warm_up)
    return graph


def three_parts(graph: Flowgraph) -> dict[str, str]:
    """Place the standard flowgraph's blocks in `base_station`, `radio_channel` and `terminals`."""
    placed = {name: part for part, names in _PARTS.items() for name in names}
    return {name: placed.get(name, "terminals") for name in graph.blocks}


def sizes(system: System) -> tuple[int, int, int]:
    """Users, antennas and occupied subcarriers."""
    return system.scenario.users, system.scenario.antennas, system.statistics.grid.num_tones


def empty_flowgraph(system: System) -> Flowgraph:
    scenario = system.scenario
    shared = {k: v for k, v in scenario.as_plain().items() if k not in ("mode", "batch")}
    return Flowgraph(scenario.frames + system.warm_up, scenario.batch, scenario.seed, shared)


def pilot_estimator(system: System) -> Block:
    if system.scenario.csir == "ls":
        return LeastSquaresEstimator(*sizes(system), system.snr)
    return LmmseEstimator(
        system.statistics, system.scenario.users, system.snr, system.channel.user_gains
    )


def add_feedback(graph: Flowgraph, system: System, estimate: PortName, delay: int) -> PortName:
    """Wire the way from the terminals' estimates to the CSIT, and return its last output."""
    scheme, modem = system.scheme, system.uplink.modem
    users, gains = system.scenario.users, system.channel.user_gains
    encoder = FeedbackEncoder(scheme, users, gains)
    reconstructor = CsitReconstructor(scheme, users, gains, checked=modem is not None)
    graph.connect(estimate, encoder)
    if modem is None:
        link = AwgnLink if scheme.message.kind == "symbols" else IdealLink
        graph.connect(encoder, link(encoder.outputs["message"]), reconstructor)
    else:
        from csiloop.feedback.link.digital import LinkMeter, LinkReceiver, LinkTransmitter

        transmitter = LinkTransmitter(modem, users, scheme.setup.feedback_snr)
        receiver = LinkReceiver(modem, users, scheme.setup.feedback_snr)
        meter = LinkMeter(modem.num_bits, users)
        graph.connect(
            encoder, transmitter, AwgnLink(transmitter.outputs["symbols"]), receiver, reconstructor
        )
        graph.connect(receiver["valid"], reconstructor["valid"])
        graph.connect(encoder, meter["sent"])
        graph.connect(receiver["message"], meter["received"])
        graph.connect(receiver["valid"], meter["valid"])
    csit, port = reconstructor["csit"], reconstructor.outputs["csit"]
    if system.scenario.predictor == "wiener":
        graph.connect(csit, predictor := Predictor(port, _predictor_weights(system, delay)))
        csit = predictor["predicted"]
    if delay:
        graph.connect(csit, line := Delay(port, delay))
        csit = line["output"]
    return csit


def add_precoder(graph: Flowgraph, system: System, csit: PortName, with_data: bool) -> Precoder:
    """Wire the precoder, with its selector and data source if it needs them."""
    scenario, (users, antennas, tones) = system.scenario, sizes(system)
    kind = MatchedPrecoder if scenario.precoder == "mrt" else ZeroForcingPrecoder
    precoder = kind(
        users, antennas, tones, system.snr, scenario.data_symbols * with_data, system.selects_users
    )
    graph.connect(csit, precoder["csit"])
    selector = RoundRobinSelector(users, antennas, tones)
    if scenario.precoder == "rzf" or scenario.user_selection != "round-robin":
        scale, leakage = _csit_quality(system)
        if isinstance(precoder, ZeroForcingPrecoder) and scenario.precoder == "rzf":
            precoder.ridge = scale * (1 / system.snr + float(np.mean(leakage)))
        if scenario.user_selection != "round-robin":
            fair = scenario.user_selection == "proportional-fair"
            selector = GreedySelector(
                antennas, tones, system.snr / scale, list(scale * leakage), fair
            )
    if system.selects_users:
        graph.connect(csit, selector, precoder["served"])
    if with_data:
        graph.connect(data_source(system), precoder["symbols"])
    return precoder


def data_source(system: System) -> QamSource:
    users, _, tones = sizes(system)
    return QamSource(
        users, system.scenario.data_symbols, tones, BITS_PER_SYMBOL[system.scenario.modulation]
    )


def add_symbol_meter(graph: Flowgraph, system: System, received: PortName, skip: int) -> None:
    """Compare the received symbols with the graph's `data`, if a frame has enough of them."""
    scenario, (users, _, tones) = system.scenario, sizes(system)
    if scenario.data_symbols < 2:
        return
    bits, selects = BITS_PER_SYMBOL[scenario.modulation], "selector" in graph.blocks
    meter = SymbolMeter(users, scenario.data_symbols, tones, bits, skip, selects)
    graph.connect(received, meter["received"])
    graph.connect(graph["data"], meter["sent"])
    if selects:
        graph.connect(graph["selector"], meter["served"])


def _over_the_air(
    graph: Flowgraph, system: System, prefix: str, sent: PortName, fading: Block
) -> PortName:
    """Carry symbols from the antennas to the users, and return the output that has them."""
    users, antennas, tones = sizes(system)
    num_symbols = sent.block.outputs[sent.port].shape[1]
    if system.scenario.domain == "frequency":
        shortcut = SubcarrierChannel(users, antennas, num_symbols, tones, f"{prefix}_channel")
        graph.connect(sent, shortcut)
        graph.connect(fading["response"], shortcut["response"])
        return shortcut["received"]
    ofdm = (system.statistics.grid, system.cyclic_prefix)
    modulator = OfdmModulator(*ofdm, antennas, num_symbols, f"{prefix}_modulator")
    demodulator = OfdmDemodulator(*ofdm, users, num_symbols, f"{prefix}_demodulator")
    num_samples = modulator.outputs["waveform"].shape[1]
    channel = ChannelEmulator(
        users, antennas, system.statistics.num_taps, num_samples, name=f"{prefix}_channel"
    )
    graph.connect(sent, modulator, channel, demodulator)
    graph.connect(fading["taps"], channel["taps"])
    return demodulator["symbols"]


def _calibrate(system: System, *, aged: bool) -> dict[str, Any]:
    """Meter a short run on channels drawn from the long-term statistics alone.

    This is how the base station knows its CSIT's quality, for any scheme, estimator and link.
    """
    users, antennas, _ = sizes(system)
    model = copy.copy(system)
    model.channel = dataclasses.replace(system.channel, measured=None)
    plain: dict[str, Any] = {
        "domain": "frequency",
        "precoder": "zf",
        "user_selection": "round-robin",
        "batch": None,
    }
    # A measured channel comes with no model of how it ages.
    if not aged or system.channel.measured:
        plain |= {"delay": 0, "predictor": "none"}
        model.doppler, model.warm_up = None, 0
    model.scenario = system.scenario.changed(
        frames=min(max(8000 // (users * antennas), 32), 500), **plain
    )
    graph = downlink_flowgraph(model)
    graph.seed = _CALIBRATION_SEED
    return graph.run("inline")["meter"]


def _linear(decibels: float | None) -> float:
    return 0.0 if decibels is None else from_db(decibels)


def _predictor_weights(system: System, delay: int) -> np.ndarray:
    fresh = _calibrate(system, aged=False)
    power, error = _linear(fresh["csit_power_db"]), _linear(fresh["nmse_db"])
    gain = (1 + power - error) / 2
    statistics = system.statistics
    first_path = float(np.mean(np.abs(statistics.factor[:, 0]) ** 2)) / statistics.power
    lags = np.arange(delay + PREDICTOR_ORDER)
    correlation = autocorrelation(
        system.doppler or 0.0, lags, statistics.specular_share * first_path
    )
    return wiener_weights(correlation, delay, gain, power - gain**2)


def _csit_quality(system: System) -> tuple[float, np.ndarray]:
    """Return the CSIT's power over that of the channel along it, and each user's leakage."""
    users, antennas, _ = sizes(system)
    found = _calibrate(system, aged=True)
    # The error is spread over M directions, of which M - 1 are orthogonal to the CSIT.
    error = min(_linear(found["csit_residual_db"]) * antennas / max(antennas - 1, 1), 0.95)
    gains = np.asarray(system.channel.user_gains or np.ones(users))
    return (_linear(found["csit_power_db"]) or 1.0) / (
        1 - error
    ), error * system.statistics.power * gains
