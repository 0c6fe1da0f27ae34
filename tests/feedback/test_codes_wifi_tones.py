import numpy as np
import pytest

from csiloop import Grid
from csiloop.feedback.codes.wifi_tones import amendments, reported_tones


def mirrored(*runs):
    above = [tone for run in runs for tone in run]
    return sorted(above + [-tone for tone in above])


def without(tones, *pilots):
    return [tone for tone in tones if abs(tone) not in pilots]


AC_20, AC_40, AC_80 = mirrored(range(1, 29)), mirrored(range(2, 59)), mirrored(range(2, 123))
AC_160 = mirrored(range(6, 127), range(130, 251))
AX_20, AX_40, AX_80 = AC_80, mirrored(range(3, 245)), mirrored(range(3, 501))
AX_160 = mirrored(range(12, 510), range(515, 1013))
# Wireshark 4.0.17's 802.11 dissector has 802.11ac's counts and ungrouped tones, and 802.11ax's
# tones up to 80 MHz. 802.11ac's grouped tones are its Delta SNR tones of half the group.
# 802.11ax at 160 MHz is from Wi-BFI.
BANDS = [
    ("ac", 64, AC_20, 1, 52, without(AC_20, 7, 21)),
    ("ac", 64, AC_20, 2, 30, mirrored([1], range(2, 29, 2))),
    ("ac", 64, AC_20, 4, 16, mirrored([1], range(4, 29, 4))),
    ("ac", 128, AC_40, 1, 108, without(AC_40, 11, 25, 53)),
    ("ac", 128, AC_40, 2, 58, mirrored(range(2, 59, 2))),
    ("ac", 128, AC_40, 4, 30, list(range(-58, 59, 4))),
    ("ac", 256, AC_80, 1, 234, without(AC_80, 11, 39, 75, 103)),
    ("ac", 256, AC_80, 2, 122, mirrored(range(2, 123, 2))),
    ("ac", 256, AC_80, 4, 62, list(range(-122, 123, 4))),
    ("ac", 512, AC_160, 1, 468, without(AC_160, 25, 53, 89, 117, 139, 167, 203, 231)),
    ("ac", 512, AC_160, 2, 244, without(range(-250, 251, 2), 0, 2, 4, 128)),
    ("ac", 512, AC_160, 4, 124, without(range(-250, 251, 4), 2)),
    ("ax", 256, AX_20, 4, 64, mirrored([2, 122], range(4, 121, 4))),
    ("ax", 256, AX_20, 16, 20, mirrored([2, 4, 20, 36, 52, 68, 84, 100, 116, 122])),
    ("ax", 512, AX_40, 4, 122, without(range(-244, 245, 4), 0)),
    ("ax", 512, AX_40, 16, 32, mirrored(range(4, 245, 16))),
    ("ax", 1024, AX_80, 4, 250, without(range(-500, 501, 4), 0)),
    ("ax", 1024, AX_80, 16, 64, mirrored(range(4, 501, 16))),
    ("ax", 2048, AX_160, 4, 500, without(range(-1012, 1013, 4), 0, 4, 8, 512)),
]


@pytest.mark.parametrize(("name", "size", "occupied", "group", "count", "tones"), BANDS)
def test_the_reported_tones_are_the_standard_s(name, size, occupied, group, count, tones):
    assert len(tones) == count
    for grid in (Grid(size, occupied), Grid.centred(size, 2 * occupied[-1])):
        assert name in amendments(grid)
        assert grid.frequencies[reported_tones(grid, group, name)].tolist() == tones
    closed = Grid.centred(size, len(occupied))
    ranks = np.argsort(np.argsort(closed.frequencies))[reported_tones(closed, group, name)]
    assert [occupied[rank] for rank in ranks] == tones


def test_a_grid_that_both_amendments_have_is_the_older_one_s_unless_asked():
    grid = Grid(256, AC_80)
    assert amendments(grid) == ("ac", "ax")
    assert [len(reported_tones(grid, group)) for group in (1, 2, 4, 16)] == [234, 122, 62, 20]
    assert reported_tones(grid, 16, "ac") is None and reported_tones(grid, 2, "ax") is None
    assert [amendments(Grid(512, each))[0] for each in (AC_160, AX_40)] == ["ac", "ax"]


def test_a_capture_without_pilots_is_still_wi_fi():
    grid = Grid(256, without(AC_80, 11, 39, 75, 103))
    assert amendments(grid) == ("ac",) and len(reported_tones(grid, 1)) == grid.num_tones


def test_other_grids_and_groups_have_none():
    for grid in (Grid(64), Grid.centred(64, 52), Grid.centred(128, 56), Grid(64, AC_20[::5])):
        assert amendments(grid) == () and reported_tones(grid, 4) is None
    assert reported_tones(Grid(64, AC_20), 16) is None
    assert reported_tones(Grid(64, AC_20), 3) is None
    assert reported_tones(Grid(1024, AX_80), 1) is None
