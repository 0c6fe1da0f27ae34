"""Running a scenario, and the result keys that other programs rely on."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

from csiloop.loop.closed_forms import closed_form_keys, needs_simulated_reference
from csiloop.loop.design import Design
from csiloop.loop.downlink import downlink_flowgraph
from csiloop.loop.stream_results import stream_keys
from csiloop.loop.system import System
from csiloop.runtime.launch import Report
from csiloop.scenario import Scenario
from csiloop.version import __version__

# Over a hundred frames, the mean power of a fading signal strays by less.
_POWER_MARGIN_DB = 1.0
_BEAM_POWER_MARGIN = 1.02
_METERED = {
    "meter": (
        "sum_rate",
        "sum_rate_ci95",
        "user_rates",
        "sinr_db",
        "nmse_db",
        "direction_error_db",
        "sgcs",
        "sgcs_by_layer",
    ),
    "symbol_meter": ("measured_sinr_db", "user_measured_sinr_db", "evm_percent", "bit_error_rate"),
    "link_meter": ("feedback_bit_error_rate", "feedback_block_error_rate"),
    "encoder": ("feedback_power_db",),
}


def summarize(system: Design, report: Report) -> dict[str, Any]:
    """Return the result keys of a run of a standard flowgraph. docs/results.md has them."""
    blocks = report.results
    result: dict[str, Any] = {
        key: blocks.get(block, {}).get(key) for block, keys in _METERED.items() for key in keys
    }
    # A layer's phase is free, so it has no squared error.
    if system.scheme.direction_only or system.combines:
        result["nmse_db"] = None
    has_csinet_nmse = system.channel.has_csinet_nmse and result["nmse_db"] is not None
    result["csinet_nmse_db"] = blocks["meter"].get("mean_nmse_db") if has_csinet_nmse else None
    is_ideal = not (system.uplink.modem or system.has_swapped("link"))
    if system.scheme.message.kind == "bits" and is_ideal:
        result |= dict.fromkeys(_METERED["link_meter"], 0.0)
    counts = [
        blocks[meter]["frames"]
        for meter in ("meter", "symbol_meter")
        if "frames" in blocks.get(meter, {})
    ]
    frames = counts[0] if counts else 0 if report.partial else system.scenario.frames
    result |= closed_form_keys(system)
    if needs_simulated_reference(system):
        simulated = blocks.get("meter", {}).get("reference_rate")
        result |= {"perfect_csit_rate": simulated, "perfect_csit_simulated": simulated is not None}
    result |= _scheme_keys(system, report)
    if system.is_stream:
        result |= stream_keys(system, report, result, frames)
    excess_db = result["feedback_power_db"] or 0.0
    if excess_db > _POWER_MARGIN_DB and frames >= 100 and not system.scheme.notes:
        result["notes"].append(
            f"the feedback symbols were {excess_db:.1f} dB above the power allowed"
        )
    result["warnings"] += _warnings_of_the_run(system, report, frames)
    return result | {
        "frames": frames,
        "frames_per_s": system.scoring.frames_to_run(frames) / report.seconds
        if frames and report.seconds
        else None,
        "partial": report.partial or frames < system.scenario.frames,
        "scenario": system.scenario.as_plain(),
        "version": __version__,
    }


def _warnings_of_the_run(system: Design, report: Report, frames: int) -> Iterator[str]:
    """What a user's block may have got wrong."""
    if system.scenario.swap and frames < system.scenario.frames and not report.partial:
        yield (
            f"the stream ended after {frames} of {system.scenario.frames} scored frames; "
            "if a swapped block ran out of data, lower --frames"
        )
    meter, symbols = (report.results.get(name, {}) for name in ("meter", "symbol_meter"))
    if (beam_power := meter.get("beam_power") or 0.0) > _BEAM_POWER_MARGIN * system.snr:
        yield (
            f"the beams carry {10 * math.log10(beam_power / system.snr):.1f} dB more than "
            "--snr-db allows; scale them to a total power of system.snr on each subcarrier"
        )
    true, measured = meter.get("sinr_db"), symbols.get("measured_sinr_db")
    if (
        system.has_swapped("fading")
        and true
        and measured
        and abs(true - measured) > _POWER_MARGIN_DB
    ):
        yield (
            f"the waveforms show an SINR of {measured:.1f} dB and the response one of {true:.1f}; "
            "the response must be numpy.fft.fft of the taps, without scaling"
        )


def _joined(of_encoder: dict[str, Any], of_decoder: dict[str, Any]) -> dict[str, Any]:
    """Both ends' figures, with neither overwriting the other's.

    >>> _joined({"lost": 1, "sent": 9}, {"lost": 2})
    {'sent': 9, 'encoder_lost': 1, 'decoder_lost': 2}
    """
    joined = of_encoder | of_decoder
    for key, value in of_encoder.items():
        if joined[key] != value:
            joined |= {f"encoder_{key}": value, f"decoder_{key}": joined.pop(key)}
    return joined


def _scheme_keys(system: Design, report: Report) -> dict[str, Any]:
    """The scheme's own figures, and what messages of variable length came to."""
    encoder, decoder = (report.results.get(end, {}) for end in ("encoder", "reconstructor"))
    figures = _joined(encoder.get("figures", {}), decoder.get("figures", {}))
    keys: dict[str, Any] = {"scheme_figures": figures}
    if system.scheme.message.variable and (mean := encoder.get("mean_bits")) is not None:
        keys |= {
            "feedback_bits": mean,
            "feedback_bits_max": encoder["most_bits"],
            "feedback_channel_uses": system.uplink.uses_for(mean),
        }
    return keys


def run(scenario: Scenario) -> dict[str, Any]:
    """Run the standard flowgraph, and return what `csiloop run --json` prints.

    >>> run(Scenario(scheme="td-greedy", frames=10, mode="inline"))["feedback_bits"]
    104
    """
    system = System(scenario)
    result = summarize(system, downlink_flowgraph(system).run(scenario.mode))
    for warning in result["warnings"]:
        warnings.warn(warning, stacklevel=2)
    return result
