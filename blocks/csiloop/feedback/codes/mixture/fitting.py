"""Fitting a mixture to a cell's reports, by rounds of hard assignment."""

import numpy as np

from csiloop.arrays import Array, energies
from csiloop.feedback.codes.mixture import matching
from csiloop.feedback.codes.mixture.book import Book
from csiloop.feedback.codes.mixture.code import LOWEST_LEVEL, STEPS
from csiloop.feedback.codes.mixture.matching import adjoint
from csiloop.feedback.codes.subbands import in_batches

# All found by trial on UMa.
_ROUNDS = 10
# Each component also counts the whole cell's statistics as so many reports.
_PRIOR_REPORTS = 4
# The fit ignores detail that this many bits would not reach.
_NOMINAL_BITS = 100
_PIVOT_CHOICES = 2
_ADAPTATION = (3.0, 1.5, 0.4, 8.0, 1.5)
_VALUES_AT_ONCE = 2**18


def fit_book(reports: Array, array: tuple[int, int, int], num_components: int) -> Book:
    """Fit to unit columns [report, antenna, point], with a power of two of components."""
    beams = matching.beam_grid(array)
    at_once = max(_VALUES_AT_ONCE // (reports.shape[1] * max(reports.shape[1:])), 1)

    def steer(batch: Array) -> Array:
        strongest = matching.beam_powers(batch, beams, array[2]).argmax(axis=1)
        return matching.in_phase(batch) * beams[strongest, :, None].conj()

    steered = in_batches(steer, reports, at_once)
    steered = np.concatenate([steered, mirrored(steered, array[2])])
    rows = steered.reshape(-1, steered.shape[2])
    frequency_basis = _eigenvectors(adjoint(rows) @ rows)
    spectra = steered @ frequency_basis
    owners = np.random.default_rng(0).integers(num_components, size=len(spectra))
    for _ in range(_ROUNDS):
        bases, variances = _components(spectra, owners, num_components)
        likelihood = matching.Likelihood.of(bases, variances, _NOMINAL_BITS)
        owners = in_batches(likelihood.scores, spectra, at_once).argmax(axis=1)
    popularity = np.argsort(-np.bincount(owners, minlength=num_components), kind="stable")
    owners = np.argsort(popularity)[owners]
    bases, variances = _components(spectra, owners, num_components)
    levels = np.maximum(np.round(STEPS * np.log2(variances)), LOWEST_LEVEL).astype(np.int16)
    pivots = _pivots(spectra, owners, bases, variances)
    return Book(
        beams, bases, frequency_basis, levels, pivots, np.array(_ADAPTATION), np.array(array[2])
    )


def mirrored(reports: Array, polarisations: int) -> Array:
    """Reverse each panel and the band, and conjugate.

    Every ray keeps its angle and delay and gets another phase, so this is as likely a channel.
    """
    panels = reports.reshape(len(reports), polarisations, -1, reports.shape[2])
    return panels[:, :, ::-1, ::-1].conj().reshape(reports.shape)


def _eigenvectors(covariance: Array) -> Array:
    return np.linalg.eigh(covariance.astype(complex))[1][:, ::-1].astype(np.complex64)


def _side_by_side(spectra: Array) -> Array:
    count, num_antennas, num_columns = spectra.shape
    return spectra.swapaxes(0, 1).reshape(num_antennas, count * num_columns)


def _components(spectra: Array, owners: Array, count: int) -> tuple[Array, Array]:
    """Return each one's basis [component, antenna, row] and variances [component, row, column]."""
    _, num_antennas, num_columns = spectra.shape
    members = [_side_by_side(spectra[owners == component]) for component in range(count)]
    covariances = [each @ adjoint(each) for each in members]
    prior = _PRIOR_REPORTS / len(spectra)
    pooled = prior * np.sum(covariances, axis=0)
    bases = np.array([_eigenvectors(each + pooled) for each in covariances])
    sums = np.array(
        [
            energies(adjoint(basis) @ each).reshape(num_antennas, -1, num_columns).sum(axis=1)
            for basis, each in zip(bases, members, strict=True)
        ]
    )
    sizes = np.bincount(owners, minlength=count)[:, None, None]
    return bases, (sums + prior * sums.sum(axis=0)) / (sizes + _PRIOR_REPORTS) + 1e-12


def _pivots(spectra: Array, owners: Array, bases: Array, variances: Array) -> Array:
    """Return [component, choice]: evenly spaced quantiles of the first cell's size."""
    found = []
    for component, basis in enumerate(bases):
        sizes = np.abs(spectra[owners == component, :, 0] @ basis[:, 0].conj())
        # The typical size keeps an empty component usable.
        sizes = np.append(sizes, np.sqrt(variances[component, 0, 0]))
        found.append(np.quantile(sizes, (np.arange(_PIVOT_CHOICES) + 0.5) / _PIVOT_CHOICES))
    return np.array(found, np.float32)
