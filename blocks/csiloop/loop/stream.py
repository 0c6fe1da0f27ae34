"""The loop over one radio stream, where feedback from frame t steers frame t + d."""

import dataclasses
import functools

import numpy as np

from csiloop.arrays import Array
from csiloop.errors import InputError
from csiloop.loop import wiring
from csiloop.loop.air import Air, check_air, is_the_scenario_s, through_the_air
from csiloop.loop.beams import Tuning
from csiloop.loop.calibration import calibrate
from csiloop.loop.costs import with_costs
from csiloop.loop.design import Design
from csiloop.loop.learned_scheme import learn_the_scheme
from csiloop.ofdm.learning import LearningEstimator
from csiloop.precoding.prediction import PREDICTOR_ORDER
from csiloop.runtime.basic import Head
from csiloop.runtime.block import Block
from csiloop.runtime.graph import Flowgraph
from csiloop.sdr.framing import Deframer, Framer
from csiloop.sdr.reception import Reception
from csiloop.sdr.synchronizer import MOST_FRUITLESS_FRAMES, Synchronizer
from csiloop.sdr.throttle import Throttle

# A radio that runs by itself may be idle for long, and waiting for it costs no frames.
_FIRST_PATIENCE, _PATIENCE = MOST_FRUITLESS_FRAMES, 1000


def stream_flowgraph(
    system: Design, air: Air | None = None, learn_statistics: bool = False
) -> Flowgraph:
    """Build the cycle. No receiving block is given the true channel.

    Args:
        system: made with `stream=True`.
        learn_statistics: the timing, the estimator and the scheme go by what the terminals learn
            of the channel, instead of by the scenario's.
    """
    air, scenario = air or Air(), system.scenario
    if not system.is_stream:
        raise InputError("a stream needs csiloop.System(scenario, stream=True)")
    if learn_statistics and scenario.csir == "ls":
        raise InputError("least squares uses no statistics; use --csir lmmse to learn them")
    check_air(system, air)
    build = functools.partial(_wire_stream, system, calibrate(system), learn_statistics)
    # No trial may send anything to a peer, so it goes through our own emulator.
    quiet_air = Air() if air.send else dataclasses.replace(air, throttle=False)
    graph = system.swap_blocks(build(air))
    return with_costs(graph, lambda: build(quiet_air))


def _wire_stream(system: Design, tuning: Tuning, learn_statistics: bool, air: Air) -> Flowgraph:
    scenario, layout = system.scenario, system.frame_format
    users, antennas = scenario.num_receivers, scenario.antennas
    graph = wiring.empty_flowgraph(system)
    framer, deframer = Framer(layout), Deframer(layout, users)
    synchronizer = Synchronizer(layout, users, _reception(system, air, learn_statistics))
    # The last frames are received while later ones go out, so the sources do not count.
    head, graph.frames = (
        Head(synchronizer.outputs["frames"], scenario.frames + system.warm_up),
        None,
    )
    if learn_statistics:
        estimator: Block = LearningEstimator(
            layout.grid, layout.cyclic_prefix, users, antennas, system.snr
        )
    else:
        estimator = wiring.pilot_estimator(system)
    graph.connect(synchronizer, head, deframer, estimator)
    csit = wiring.add_feedback(graph, system, tuning, estimator["estimate"])
    if learn_statistics:
        learn_the_scheme(graph, system)
    graph.connect(wiring.add_precoder(graph, system, tuning, csit, with_data=True), framer)
    sent = framer["waveform"]
    if air.throttle:
        graph.connect(sent, throttle := Throttle(framer.outputs["waveform"], scenario.sample_rate))
        sent = throttle["output"]
    graph.connect(through_the_air(graph, system, air, sent), synchronizer)
    wiring.add_symbol_meter(graph, system, deframer["data"], estimator["estimate"])
    return graph


def _reception(system: Design, air: Air, learns: bool) -> Reception:
    scenario, is_described = system.scenario, is_the_scenario_s(air)
    gains = system.channel.receiver_gains or np.ones(scenario.num_receivers)
    powers = [system.statistics.power * float(gain) for gain in gains]
    remembered = system.scheme.warm_up + (PREDICTOR_ORDER - 1) * (scenario.predictor == "wiener")
    # Our own emulator gives nothing unless the loop turns.
    idle_frames = air.timing_offset // system.frame_format.num_samples
    return Reception(
        tap_powers=system.statistics.tap_powers.tolist(),
        warm_up=system.warm_up,
        frames=scenario.frames,
        delay=scenario.delay,
        report_period=system.report_period,
        memory_frames=remembered * system.report_period,
        user_antennas=scenario.user_antennas or 1,
        learns=learns,
        tap_factor=_correlated_taps(system.statistics.tap_factor),
        fills_prefix=is_described and system.channel.num_taps > system.cyclic_prefix,
        assumed_powers=None if is_described or learns else powers,
        first_patience=_FIRST_PATIENCE if air.send else idle_frames,
        patience=_PATIENCE if air.send else 0,
    )


def _correlated_taps(factor: Array) -> list[list[list[float]]] | None:
    """Return a narrow root of the same covariance in plain values, unless that is diagonal."""
    if np.count_nonzero(factor, axis=0).max() <= 1:
        return None
    left, singular, _ = np.linalg.svd(factor, full_matrices=False)
    root = (left * singular)[:, singular > 1e-4 * singular[0]]
    return np.stack([root.real, root.imag], axis=-1).tolist()
