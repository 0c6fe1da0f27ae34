import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from csiloop import InputError, pack_bits, unpack_bits

FIELDS = st.lists(
    st.integers(0, 56).flatmap(
        lambda width: st.tuples(st.integers(0, 2**width - 1), st.just(width))
    )
)


@given(FIELDS, st.booleans())
def test_packing_matches_a_string_of_bits(fields, lsb_first):
    values, widths = [value for value, _ in fields], [width for _, width in fields]
    order = -1 if lsb_first else 1
    bits = "".join(f"{value:0{width}b}"[::order] for value, width in fields if width)
    expected = [int(bits[i : i + 8].ljust(8, "0")[::order], 2) for i in range(0, len(bits), 8)]
    packed = pack_bits([values, values], widths, lsb_first)
    assert packed.tolist() == [expected, expected]
    assert unpack_bits(packed, widths, lsb_first).tolist() == [values, values]


@given(st.binary(max_size=40), st.lists(st.integers(0, 56), max_size=8), st.booleans())
def test_any_bytes_unpack_into_range_or_are_too_few(raw, widths, lsb_first):
    packed = np.frombuffer(raw, np.uint8)
    if 8 * len(raw) < sum(widths):
        with pytest.raises(InputError, match="enough"):
            unpack_bits(packed, widths, lsb_first)
    else:
        assert all(
            0 <= v < 2**w
            for v, w in zip(unpack_bits(packed, widths, lsb_first).tolist(), widths, strict=True)
        )


@pytest.mark.parametrize(
    ("values", "widths"), [([4], [2]), ([-1], [2]), ([1, 1], [2]), ([0], [57])]
)
def test_a_value_that_does_not_fit_is_refused(values, widths):
    with pytest.raises(InputError):
        pack_bits(values, widths)
