"""TR 38.901 channels against Sionna's figures; tests/reference/README.md says whence."""

import importlib
import math

import pytest

from support import ROOT, reference

with pytest.MonkeyPatch.context() as patch:
    patch.syspath_prepend(ROOT / "tools")
    comparison = importlib.import_module("compare_sionna")


def assert_agrees(case, expected):
    found = comparison.our_figures(case, 2000)
    misses = {
        name: (found[name], theirs)
        for name, theirs in expected.items()
        if not abs(found[name][0] - theirs[0]) <= 0.005 + 4 * math.hypot(found[name][1], theirs[1])
    }
    assert not misses


@pytest.mark.slow
@pytest.mark.parametrize("row", reference("geometric_channels"), ids=lambda r: r["args"].split()[1])
def test_the_usual_32_port_set_up_agrees_with_sionna(row):
    words = row["args"].split()
    flags = dict(zip(words[::2], words[1::2], strict=True))
    case = comparison.Case(
        flags["--channel"],
        tuple(map(int, flags["--array"].split("x"))),
        int(flags["--user-antennas"]),
        float(flags["--carrier-ghz"]),
        tuple(map(float, flags["--array-spacing"].split(","))),
    )
    assert round(case.cell().downtilt_deg, 1) == float(flags["--downtilt-deg"])
    assert_agrees(case, row["features"])


@pytest.mark.slow
@pytest.mark.parametrize("name", comparison.CASES)
def test_other_channels_arrays_carriers_and_speeds_agree_with_sionna(name):
    stored = reference("sionna_channels")[name]
    case = comparison.Case(**stored["case"])
    assert case.cell() == comparison.CASES[name].cell()
    assert_agrees(case, stored["features"])
