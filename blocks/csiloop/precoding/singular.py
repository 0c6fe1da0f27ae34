"""The rule of `zero_forcing_beams` in float64, for estimates that are singular or nearly so."""

import math

import numpy as np

from csiloop.arrays import Array
from csiloop.kernels.compiler import inlined, kernel

# An estimate this close to the others' span lies in it, but for its own float32 rounding.
_RANK_TOLERANCE = 1e-5


def mend_beams(
    csit: Array, served: Array, power: float, ridge: float, places: Array, beams: Array
) -> None:
    """Form the `beams` anew at `places` [place, (frame, subcarrier)]."""
    num_users, num_antennas = csit.shape[1:3]
    size = num_antennas + (num_users if ridge else 0)
    rows, basis, rest = np.zeros((3, num_users + 2, size), np.complex128)
    users = np.empty(num_users, np.int64)
    _mend(csit, served, power, ridge, np.ascontiguousarray(places), users, rows, basis, rest, beams)


@inlined
def _project_out(vectors: Array, row: int, basis: Array, first: int, end: int) -> None:
    # Twice, because once leaves an error as large as what little may remain.
    for _ in range(2):
        for direction in range(first, end):
            overlap = 0j
            for m in range(vectors.shape[1]):
                overlap += basis[direction, m].conjugate() * vectors[row, m]
            for m in range(vectors.shape[1]):
                vectors[row, m] -= overlap * basis[direction, m]


@inlined
def _length(vectors: Array, row: int, end: int) -> float:
    energy = 0.0
    for m in range(end):
        value = vectors[row, m]
        energy += value.real * value.real + value.imag * value.imag
    return math.sqrt(energy)


@inlined
def _set_scaled(target: Array, row: int, source: Array, source_row: int, scale: float) -> None:
    for m in range(target.shape[1]):
        target[row, m] = source[source_row, m] * scale


@inlined
def _span_of_others(rows: Array, count: int, own: int, basis: Array, rest: Array) -> int:
    """Fill `basis` with orthonormal rows, taking the longest remainder first. Return its rank."""
    for j in range(count):
        _set_scaled(rest, j, rows, j, 1.0 * (j != own))
    for rank in range(count):
        best, best_length = rank, 0.0
        for j in range(count):
            length = _length(rest, j, rows.shape[1])
            if length > best_length:
                best, best_length = j, length
        if best_length <= _RANK_TOLERANCE:
            break
        _set_scaled(basis, rank, rest, best, 1 / best_length)
        for j in range(count):
            _project_out(rest, j, basis, rank, rank + 1)
    return rank


@kernel(
    "complex64[4] uint8[2] float64 float64 int64[2] -> "
    "int64[1] complex128[2] complex128[2] complex128[2] complex64[4]"
)
def _mend(
    csit: Array,
    served: Array,
    power: float,
    ridge: float,
    places: Array,
    users: Array,
    rows: Array,
    basis: Array,
    rest: Array,
    beams: Array,
) -> None:
    """`rows` holds the served users' unit estimates, and at its end a beam and a trial of one."""
    _, num_users, num_antennas, _ = csit.shape
    size, beam, trial = rows.shape[1], num_users, num_users + 1
    for index in range(len(places)):
        frame, tone, count = places[index, 0], places[index, 1], 0
        for user in range(num_users):
            if served[frame, user]:
                users[count], count = user, count + 1
        for k in range(count):
            for m in range(num_antennas):
                rows[k, m] = csit[frame, users[k], m, tone].conjugate()
            for m in range(num_antennas, size):
                rows[k, m] = math.sqrt(count * ridge) * (m - num_antennas == k)
            _set_scaled(rows, k, rows, k, 1 / max(_length(rows, k, size), 1e-100))
        for k in range(count):
            rank = _span_of_others(rows, count, k, basis, rest)
            _set_scaled(rows, beam, rows, k, 1.0)
            _project_out(rows, beam, basis, 0, rank)
            length = _length(rows, beam, num_antennas)
            if length <= _RANK_TOLERANCE:
                length = 0.0
                for axis in range(num_antennas):
                    for m in range(size):
                        rows[trial, m] = m == axis
                    _project_out(rows, trial, basis, 0, rank)
                    kept = _length(rows, trial, num_antennas)
                    # The margin settles ties by the axis' number, not by rounding.
                    if kept > length * (1 + _RANK_TOLERANCE):
                        length = kept
                        _set_scaled(rows, beam, rows, trial, 1.0)
            for m in range(num_antennas):
                beams[frame, users[k], m, tone] = rows[beam, m] * (
                    math.sqrt(power / count) / length
                )
