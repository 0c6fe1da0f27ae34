import numpy as np
import pytest

from csiloop import Grid, InputError, blocks
from csiloop.channel.products import apply_matrix, per_tone_product
from support import assert_mean, gaussian


@pytest.mark.parametrize(("num_samples", "num_taps"), [(77, 6), (3, 9), (130, 1)])
def test_the_emulator_is_one_long_convolution_without_a_conjugate(num_samples, num_taps):
    signal, taps = gaussian(0, 7, 3, num_samples), gaussian(1, 7, 2, 3, num_taps)
    taps[..., 1:2] = 0
    emulator = blocks.ChannelEmulator(2, 3, num_taps, num_samples, noise_variance=0)
    received = np.concatenate(
        [emulator(signal[part], taps[part]) for part in (slice(2), slice(2, 7))]
    )
    streams = signal.transpose(1, 0, 2).reshape(3, -1)
    for frame, user in np.ndindex(7, 2):
        expected = sum(np.convolve(streams[m], taps[frame, user, m]) for m in range(3))
        np.testing.assert_allclose(
            received[frame, user], expected[frame * num_samples :][:num_samples], atol=1e-5
        )


def test_the_noise_has_unit_variance():
    received = blocks.ChannelEmulator(2, 1, 1, 50)(np.zeros((500, 1, 50)), np.ones((500, 2, 1, 1)))
    assert_mean(np.abs(received) ** 2, 1)


@pytest.mark.parametrize("columns", [1, 16, 37])
def test_the_products_match_einsum(columns):
    left, right, matrix = (
        gaussian(0, 3, 5, 2, columns),
        gaussian(1, 3, 5, 7, columns),
        gaussian(2, columns, 19),
    )
    expected = np.einsum("fcin,fcjn->fijn", left, right)
    np.testing.assert_allclose(per_tone_product(left.swapaxes(1, 2), right), expected, atol=1e-5)
    np.testing.assert_allclose(apply_matrix(left, matrix), left @ matrix, atol=1e-5)
    assert np.array_equal(apply_matrix(left[1:2], matrix), apply_matrix(left, matrix)[1:2])


def test_clusters_are_the_paper_s():
    # Section IV: a cluster of even width reaches one further up than down, and wraps round.
    assert Grid(8).clusters(2)[1].tolist() == [0, 0, 0, 1, 1, 1, 1, 0]
    assert Grid(9).clusters(3)[1].tolist() == [0, 0, 1, 1, 1, 2, 2, 2, 0]
    with pytest.raises(InputError, match="try 1, 2, 4, 8"):
        Grid(8).clusters(3)


def test_with_guard_bands_no_cluster_spans_the_gap():
    grid = Grid.centred(16, 6)
    centres, membership = grid.clusters(2)
    assert grid.frequencies.tolist() == [1, 2, 3, -3, -2, -1]
    assert (grid.frequencies[centres].tolist(), membership.tolist()) == (
        [-2, 2],
        [1, 1, 1, 0, 0, 0],
    )
