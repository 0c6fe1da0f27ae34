"""Plots the feedback code's block error rate beside the normal approximation.

python tools/link_curves.py docs/images/block-errors
"""

import math
import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
from scipy import optimize, special

from csiloop import RandomStream
from csiloop.feedback.link.convolutional import CRC_BITS
from csiloop.feedback.link.modems import Modem
from csiloop.study.plots import Curve, Panel, save_plot

BLOCKS = 50_000
CODES = [(64, "qpsk", Fraction(1, 2)), (32, "16qam", Fraction(1, 2)), (32, "64qam", Fraction(3, 4))]


def normal_approximation(bits, uses, snr_db):
    """Polyanskiy, Poor and Verdu's estimate of the least block error rate in complex AWGN."""
    snr = 10 ** (snr_db / 10)
    dispersion = (1 - (1 + snr) ** -2) * math.log2(math.e) ** 2
    margin = uses * np.log2(1 + snr) + 0.5 * math.log2(2 * uses) - bits
    return special.ndtr(-margin / np.sqrt(uses * dispersion))


def curves_of(uses, modulation, rate):
    modem = Modem.filling(uses, modulation, rate)
    bits, name = modem.num_bits + CRC_BITS, f"{modulation.upper()} {rate}, {uses} uses"
    best_db = optimize.brentq(lambda db: normal_approximation(bits, uses, db) - 1e-2, -20, 40)
    snrs_db = np.arange(-2, 5, 0.5) + round(best_db)
    rates = np.array(
        [
            modem.block_errors(10 ** (db / 10), BLOCKS, RandomStream(1, name)) / BLOCKS
            for db in snrs_db
        ]
    )
    counted = rates >= 10 / BLOCKS
    needed_db = np.interp(-math.log(1e-2), -np.log(rates[counted]), snrs_db[counted])
    print(f"{name}, {bits} bits with the CRC: 1% at {needed_db:.1f} dB, against {best_db:.1f} dB")
    return [
        Curve(name, snrs_db[counted], rates[counted]),
        Curve(
            f"{name}: normal approximation",
            snrs_db,
            normal_approximation(bits, uses, snrs_db),
            stroke="dashed",
            family=name,
        ),
    ]


if __name__ == "__main__":
    curves = [curve for code in CODES for curve in curves_of(*code)]
    panel = Panel(
        "", "Feedback SNR (dB)", curves, "Block error rate", {"yscale": "log", "ylim": (2e-4, 1)}
    )
    save_plot(Path(sys.argv[1]), [panel], f"{BLOCKS:,} blocks for each point.")
