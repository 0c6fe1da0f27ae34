"""How well a report suits each beam and component. Both the fit and the encoder ask."""

import itertools
from dataclasses import dataclass

import numpy as np

from csiloop.arrays import Array, energies, phases
from csiloop.feedback.codes.subbands import unit
from csiloop.theory.quantization import reverse_waterfilling

# A component is judged on these groups of columns: the wideband one, and ever wider ones after it.
_GROUP_EDGES = (0, 1, 3, 7)
# Scores shrink with the water, and below this single precision could not rank them.
_LOWEST_WATER = 1e-4


def adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def in_phase(reports: Array) -> Array:
    """Turn each unit column of [report, antenna, point] towards the report's main direction."""
    gram = adjoint(reports) @ reports
    # The top eigenvector, by squaring. Only its phases matter, and only roughly.
    for _ in range(4):
        gram = unit(gram.reshape(len(gram), -1)).reshape(gram.shape)
        gram = gram @ gram
    strongest = np.einsum("rpp->rp", gram).real.argmax(axis=1)
    return reports * phases(gram[np.arange(len(gram)), :, strongest])[:, None]


def beam_grid(array: tuple[int, int, int]) -> Array:
    """Return DFT beams [beam, antenna] for an array's rows, columns and polarisations.

    There are four for each column and two for each row, raised to powers of two.
    """
    rows, columns, _ = array
    _, column, row = np.unravel_index(np.arange(np.prod(array)), array[::-1])
    counts = [
        2 ** (size * oversampling - 1).bit_length() if size > 1 else 1
        for size, oversampling in ((columns, 4), (rows, 2))
    ]
    bearing, elevation = np.unravel_index(np.arange(np.prod(counts)), counts)
    turns = np.outer(bearing / counts[0], column) + np.outer(elevation / counts[1], row)
    return np.exp(2j * np.pi * turns).astype(np.complex64)


def beam_powers(reports: Array, beams: Array, polarisations: int) -> Array:
    """Return [report, beam]: the sum over points and polarisations of |beam^H x|^2."""
    count, antennas, points = reports.shape
    panels = reports.reshape(count, polarisations, -1, points)
    return energies(beams[:, : antennas // polarisations].conj() @ panels).sum(axis=(1, 3))


def _groups(num_columns: int) -> list[slice]:
    edges = [edge for edge in _GROUP_EDGES if edge < num_columns] + [num_columns]
    return list(itertools.starmap(slice, itertools.pairwise(edges)))


def _flattened(hermitian: list[Array]) -> Array:
    """Real vectors whose dot product is the sum of the matrices' tr(A B)."""
    return np.concatenate([(each.real + each.imag).reshape(len(each), -1) for each in hermitian], 1)


def water(variances: Array, num_bits: int) -> float:
    """The mean distortion of a coded cell, over components [component, row, column]."""
    levels = [reverse_waterfilling(each.ravel(), num_bits)[1].max() for each in variances]
    return float(np.mean(levels))


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Each component's Gaussian, blind to the detail that a budget would not reach.

    With the variances v raised to the water D, the log likelihood of a table C = U^H X V is
    (sum(w |C|^2) - penalty) / D plus a constant, where w = 1 - D / v and the penalty is
    D sum(log(v / D)).

    Attributes:
        weights: w, [component, row, column].
        templates: [feature, component]: U diag(w) U^H, with each group of columns' mean w.
    """

    weights: Array
    penalties: Array
    templates: Array

    @classmethod
    def of(cls, bases: Array, variances: Array, num_bits: int) -> "Likelihood":
        """From U [component, antenna, row] and v [component, row, column]."""
        floor = max(water(variances, num_bits), _LOWEST_WATER)
        ratios = np.maximum(variances / floor, 1).astype(np.float32)
        weights = 1 - 1 / ratios
        means = (weights[..., group].mean(axis=2) for group in _groups(weights.shape[2]))
        forms = [(bases * mean[:, None]) @ adjoint(bases) for mean in means]
        return cls(weights, floor * np.log(ratios).sum(axis=(1, 2)), _flattened(forms).T)

    def scores(self, spectra: Array) -> Array:
        """From X V [report, antenna, column] to D times the log likelihood, [report, component]."""
        groups = (spectra[..., group] for group in _groups(spectra.shape[2]))
        features = _flattened([group @ adjoint(group) for group in groups])
        return features @ self.templates - self.penalties
