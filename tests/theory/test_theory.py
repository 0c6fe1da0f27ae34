import itertools
import math

import numpy as np
import pytest
from scipy import integrate, special, stats

from csiloop import Grid, theory
from support import PAPER5, reference

DFT = np.exp(-2j * np.pi * np.outer(np.arange(64), np.arange(5)) / 64)
FACTOR = DFT * np.sqrt(PAPER5)


@pytest.mark.parametrize(
    ("snr_db", "rate"), [(0, 1.1908), (10, 6.0468), (20, 16.1044), (30, 28.6697)]
)
def test_eq_3_gives_the_independently_computed_rates(snr_db, rate):
    assert 4 * theory.perfect_csit_rate(10 ** (snr_db / 10), 4) == pytest.approx(rate, abs=1e-4)


@pytest.mark.parametrize("snr_db", [-60, -30, -21.8, -21.7, 0, 80])
@pytest.mark.parametrize(("antennas", "served"), [(4, 4), (32, 4), (5, 1)])
def test_eq_3_is_the_integral_that_it_stands_for(snr_db, antennas, served):
    snr, gain = 10 ** (snr_db / 10), stats.gamma(antennas - served + 1)
    # Over the logarithm of the gain, where the integrand is smooth at any SNR.
    expected, _ = integrate.quad(
        lambda u: math.log1p(snr / served * math.exp(u)) * gain.pdf(math.exp(u)) * math.exp(u),
        -40,
        6,
        epsabs=0,
        points=[0, 3],
    )
    assert theory.perfect_csit_rate(snr, antennas, 1.0, served) == pytest.approx(
        expected / math.log(2), rel=1e-7
    )


def test_the_uniform_quantizer_matches_the_table():
    for levels, row in reference("uniform_quantizer")["levels"].items():
        assert theory.uniform_quantizer(int(levels)) == pytest.approx(
            (row["step"], row["mse"]), rel=3e-5
        )


@pytest.mark.parametrize("levels", [512, 2**14])
def test_a_fine_quantizer_s_error_is_its_integral(levels):
    step, error = theory.uniform_quantizer(levels)
    nodes, weights = np.polynomial.legendre.leggauss(6)
    cells = np.arange(2 * levels)[:, None]
    x = (cells + 0.5 + nodes / 2) * step
    rebuilt = (np.minimum(cells, levels // 2 - 1) + 0.5) * step
    assert error == pytest.approx(
        np.sum((x - rebuilt) ** 2 * stats.norm.pdf(x) * weights) * step, rel=1e-6
    )


def test_greedy_bits_are_the_best_of_all_allocations():
    def distortion(widths):
        return sum(
            v * theory.uniform_quantizer(2**w)[1] for v, w in zip(PAPER5, widths, strict=True)
        )

    allocations = [widths for widths in itertools.product(range(8), repeat=5) if sum(widths) == 9]
    assert tuple(theory.greedy_bits(PAPER5, 19.5)) == min(allocations, key=distortion)


@pytest.mark.parametrize("bits", [0, 0.3, 5, 40, 900])
def test_waterfilling_satisfies_eq_19(bits):
    variances = np.array([0.17, 0.0, 0.5, 0.03])
    shares, distortions = theory.reverse_waterfilling(variances, bits)
    assert shares.sum() == pytest.approx(bits, abs=1e-9)
    np.testing.assert_allclose(distortions, np.minimum(variances, distortions.max()))
    np.testing.assert_allclose(distortions, variances * 2**-shares)


@pytest.mark.parametrize(("bits", "error"), [(4, 0.34957), (8, 0.14051), (12, 0.05581)])
def test_rvq_distortion(bits, error):
    assert theory.rvq_distortion(4, bits) == pytest.approx(error, abs=1e-5)
    assert theory.rvq_distortion(4, bits) == pytest.approx(2**bits * special.beta(2**bits, 4 / 3))


@pytest.mark.parametrize("count", [2, 8])
def test_the_analog_error_is_the_trace_of_eq_10(count):
    covariance, tones = FACTOR @ FACTOR.conj().T, np.arange(0, 64, 64 // count)
    cross = covariance[:, tones]
    error = (
        covariance - 15 * cross @ np.linalg.inv(np.eye(count) + 15 * cross[tones]) @ cross.conj().T
    )
    assert theory.analog_error(FACTOR, tones, 15) == pytest.approx(np.trace(error).real / 64)


def test_theorem_2_is_eq_15_for_independent_taps():
    correlations = (
        np.abs(np.exp(-2j * np.pi * np.outer(np.arange(-3, 5), np.arange(5)) / 64) @ PAPER5) ** 2
    )
    expected = np.mean(np.log2(1 + 10 * (correlations * 2 ** (-9 / 3) + 0.75 * (1 - correlations))))
    centres, membership = Grid(64).clusters(8)
    assert theory.rvq_gap(10, 4, 9, FACTOR, centres[membership]) == pytest.approx(expected)


def test_high_snr_forms_are_the_paper_s_expressions():
    tones = np.arange(0, 64, 8)
    # With J >= L the eigenvalues lambda are J / N times the taps' powers.
    eq_12 = math.log2(1 + 3 / (4 * 64) * np.sum(PAPER5 / (1.5 * PAPER5[::-1] * 8 / 64)))
    assert theory.analog_gap_high_snr(4, FACTOR, tones, 1.5) == pytest.approx(eq_12)
    assert theory.analog_gap(1e8, 4, FACTOR, tones, 1.5e8) == pytest.approx(eq_12, rel=1e-6)
    assert theory.analog_gap_high_snr(4, FACTOR, tones[::2], 1.5) == math.inf
    assert theory.rvq_gap_high_snr(100, 2, 32, 64) == pytest.approx(math.log2(21))
    powers = [1.5, 0, 0.5]
    assert theory.limit_gap_high_snr(100, 4, powers, 6) == pytest.approx(math.log2(1 + 2 * 75 / 8))
    assert theory.limit_gap_by_channel_uses(100, 4, powers, 3) == pytest.approx(math.log2(1.15))
    assert theory.scalar_gap_high_snr(100, 4, powers, 3) == pytest.approx(
        math.log2(1 + 9 * 0.15 * math.log2(101))
    )
