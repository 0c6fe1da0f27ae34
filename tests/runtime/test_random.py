import numpy as np
import pytest
from scipy import stats

from csiloop import RandomStream
from csiloop.kernels.threefry import fill_words
from support import assert_mean


def test_threefry_gives_the_published_answer():
    # Random123's known answer for Threefry 2x32 with 20 rounds, zero key and zero counter.
    words = np.empty((1, 2), np.uint32)
    fill_words(0, 0, 0, words)
    assert words.ravel().tolist() == [0x6B200159, 0x99BA4EFE]


@pytest.mark.parametrize("draw", ["complex_normal", "uniform", "bytes"])
def test_a_frame_gets_the_same_values_in_any_batch(draw):
    stream = RandomStream(3, "block")
    whole = getattr(stream.seek(0), draw)((10, 3, 177))
    assert np.array_equal(getattr(stream.seek(4), draw)((3, 3, 177)), whole[4:7])


def test_gaussians_are_box_muller_of_the_uniforms():
    uniforms = RandomStream(1, "a").uniform((50, 700, 2))
    expected = -np.sqrt(-2.5 * np.log(uniforms[..., 0])) * np.exp(2j * np.pi * uniforms[..., 1])
    # float32 rounds a uniform near 1, which moves a radius near 0 by up to 4e-4.
    np.testing.assert_allclose(
        RandomStream(1, "a").complex_normal((50, 700), 2.5), expected, 1e-5, 1e-4
    )


def test_gaussians_have_the_right_law():
    values = RandomStream(0, "noise").complex_normal((400, 1001)).ravel().astype(complex)
    assert stats.kstest(np.abs(values) ** 2, "expon").pvalue > 1e-3
    assert stats.kstest(np.angle(values), "uniform", (-np.pi, 2 * np.pi)).pvalue > 1e-3
    assert_mean(np.abs(values) ** 2, 1)


def test_seeds_names_frames_and_successive_draws_are_independent():
    stream, shape = RandomStream(0, "a"), (20000, 1)
    first = stream.complex_normal(shape)
    others = [stream.complex_normal(shape), stream.seek(1).complex_normal(shape)]
    others += [
        each.complex_normal(shape)
        for each in (RandomStream(1, "a"), RandomStream(0, "b"), stream.child("c"))
    ]
    for other in others:
        assert_mean(first * other.conj(), 0)
