"""Removing the timing offset that a receiver adds to each snapshot.

A delay common to a user's antennas changes no beam, but it smears the learned delay profile. The
strongest path is a poor anchor, because fading moves it. So each snapshot is shifted to fit the
learned covariance best, and the two are refined in turn.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from csiloop.arrays import Array
from csiloop.channel.grid import Grid

_OVERSAMPLING = 8
# A snapshot's antennas share its offset, so in a large one a few of them find it.
_SNAPSHOT_VALUES = 2**12
_FEWEST_ANTENNAS = 2
_MAX_COMPONENTS = 24
# Components weaker than this share of the power count as noise; it falls from round to round.
_FLOORS = np.geomspace(3e-2, 1e-3, 24)


@dataclass(frozen=True)
class Aligner:
    """Shifts snapshots to put the most energy into `templates` [component, subcarrier]."""

    grid: Grid
    templates: Array

    def __call__(self, responses: Array) -> Array:
        """Align responses [frame, user, antenna, subcarrier], each user on its own."""
        size, frequencies = self.grid.fft_size, self.grid.frequencies
        energy, some = np.zeros((*responses.shape[:2], 2 * size)), _some_antennas(responses)
        padded = np.zeros((*some.shape[:3], 2 * size), complex)
        for template in self.templates:
            padded[..., frequencies] = some * template.conj()
            echoes = scipy.fft.ifft(padded)
            energy += np.sum(echoes.real**2 + echoes.imag**2, axis=2)
        # The energy is a trigonometric polynomial in the delay, so Newton finds its peak exactly.
        series = scipy.fft.rfft(energy)[..., :size]
        delays = np.argmax(scipy.fft.irfft(series, _OVERSAMPLING * size), axis=-1) / _OVERSAMPLING
        rates = 2j * np.pi * np.arange(size) / size
        for _ in range(4):
            terms = series * np.exp(delays[..., None] * rates)
            slope, curvature = (terms @ rates).real, (terms @ rates**2).real
            with np.errstate(over="ignore"):
                step = -slope / np.minimum(curvature, -1e-300)
            delays += np.clip(step, -0.5 / _OVERSAMPLING, 0.5 / _OVERSAMPLING)
        return responses * np.exp(2j * np.pi * delays[..., None, None] * frequencies / size)


def learn_aligner(grid: Grid, responses: Array) -> Aligner:
    """Find the alignment under which `responses` have the most compact covariance."""
    responses = _some_antennas(responses)
    by_peak = Aligner(grid, np.ones((1, grid.num_tones)))(responses)
    # Starting from no shift at all keeps a file that has no offsets as it is.
    candidates = [_refine(grid, responses, start) for start in (responses, by_peak)]
    templates = min(
        candidates, key=lambda found: _spread(_components(found(responses))[0])
    ).templates
    # Move to where whole taps describe the channel best, starting from tap 0.
    shifts, aligned = np.arange(-16, 16) / 32, Aligner(grid, templates)(responses)
    profiles = [_tap_powers(grid, aligned, shift) for shift in shifts]
    best = int(np.argmin([_spread(profile) for profile in profiles]))
    window = np.arange(grid.fft_size)[:, None] + np.arange(max(grid.fft_size // 4, 1))
    lead = np.argmax(profiles[best][window % grid.fft_size].sum(axis=1))
    return Aligner(grid, templates * grid.delay_responses([-shifts[best] - lead]).T)


def _some_antennas(responses: Array) -> Array:
    num_antennas, num_tones = responses.shape[2:]
    count = max(_SNAPSHOT_VALUES // num_tones, _FEWEST_ANTENNAS)
    return responses[:, :, :: -(-num_antennas // count)]


def _refine(grid: Grid, responses: Array, aligned: Array) -> Aligner:
    for floor in _FLOORS:
        shares, vectors = _components(aligned)
        weights = np.sqrt(shares / (shares + floor))[:_MAX_COMPONENTS, None]
        aligner = Aligner(grid, weights * vectors[:_MAX_COMPONENTS])
        aligned = aligner(responses)
    return aligner


def _components(responses: Array) -> tuple[Array, Array]:
    """Return the covariance's eigenvalues as shares of the power, and its eigenvectors as rows."""
    _, singular, vectors = np.linalg.svd(
        responses.reshape(-1, responses.shape[-1]), full_matrices=False
    )
    return singular**2 / np.sum(singular**2), vectors


def _tap_powers(grid: Grid, responses: Array, shift: float) -> Array:
    bins = np.zeros((*responses.shape[:3], grid.fft_size), complex)
    bins[..., grid.tones] = responses * grid.delay_responses([-shift])[:, 0]
    powers = np.mean(np.abs(scipy.fft.ifft(bins)) ** 2, axis=(0, 1, 2))
    return powers / powers.sum()


def _spread(shares: Array) -> float:
    """About the bits that it takes to describe components of these powers."""
    return float(np.sum(np.log2(1 + shares / _FLOORS[-1])))
