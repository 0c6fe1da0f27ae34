import numpy as np
import pytest
from scipy import special

from csiloop import RunError, blocks
from csiloop.metering.measures import link_measures
from csiloop.metering.symbols import symbol_measures
from csiloop.ofdm.qam import constellation
from support import assert_mean, gaussian, sin_squared


@pytest.mark.parametrize("amplitude", [1e-4, 1, 1e4])
@pytest.mark.parametrize(("users", "tones"), [(3, 37), (1, 1), (6, 200)])
def test_link_measures_match_numpy(amplitude, users, tones):
    response, beams, csit = (gaussian(seed, 2, users, 5, tones) for seed in range(3))
    beams *= amplitude
    gains = np.abs(np.einsum("fkmn,fjmn->fknj", response.astype(complex), beams)) ** 2
    signal = np.einsum("fknk->fkn", gains)
    disturbance = 1 + gains.sum(axis=-1) - signal
    norms = [np.sum(np.abs(each) ** 2, axis=2) for each in (response, csit, csit - response)]
    expected = [
        np.log2(1 + signal / disturbance),
        signal,
        disturbance,
        *norms,
        norms[0] * sin_squared(response, csit),
        sin_squared(response, csit),
        np.sum(np.abs(beams) ** 2, axis=2),
    ]
    np.testing.assert_allclose(
        link_measures(response, beams, csit), np.stack(expected, -1).mean(axis=2), rtol=1e-5
    )


def test_the_meter_skips_warm_up_and_refuses_nan():
    response, beams = gaussian(0, 10, 2, 3, 4), gaussian(1, 10, 2, 3, 4)
    meter = blocks.SinrMeter(2, 3, 4, skip=6)
    rates = np.concatenate(
        [meter(response[part], beams[part], response[part]) for part in (slice(4), slice(4, 10))]
    )
    assert (meter.result()["frames"], meter.result()["sum_rate"]) == (
        4,
        pytest.approx(rates[6:].sum() / 4),
    )
    with pytest.raises(RunError, match="NaN"):
        meter(response, beams * np.nan, response)


@pytest.mark.parametrize("bits", [1, 2, 4, 8])
def test_symbol_measures_match_numpy(bits):
    points = constellation(bits)
    labels = np.random.default_rng(0).integers(len(points), size=(2, 3, 5, 19))
    sent = points[labels]
    received = sent * gaussian(1, 2, 3, 1, 19) + 0.4 * gaussian(2, 2, 3, 5, 19)
    products, energies = received * sent.conj(), np.abs(sent) ** 2
    correlation, energy = products.sum(2, keepdims=True), energies.sum(2, keepdims=True)
    noise = np.sum(np.abs(received - correlation / energy * sent) ** 2, 2, keepdims=True) / 4
    equalised = received * (energy - energies) / (correlation - products)
    errors = np.bitwise_count(np.abs(equalised[..., None] - points).argmin(-1) ^ labels)
    expected = [
        each.sum(axis=(2, 3))
        for each in (np.abs(correlation / energy) ** 2 - noise / energy, noise, errors)
    ]
    measures, found = symbol_measures(received, sent, bits)
    np.testing.assert_allclose(measures, np.stack(expected, -1), rtol=1e-4)
    np.testing.assert_allclose(found, equalised, rtol=1e-3)


def test_two_symbols_measure_a_weak_signal_without_bias():
    sent = blocks.QamSource(1, 2, 16, 4)(20000)
    measures, _ = symbol_measures(0.3 * sent + gaussian(0, *sent.shape), sent, 4)
    assert_mean(measures[..., 0] / 16, 0.09)
    assert_mean(measures[..., 1] / 16, 1)


def test_with_a_long_frame_the_bit_error_rate_is_q_of_root_snr():
    sent, meter = blocks.QamSource(1, 5000, 16)(5), blocks.SymbolMeter(1, 5000, 16)
    meter(2j * sent + gaussian(0, *sent.shape), sent)
    expected = special.ndtr(-2)
    assert meter.result()["bit_error_rate"] == pytest.approx(
        expected, abs=4 * (expected / (2 * sent.size)) ** 0.5
    )
    assert meter.result()["evm_percent"] == pytest.approx(50, rel=4 / sent.size**0.5)
