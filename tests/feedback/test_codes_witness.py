"""The 3GPP decoders and bit counts against another implementation; each file names its source."""

import math

import numpy as np

from csiloop.feedback.codes.etype2.code import EnhancedTypeTwoCode, Reports
from csiloop.feedback.codes.nr_array import PortLayout
from csiloop.feedback.codes.nr_type1 import TypeOneCode
from csiloop.feedback.packing import pack_bits
from support import reference


def assert_projections(precoders, case):
    rows = precoders.reshape(case["rank"], -1)
    found = rows @ np.exp(1j * np.arange(rows.shape[1]) ** 2)
    wanted = np.array(case["projections"]) @ [1, 1j]
    np.testing.assert_allclose(found, wanted, atol=1e-6, err_msg=str(case))


def test_type_one_agrees_at_every_rank():
    cases = reference("nr_type1")["cases"]
    assert {case["rank"] for case in cases} == {1, 2, 3, 4}
    for case in cases:
        code = TypeOneCode(PortLayout(*case["layout"]), case["mode"], len(case["i2"]), case["rank"])
        assert code.num_bits == case["bits"]
        assert_projections(code.decode(pack_bits([case["i1"] + case["i2"]], code.widths)), case)


def reports_of(case, code):
    def coefficients(layers):
        digits = np.array([[int(digit, 16) for digit in layer] for layer in layers])
        return digits.reshape(code.rank, case["m"], -1).swapaxes(1, 2)

    rotation = case["q"][0] * code.layout.oversampling[1] + case["q"][1]
    return Reports(
        *(np.full(code.rank, shared) for shared in (rotation, case["i12"], case["i15"])),
        *(np.array(case[name]) for name in ("i16", "i18", "k1")),
        *(coefficients(case[name]) for name in ("bitmap", "k2", "c")),
    )


def test_enhanced_type_two_agrees_at_every_rank():
    cases = reference("nr_etype2")["cases"]
    assert {case["rank"] for case in cases} == {1, 2, 3, 4}
    for case in cases:
        layout, rank = PortLayout(*case["layout"]), case["rank"]
        code = EnhancedTypeTwoCode(layout, case["combination"], case["n3"], case["r"], rank=rank)
        assert (code.num_delays, code.num_allowed_in_layer) == (case["m"], case["k0"])
        packed = code.pack(reports_of(case, code))
        # Part 1's count is from TS 38.212 Table 6.3.2.1.2-8.
        count_bits = math.ceil(math.log2(case["k0"] if rank == 1 else 2 * case["k0"]))
        assert code.lengths(packed).tolist() == [count_bits + case["pmi_bits"]]
        assert_projections(code.decode(packed), case)
