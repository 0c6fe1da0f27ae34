"""Channel statistics learned from examples."""

import dataclasses
from collections.abc import Iterable

import numpy as np
import scipy.linalg

from csiloop.arrays import Array
from csiloop.channel.grid import Grid
from csiloop.channel.statistics import ChannelStatistics
from csiloop.channel.tap_fit import learn_tap_fit

# One draw's antennas say much the same of its delays, so it gives a few, or fewer in a wide band.
_ROWS_PER_DRAW, _ROWS_IF_WIDE, _WIDE_TONES = 4, 2, 4096
# Weaker components are complex64's rounding.
_LEAST_SHARE = 1e-12


def rows_per_draw(grid: Grid) -> int:
    return _ROWS_IF_WIDE if grid.num_tones > _WIDE_TONES else _ROWS_PER_DRAW


def statistics_of(grid: Grid, batches: Iterable[Array]) -> ChannelStatistics:
    """Estimate the covariances of draws [draw, antenna, subcarrier], and give them unit power."""
    rows: list[Array] = []
    across_antennas, done = np.zeros(()), 0
    per_draw = rows_per_draw(grid)
    for draws in batches:
        count, num_antennas, _ = draws.shape
        turns = per_draw * (done + np.arange(count))[:, None] + np.arange(per_draw)
        rows.append(
            draws[np.arange(count)[:, None], turns % num_antennas].reshape(-1, grid.num_tones)
        )
        sampled = np.moveaxis(draws[..., :: -(-grid.num_tones // 16)], 1, 0).reshape(
            num_antennas, -1
        )
        across_antennas = across_antennas + sampled.astype(complex) @ sampled.conj().T
        done += count
    columns = np.concatenate(rows, dtype=complex).T
    if columns.shape[1] >= grid.num_tones:
        return statistics_from(grid, columns @ columns.conj().T, across_antennas)
    # The draws span only some of the band's directions, and a channel may have others.
    basis, within = scipy.linalg.qr(columns, mode="economic", overwrite_a=True)
    found = statistics_from(grid, within @ within.conj().T, across_antennas, basis)
    return dataclasses.replace(found, is_exact=False)


def statistics_from(
    grid: Grid, across_tones: Array, across_antennas: Array, basis: Array | None = None
) -> ChannelStatistics:
    """Give two covariances unit power. The first may be in an orthonormal `basis` of the tones."""
    powers, components = np.linalg.eigh(across_tones / np.trace(across_tones).real)
    kept = np.flatnonzero(powers > _LEAST_SHARE)[::-1]
    powers, components = grid.num_tones * powers[kept], components[:, kept]
    rows = (components if basis is None else basis @ components).T
    masking = learn_tap_fit(grid, rows * np.sqrt(powers)[:, None])(rows).T
    num_antennas = len(across_antennas)
    antennas = across_antennas * num_antennas / np.trace(across_antennas).real
    return ChannelStatistics(grid, num_antennas, masking, powers, antennas, physical=False)
