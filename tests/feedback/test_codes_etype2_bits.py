import math

import numpy as np
import pytest

from csiloop import InputError
from csiloop.feedback.codes.etype2.code import EnhancedTypeTwoCode, Reports
from csiloop.feedback.codes.nr_array import PortLayout


def report_with(code, count):
    """One report whose first `count` coefficients, delay by delay, are kept."""
    random, rows = np.random.default_rng(count), 2 * code.num_beams
    bitmap = (np.arange(rows * code.num_delays) < count).reshape(1, -1, rows).swapaxes(1, 2) * 1
    k2, c = (random.integers(top, size=bitmap.shape) * bitmap for top in (8, 16))
    head = (3, 17, 0, 100, min(count, rows) - 1, 9)
    return Reports(*(np.array([each]) for each in head), bitmap, k2, c)


@pytest.mark.parametrize("count", [1, 2, 3, 4, 5, 8, 9, 16])
def test_a_report_has_the_size_of_the_coefficients_that_it_sends(count):
    code = EnhancedTypeTwoCode(PortLayout(8, 2), 4, 13)
    report = report_with(code, count)
    packed = code.pack(report)
    # TS 38.212 Tables 6.3.2.1.2-8 and -1A with K0 = 16, 16 rotations, C(16, 4) and C(12, 3).
    size = 4 + 4 + 11 + math.ceil(math.log2(count)) + 4 + 8 + 7 * (count - 1) + 32
    assert code.lengths(packed).tolist() == [size] and code.num_bits == 172
    assert packed.shape == (1, 22) and not np.unpackbits(packed)[size:].any()
    np.testing.assert_allclose(code.precoders(code.unpack(packed)), code.precoders(report))


@pytest.mark.parametrize("rank", [1, 2, 3, 4])
@pytest.mark.parametrize("limit", [None, 1, 5])
@pytest.mark.parametrize(("layout", "combination"), [((6, 1), 5), ((4, 4), 1)])
def test_damaged_bits_decode_and_only_those_within_the_length_count(
    layout, combination, limit, rank
):
    code = EnhancedTypeTwoCode(
        PortLayout(*layout), combination, 18 + 8 * (rank % 2), 2, limit, rank
    )
    bits = np.random.default_rng(0).integers(2, size=(200, code.num_bits))
    bits[:2] = [[0], [1]]
    damaged = np.packbits(bits, axis=1)
    lengths, found = code.lengths(damaged), code.decode(damaged)
    np.testing.assert_allclose(np.linalg.norm(found, axis=3), 1)
    assert lengths.max() == code.num_bits
    cut = np.packbits(bits * (np.arange(code.num_bits) < lengths[:, None]), axis=1)
    assert np.array_equal(code.decode(cut), found)


def test_a_subband_whose_delays_cancel_still_has_a_precoder():
    code = EnhancedTypeTwoCode(PortLayout(2, 1), 2, 8)
    bitmap = np.zeros((1, 4, 2), int)
    bitmap[0, 0] = 1
    # 1 - exp(j 2 pi t n / N3) is zero at t = 0.
    report = Reports(*np.zeros((5, 1), int), np.array([15]), bitmap, 7 * bitmap, bitmap * [0, 8])
    np.testing.assert_allclose(code.decode(code.pack(report))[0, 0, 0], [0.5**0.5, 0.5**0.5, 0, 0])


def test_ranks_that_the_standard_lacks_are_not_legal():
    def ranks(layout, combination, size):
        codes = (
            EnhancedTypeTwoCode(PortLayout(*layout), combination, size, rank=rank)
            for rank in range(6)
        )
        return [code.rank for code in codes if code.is_legal]

    assert ranks((2, 1), 2, 13) == ranks((8, 2), 6, 13) == [1, 2, 3, 4]
    assert ranks((8, 2), 7, 13) == ranks((8, 2), 8, 13) == [1, 2]
    assert ranks((1, 1), 1, 13) == ranks((2, 1), 3, 13) == []
    # K0 = 1, so a report has at most two coefficients.
    assert ranks((8, 2), 1, 4) == [1, 2]
    with pytest.raises(InputError, match="no combination 7 at rank 3"):
        EnhancedTypeTwoCode(PortLayout(8, 2), 7, 13, rank=3).decode(np.zeros((1, 99), np.uint8))
