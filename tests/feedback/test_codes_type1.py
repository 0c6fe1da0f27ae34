import itertools

import numpy as np
import pytest

from csiloop import InputError
from csiloop.feedback.codes.nr_array import LAYOUTS, PortLayout
from csiloop.feedback.codes.nr_type1 import TypeOneCode
from csiloop.feedback.codes.subbands import unit
from support import gaussian

MEMBERS = np.repeat(np.eye(2, dtype=np.float32), 3, axis=1)


# TS 38.212 Table 6.3.1.1.2-1: i11, i12, i13 and i2.
@pytest.mark.parametrize(
    ("layout", "mode", "rank", "widths"),
    [
        ((1, 1), 1, 2, [0, 0, 0, 1]),
        ((2, 1), 1, 2, [3, 0, 1, 1]),
        ((2, 1), 2, 2, [2, 0, 1, 3]),
        ((6, 1), 2, 2, [4, 0, 2, 3]),
        ((4, 3), 2, 2, [3, 3, 2, 3]),
        ((2, 1), 2, 3, [3, 0, 0, 1]),
        ((2, 2), 1, 4, [3, 3, 2, 1]),
        ((8, 2), 2, 3, [4, 3, 2, 1]),
        ((12, 1), 1, 4, [5, 0, 2, 1]),
    ],
)
def test_the_fields_have_the_standard_s_widths(layout, mode, rank, widths):
    code = TypeOneCode(PortLayout(*layout), mode, 13, rank)
    assert code.widths == widths + 12 * widths[-1:] and code.num_bits == sum(code.widths)


@pytest.mark.parametrize("layout", LAYOUTS, ids=str)
def test_any_bits_decode_to_orthonormal_layers(layout):
    for mode, rank in itertools.product((1, 2), range(1, 5)):
        code = TypeOneCode(PortLayout(*layout), mode, 3, rank)
        assert code.is_legal == (layout != (1, 1) or (mode == 1 and rank <= 2))
        if code.is_legal:
            noise = np.random.default_rng(0).integers(256, size=(50, 4), dtype=np.uint8)
            found = code.decode(noise)
            overlaps = np.einsum("ratp,rbtp->rtab", found, found.conj())
            assert np.abs(overlaps - np.eye(rank)).max() < 1e-12
            assert code.lengths(noise).tolist() == 50 * [code.num_bits]


@pytest.mark.parametrize(
    ("layout", "mode", "rank"),
    [
        ((1, 1), 1, 2),
        ((2, 1), 2, 2),
        ((2, 1), 1, 4),
        ((3, 2), 1, 2),
        ((2, 2), 1, 3),
        ((4, 1), 1, 4),
        ((4, 2), 1, 3),
        ((8, 1), 2, 4),
    ],
)
def test_the_search_takes_the_most_power_and_then_the_best_first_layer(layout, mode, rank):
    code = TypeOneCode(PortLayout(*layout), mode, 2, rank)
    layers = unit(gaussian(0, 8, rank, 2 * code.layout.size, 6).astype(complex), axis=2)
    every = np.array(list(itertools.product(*(range(2**width) for width in code.widths))))
    received = np.einsum("wktp,tn,rlpn->rwlkn", code.layer_precoders(every), MEMBERS, layers)
    powers = np.sum(np.abs(received) ** 2, axis=4)
    total, first = powers.sum(axis=(2, 3)), powers[..., 0, 0]
    best_first = np.max(first * (total > total.max(axis=1, keepdims=True) - 1e-9), axis=1)
    packed = code.encode(layers, MEMBERS)
    received = np.einsum("rktp,tn,rlpn->rlkn", code.decode(packed), MEMBERS, layers)
    found = np.sum(np.abs(received) ** 2, axis=3)
    np.testing.assert_allclose(found.sum(axis=(1, 2)), total.max(axis=1), rtol=1e-9)
    np.testing.assert_allclose(found[:, 0, 0], best_first, rtol=1e-9)


@pytest.mark.parametrize("rank", [1, 2, 3, 4])
def test_a_word_is_found_again_in_any_batch(rank):
    code = TypeOneCode(PortLayout(8, 2), 1, 2, rank)
    sent = code.decode(np.random.default_rng(0).integers(256, size=(70, 2), dtype=np.uint8))
    phases = np.exp(1j * np.angle(gaussian(1, 70, rank, 1, 6)))
    layers = (sent.conj().swapaxes(2, 3) @ MEMBERS * phases).astype(np.complex64)
    packed = code.encode(layers, MEMBERS)
    np.testing.assert_allclose(code.decode(packed), sent, atol=1e-12)
    assert np.array_equal([code.encode(each[None], MEMBERS)[0] for each in layers], packed)


def test_a_rank_that_the_standard_lacks_is_refused():
    assert not TypeOneCode(PortLayout(4, 1), 1, 1, 5).is_legal
    with pytest.raises(InputError, match="no mode 1 at rank 3"):
        TypeOneCode(PortLayout(1, 1), 1, 2, 3).encode(gaussian(0, 1, 3, 2, 6), MEMBERS)
