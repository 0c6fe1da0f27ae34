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
    scratch = np.zeros((6, max(num_users, num_antennas, 2), size), np.complex128)
    users = np.empty((2, num_users), np.int64)
    _mend(csit, served, power, ridge, np.ascontiguousarray(places), users, scratch, beams)


@inlined
def _overlap(left: Array, left_row: int, right: Array, right_row: int) -> complex:
    summed = 0j
    for m in range(left.shape[1]):
        summed += left[left_row, m].conjugate() * right[right_row, m]
    return summed


@inlined
def _add_scaled(target: Array, row: int, source: Array, source_row: int, scale: complex) -> None:
    for m in range(target.shape[1]):
        target[row, m] += source[source_row, m] * scale


@inlined
def _set_scaled(target: Array, row: int, source: Array, source_row: int, scale: float) -> None:
    for m in range(target.shape[1]):
        target[row, m] = source[source_row, m] * scale


@inlined
def _length(vectors: Array, row: int, end: int) -> float:
    energy = 0.0
    for m in range(end):
        value = vectors[row, m]
        energy += value.real * value.real + value.imag * value.imag
    return math.sqrt(energy)


@inlined
def _project_out(vectors: Array, row: int, basis: Array, first: int, end: int) -> None:
    for direction in range(first, end):
        _add_scaled(vectors, row, basis, direction, -_overlap(basis, direction, vectors, row))


@inlined
def _span(rows: Array, count: int, rest: Array, basis: Array, duals: Array, taken: Array) -> int:
    """Fill `basis` with orthonormal rows, taking the longest remainder first. Return their number.

    `taken` marks the rows that went into it. Such a row's dual has an overlap of 1 with it, and
    none with the other rows taken.
    """
    for j in range(count):
        _set_scaled(rest, j, rows, j, 1.0)
        taken[j] = 0
    for rank in range(count):
        best, length = 0, 0.0
        for j in range(count):
            remainder = 0.0 if taken[j] else _length(rest, j, rows.shape[1])
            if remainder > length:
                best, length = j, remainder
        if length <= _RANK_TOLERANCE:
            return rank
        # Again, because once leaves an error that is large beside a short remainder.
        _project_out(rest, best, basis, 0, rank)
        _set_scaled(basis, rank, rest, best, 1 / length)
        _set_scaled(duals, best, basis, rank, 1 / length)
        for j in range(count):
            if taken[j]:
                _add_scaled(duals, j, duals, best, -_overlap(rows, best, duals, j))
            elif j != best:
                _project_out(rest, j, basis, rank, rank + 1)
        taken[best] = 1
    return count


@inlined
def _is_its_own(direction: Array, rows: Array, count: int, taken: Array) -> bool:
    """Whether the rows that were not taken leave the unit `direction` alone as well."""
    for j in range(count):
        if not taken[j] and abs(_overlap(rows, j, direction, 0)) > _RANK_TOLERANCE:
            return False
    return True


@inlined
def _keep_best_axis(beam: Array, axes: Array, num_antennas: int) -> None:
    """Project each axis onto the free space, and put the longest into `beam`.

    That space is the one that the projected `axes` span, and the unit or zero row 0 of `beam`.
    """
    best, length = 0, 0.0
    for axis in range(num_antennas):
        _set_scaled(beam, 1, axes, axis, 1.0)
        _add_scaled(beam, 1, beam, 0, beam[0, axis].conjugate())
        kept = _length(beam, 1, num_antennas)
        # The margin settles ties by the axis' number, not by rounding.
        if kept > length * (1 + _RANK_TOLERANCE):
            best, length = axis, kept
    _set_scaled(beam, 1, axes, best, 1.0)
    _add_scaled(beam, 1, beam, 0, beam[0, best].conjugate())
    _set_scaled(beam, 0, beam, 1, 1.0)


@kernel("complex64[4] uint8[2] float64 float64 int64[2] -> int64[2] complex128[3] complex64[4]")
def _mend(
    csit: Array,
    served: Array,
    power: float,
    ridge: float,
    places: Array,
    lists: Array,
    scratch: Array,
    beams: Array,
) -> None:
    """One span of all estimates serves every user, as one of each user's others costs K times more.

    `rows` holds the served users' unit estimates, and `axes` what the span leaves of each axis.
    """
    _, num_users, num_antennas, _ = csit.shape
    size = scratch.shape[2]
    users, taken = lists[0], lists[1]
    rows, rest, basis = scratch[0], scratch[1], scratch[2]
    duals, axes, beam = scratch[3], scratch[4], scratch[5]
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
        rank = _span(rows, count, rest, basis, duals, taken)
        has_axes = False
        for k in range(count):
            # The dual's length is 1 over the distance of the estimate from the others' span.
            distance = 1 / _length(duals, k, size) if taken[k] else 0.0
            _set_scaled(beam, 0, duals, k, distance)
            if not _is_its_own(beam, rows, count, taken):
                _set_scaled(beam, 0, beam, 0, 0.0)
            if distance * _length(beam, 0, num_antennas) <= _RANK_TOLERANCE:
                for axis in range(0 if has_axes else num_antennas):
                    for m in range(size):
                        axes[axis, m] = m == axis
                    _project_out(axes, axis, basis, 0, rank)
                has_axes = True
                _keep_best_axis(beam, axes, num_antennas)
            scale = math.sqrt(power / count) / _length(beam, 0, num_antennas)
            for m in range(num_antennas):
                beams[frame, users[k], m, tone] = beam[0, m] * scale
