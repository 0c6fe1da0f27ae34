"""The paper's closed forms. docs/paper.md maps each equation to its function.

Rates and gaps are in bit/s/Hz for one user. The noise has unit variance, so `snr` is the
transmit power P, linear.
"""

from csiloop.theory.analog import analog_error, analog_gap, analog_gap_high_snr
from csiloop.theory.directions import rvq_distortion, rvq_gap, rvq_gap_high_snr
from csiloop.theory.quantization import (
    greedy_bits,
    limit_gap,
    limit_gap_by_channel_uses,
    limit_gap_high_snr,
    reverse_waterfilling,
    scalar_gap,
    scalar_gap_high_snr,
    uniform_quantizer,
)
from csiloop.theory.rates import perfect_csit_rate, rate_gap

__all__ = [
    "analog_error",
    "analog_gap",
    "analog_gap_high_snr",
    "greedy_bits",
    "limit_gap",
    "limit_gap_by_channel_uses",
    "limit_gap_high_snr",
    "perfect_csit_rate",
    "rate_gap",
    "reverse_waterfilling",
    "rvq_distortion",
    "rvq_gap",
    "rvq_gap_high_snr",
    "scalar_gap",
    "scalar_gap_high_snr",
    "uniform_quantizer",
]
