"""Choosing a report's beam, component and path. It may change, for no decoder depends on it."""

from dataclasses import dataclass

import numpy as np

from csiloop.arrays import Array, energies, phases
from csiloop.feedback.codes.mixture import matching
from csiloop.feedback.codes.mixture.book import Format
from csiloop.feedback.codes.mixture.code import STEPS
from csiloop.feedback.codes.mixture.matching import adjoint
from csiloop.feedback.codes.mixture.search import nearest_paths

# The strongest beams, each of which is paired with every component.
_BEAMS = 3
_TURNS = 3
_PATHS_PER_EFFORT = 4


@dataclass(frozen=True)
class _Tries:
    """Ways to send each report, [report * try, ...], and the SGCS that each gives.

    Attributes:
        fields: [..., 3], the header's numbers.
        targets: U^H diag(beam)^H X, turned to suit the word.
    """

    fields: Array
    paths: Array
    targets: Array
    sgcs: Array

    def best(self, num_reports: int) -> "_Tries":
        """Keep one for each report."""
        by_report = self.sgcs.reshape(num_reports, -1)
        kept = by_report.argmax(axis=1) + by_report.shape[1] * np.arange(num_reports)
        return _Tries(self.fields[kept], self.paths[kept], self.targets[kept], self.sgcs[kept])


class Encoder:
    """Searches the likeliest pairs of beam and component narrowly, and the best one widely.

    Each point's phase is free. So it is turned to suit the component before the first search, and
    to suit the word that was found before the second.
    """

    def __init__(self, form: Format, effort: int) -> None:
        self._form, self._num_pairs = form, 2 + effort // 4
        self._narrow, self._wide = effort + 2, _PATHS_PER_EFFORT * effort
        self._beams = form.book.beams[: 2 ** form.header[0]]
        self._bases = form.book.antenna_bases[: 2 ** form.header[1]]
        variances = np.exp2(form.book.levels[: len(self._bases)] / STEPS)
        self._likelihood = matching.Likelihood.of(self._bases, variances, form.num_bits)

    def encode(self, reports: Array) -> Array:
        """From unit columns [report, antenna, point] to bits [report, bit]."""
        pairs, targets = self._shortlist(matching.in_phase(reports), self._num_pairs)
        turned = self._turned(targets, pairs[:, 1])
        first = self._search(pairs, turned, self._narrow).best(len(reports))
        second = self._search(first.fields, first.targets, self._wide)
        improved = (second.sgcs > first.sgcs)[:, None]
        return self._form.join(
            np.where(improved, second.fields, first.fields),
            np.where(improved, second.paths, first.paths),
        )

    def _shortlist(self, reports: Array, count: int) -> tuple[Array, Array]:
        """Return the likeliest pairs [report * try, 2], and the report in each one's rows."""
        powers = matching.beam_powers(reports, self._beams, int(self._form.book.polarisations))
        beams = np.argsort(-powers, axis=1, kind="stable")[:, :_BEAMS]
        steered = reports[:, None] * self._beams[beams, :, None].conj()
        spectra = steered.reshape(-1, *reports.shape[1:]) @ self._form.book.frequency_basis
        scores = self._likelihood.scores(spectra)
        pairs = np.argsort(-scores.reshape(len(reports), -1), axis=1)[:, :count]
        places, components = np.divmod(pairs, len(self._bases))
        owners = np.arange(len(reports))[:, None]
        targets = adjoint(self._bases[components]) @ steered[owners, places]
        fields = np.column_stack([beams[owners, places].ravel(), components.ravel()])
        return fields, targets.reshape(-1, *reports.shape[1:])

    def _turned(self, targets: Array, components: Array) -> Array:
        """Turn each point's phase to raise the likelihood, sum(w |target V|^2)."""
        basis, weights = self._form.book.frequency_basis, self._likelihood.weights[components]
        for _ in range(_TURNS):
            expected = (targets @ basis * weights) @ adjoint(basis)
            targets = targets * phases(_overlaps(targets, expected))[:, None]
        return targets

    def _search(self, fields: Array, targets: Array, width: int) -> _Tries:
        """Scale each target so that its pivot is exact, and search with `width` paths."""
        form, components = self._form, np.ascontiguousarray(fields[:, 1])
        tables = (targets @ form.book.frequency_basis).reshape(len(targets), -1)
        values = np.take_along_axis(tables, form.cells[components], axis=1)
        choices = form.book.pivots[components, : 2 ** form.header[2]]
        sizes = np.maximum(np.abs(tables[:, :1]), 1e-6)
        pivots = np.abs(np.log(choices / sizes)).argmin(axis=1)
        gains = choices[np.arange(len(pivots)), pivots, None] / sizes * phases(tables[:, :1]).conj()
        paths = nearest_paths(form.code, components, gains * values, width)
        words = form.tables(components, pivots, paths) @ adjoint(form.book.frequency_basis)
        overlaps = _overlaps(targets, words)
        sgcs = np.mean(energies(overlaps) / (_overlaps(words, words).real + 1e-30), axis=1)
        fields = np.column_stack([fields[:, :2], pivots])
        return _Tries(fields, paths, targets * phases(overlaps)[:, None], sgcs)


def _overlaps(first: Array, second: Array) -> Array:
    """Return [word, point]: each pair of columns' inner product."""
    return np.einsum("wap,wap->wp", first.conj(), second)
