"""The tones that an IEEE 802.11ac or ax beamforming report covers, over the whole band."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from csiloop.arrays import Array
from csiloop.channel.grid import Grid

Amendment: TypeAlias = Literal["ac", "ax"]


@dataclass(frozen=True, eq=False)
class _Band:
    """One bandwidth of one amendment. Tones are signed, and rise.

    Attributes:
        needed: the occupied tones that a grid cannot do without.
        reported: for each grouping Ng.
    """

    amendment: Amendment
    fft_size: int
    occupied: Array
    needed: Array
    reported: dict[int, Array]


def _both_sides(*runs: tuple[int, int], step: int = 1, also: tuple[int, ...] = ()) -> Array:
    """Return the tones of runs (first, last) above DC, with their mirror images below it."""
    above = [*also, *(tone for first, last in runs for tone in range(first, last + 1, step))]
    return np.union1d(above, np.negative(above))


def _ac(fft_size: int, runs: list[tuple[int, int]], pilots: tuple[int, ...]) -> _Band:
    occupied = _both_sides(*runs)
    data = np.setdiff1d(occupied, _both_sides(also=pilots))
    # Groups count inwards from the top of a run, and its first tone is always reported.
    grouped = {
        group: _both_sides(
            *((first + (last - first) % group, last) for first, last in runs),
            step=group,
            also=tuple(first for first, _ in runs),
        )
        for group in (2, 4)
    }
    return _Band("ac", fft_size, occupied, data, {1: data} | grouped)


def _ax(fft_size: int, runs: list[tuple[int, int]], reported: dict[int, Array]) -> _Band:
    # Its reports include some pilots, so none may be missing.
    return _Band("ax", fft_size, _both_sides(*runs), _both_sides(*runs), reported)


_BANDS = (
    _ac(64, [(1, 28)], (7, 21)),
    _ac(128, [(2, 58)], (11, 25, 53)),
    _ac(256, [(2, 122)], (11, 39, 75, 103)),
    _ac(512, [(6, 126), (130, 250)], (25, 53, 89, 117, 139, 167, 203, 231)),
    _ax(256, [(2, 122)], {ng: _both_sides((4, 120), step=ng, also=(2, 122)) for ng in (4, 16)}),
    _ax(512, [(3, 244)], {ng: _both_sides((4, 244), step=ng) for ng in (4, 16)}),
    _ax(1024, [(3, 500)], {ng: _both_sides((4, 500), step=ng) for ng in (4, 16)}),
    # Groups of 16 at 160 MHz are left out, because no source at hand lists their tones.
    _ax(2048, [(12, 509), (515, 1012)], {4: _both_sides((12, 508), (516, 1012), step=4)}),
)


def _frequencies_in(band: _Band, grid: Grid) -> Array | None:
    """Return the band's tone that each of the grid's stands for, rising, if the grid is its own."""
    if grid.fft_size != band.fft_size:
        return None
    rising = np.sort(grid.frequencies)
    same_edges = np.array_equal(rising[[0, -1]], band.occupied[[0, -1]])
    if same_edges and np.isin(band.needed, rising).all():
        return rising
    # As many tones around an empty DC are the same band with its other gaps closed.
    closed = Grid.centred(band.fft_size, len(band.occupied))
    return band.occupied if np.array_equal(grid.tones, closed.tones) else None


def amendments(grid: Grid) -> tuple[Amendment, ...]:
    """Return every amendment that has this grid.

    A grid has no bandwidth, so 802.11ac at 80 MHz and 802.11ax at 20 MHz look the same. So do
    802.11ac at 160 MHz and 802.11ax at 40 MHz, when given only as 484 tones around DC.
    """
    return tuple(band.amendment for band in _BANDS if _frequencies_in(band, grid) is not None)


def reported_tones(grid: Grid, group: int, only: Amendment | None = None) -> Array | None:
    """Return positions on the grid's subcarrier axis, rising in frequency.

    Args:
        group: Ng. The result is None if Wi-Fi has no such grid, or no such group on it.
        only: the amendment to follow. Without it, "ac" decides where both have the grid and group.
    """
    for band in _BANDS:
        if group in band.reported and only in (None, band.amendment):
            frequencies = _frequencies_in(band, grid)
            if frequencies is not None:
                return np.argsort(grid.frequencies)[np.isin(frequencies, band.reported[group])]
    return None
