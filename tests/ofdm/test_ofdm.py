import numpy as np
import pytest

from csiloop import Grid, blocks
from csiloop.ofdm import qam
from support import PAPER5, assert_mean, gaussian, probed, reference


def test_the_modulator_makes_gnu_radio_s_waveform():
    (case,) = reference("gnuradio_wire")["ofdm"]
    given, expected = (
        np.frombuffer(bytes.fromhex(case[key]), np.complex64) for key in ("input_hex", "output_hex")
    )
    symbols = np.fft.ifftshift(given.reshape(1, 1, 2, 64), axes=-1)
    # GNU Radio's inverse FFT is unscaled, which is sqrt(64) times ours.
    np.testing.assert_allclose(
        8 * blocks.OfdmModulator(Grid(64), 16, 1, 2)(symbols).ravel(), expected, atol=2e-5
    )


@pytest.mark.parametrize(("grid", "prefix"), [(Grid(21), 0), (Grid(30, [-7, -2, 1, 9]), 30)])
def test_demodulation_undoes_modulation(grid, prefix):
    symbols = gaussian(0, 2, 3, 5, grid.num_tones)
    waveform = blocks.OfdmModulator(grid, prefix, 3, 5)(symbols)
    np.testing.assert_allclose(
        blocks.OfdmDemodulator(grid, prefix, 3, 5)(waveform), symbols, atol=1e-5
    )


@pytest.mark.parametrize("bits", qam.BITS_PER_SYMBOL.values())
def test_constellations_are_gray_of_unit_power_and_demap(bits):
    points = qam.constellation(bits)
    assert np.mean(np.abs(points) ** 2) == pytest.approx(1)
    distances = np.abs(points[:, None] - points)
    first, second = np.nonzero(np.isclose(distances, distances[distances > 0].min(), rtol=1e-4))
    assert set(np.bitwise_count(first ^ second)) == {1}
    sent = np.random.default_rng(0).integers(2, size=(3, 50 * bits))
    assert np.array_equal(qam.soft_bits(qam.map_bits(sent, bits), bits) > 0, sent)
    symbols = blocks.QamSource(2, 3, 5, bits)(200)
    assert set(symbols.ravel()) == set(points)


@pytest.mark.parametrize("domain", ["time", "frequency"])
@pytest.mark.parametrize(
    ("csir", "error", "error_db"),
    [("ls", 1 / 10, -10.0), ("lmmse", np.sum(PAPER5 / (1 + 640 * PAPER5)), -21.2)],
)
def test_the_estimators_leave_the_closed_form_error(domain, csir, error, error_db):
    assert 10 * np.log10(error) == pytest.approx(error_db, abs=0.05)
    response, estimate = probed(
        ["fading.response", "estimator"], csir=csir, domain=domain, users=3, antennas=5
    )
    assert_mean(np.abs(estimate - response) ** 2, error)


def test_lmmse_uses_antenna_correlation_and_each_user_s_gain():
    settings = {
        "antenna_correlation": 0.9,
        "antennas": 3,
        "users": 2,
        "user_gains_db": [0, -10],
        "snr_db": -10,
    }
    response, estimate = probed(["fading.response", "estimator"], csir="lmmse", **settings)
    variances = 0.1 * np.outer(
        np.linalg.eigvalsh(0.9 ** np.abs(np.subtract.outer(range(3), range(3)))), PAPER5
    )
    assert_mean(
        np.abs(estimate - response)[:, 1] ** 2, np.sum(variances / (1 + 6.4 * variances)) / 3
    )
