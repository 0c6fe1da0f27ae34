"""Sums rays into frequency responses."""

import math
from typing import Any

import numpy as np

from csiloop.arrays import Array, aligned_zeros
from csiloop.channel.geometric.coupling import CoupledRays
from csiloop.channel.geometric.panel import Panel
from csiloop.kernels import simd
from csiloop.kernels.compiler import inlined, kernel

# Adding this to a float32 below 2^22 rounds it to a whole number.
_ROUNDER = 1.5 * 2.0**23


class Synthesiser:
    """H[pair, t, f] = sum over rays of gain exp(2 pi j (position . cosines + doppler t - f delay)).

    A pair is a terminal's antenna and a base station's. Neighbouring rays of one delay are first
    summed into a path, so the cost of a tone is that of some 20 paths and not of 400 rays. Every
    link and time is summed alone and in one order, so how they are batched changes no bit.
    """

    def __init__(self, station: Panel, terminal: Panel, frequencies_hz: Array) -> None:
        receiver, sender = np.indices((terminal.num_ports, station.num_ports)).reshape(2, -1)
        positions = [*station.port_positions()[:, sender], terminal.port_positions()[0, receiver]]
        kinds = terminal.port_polarisations()[receiver] * station.polarisations
        kinds += station.port_polarisations()[sender]
        self._positions = np.array(positions, np.float32)
        self._is_kind = (np.arange(kinds.max() + 1)[:, None] == kinds).astype(np.float32)
        self._frequencies_hz = frequencies_hz

    def fill(self, rays: CoupledRays, times_s: Array, responses: Array) -> None:
        """Write contiguous complex64 `responses` [drop, time, user, pair, tone]."""
        num_rays = rays.delays_s.shape[1]
        num_pairs, num_tones = responses.shape[3:]
        most_paths = 1 + np.count_nonzero(np.diff(rays.delays_s), axis=1).max()
        _sum_rays(
            rays.gains,
            rays.cosines,
            rays.delays_s,
            rays.dopplers_hz,
            self._positions,
            self._is_kind,
            times_s,
            self._frequencies_hz,
            np.empty(most_paths + 1, np.int64),
            np.empty(num_rays, np.float64),
            np.zeros(max(num_rays, num_tones), np.float32),
            np.empty(num_rays, np.complex64),
            simd.tile(_vectors(num_pairs), num_rays),
            simd.tile(_vectors(num_tones), most_paths),
            aligned_zeros((most_paths, num_pairs), np.complex64),
            responses,
        )


def _vectors(count: int) -> int:
    return -(-count // simd.LANES)


@inlined
def _phasor(turns: Any) -> Any:
    """Return exp(2 pi j turns) of lanes: a Taylor series for half of the angle, squared."""
    angle = (turns - ((turns + _ROUNDER) - _ROUNDER)) * math.pi
    square = angle * angle
    cosine = 1 / 40320 + square * (-1 / 3628800 + square * (1 / 479001600))
    cosine = 1.0 + square * (-1 / 2 + square * (1 / 24 + square * (-1 / 720 + square * cosine)))
    sine = -1 / 5040 + square * (1 / 362880 + square * (-1 / 39916800))
    sine = 1.0 + square * (-1 / 6 + square * (1 / 120 + square * sine))
    half = simd.make_complex(cosine, sine * angle)
    return half * half


@inlined
def _fractions(values: Array, count: int, factor: float, turns: Array) -> None:
    """Drop the whole turns of values * factor in float64: there may be millions of them."""
    for index in range(count):
        product = values[index] * factor
        turns[index] = product - np.rint(product)


@inlined
def _steer(
    gains: Array, cosines: Array, link: int, ray: int, positions: Array, is_kind: Array, pair: int
) -> Any:
    """Return one ray's coefficients at time 0, for the lanes of pairs from `pair` on."""
    turns = simd.splat(0.0)
    for axis in range(len(positions)):
        turns += simd.load(positions, (axis, pair)) * cosines[axis, link, ray]
    gain = simd.splat(0j)
    for kind in range(len(is_kind)):
        gain += simd.load(is_kind, (kind, pair)) * gains[kind, link, ray]
    return gain * _phasor(turns)


@inlined
def _sum_paths(path_gains: Array, num_paths: int, delay_phasors: Array, response: Array) -> None:
    """Write response [pair, tone] = sum over paths of path_gains [path, pair] delay_phasors."""
    last = len(response) - 1
    # Four pairs share each load of the phasors. Past the end, the last pair is just done again.
    for a in range(0, len(response), 4):
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        for vector in range(len(delay_phasors)):
            sum_a = sum_b = sum_c = sum_d = simd.splat(0j)
            for path in range(num_paths):
                phasors = simd.get(delay_phasors, vector, path)
                sum_a = simd.add_product(sum_a, phasors, path_gains[path, a])
                sum_b = simd.add_product(sum_b, phasors, path_gains[path, b])
                sum_c = simd.add_product(sum_c, phasors, path_gains[path, c])
                sum_d = simd.add_product(sum_d, phasors, path_gains[path, d])
            tone = vector * simd.LANES
            simd.store(response, (a, tone), sum_a)
            simd.store(response, (b, tone), sum_b)
            simd.store(response, (c, tone), sum_c)
            simd.store(response, (d, tone), sum_d)


@kernel(
    "complex64[3] float32[3] float64[2] float64[2] float32[2] float32[2] float64[1] float64[1] -> "
    "int64[1] float64[1] float32[1] complex64[1] float32[4] float32[4] complex64[2] complex64[5]"
)
def _sum_rays(
    gains: Array,
    cosines: Array,
    delays_s: Array,
    dopplers_hz: Array,
    positions: Array,
    is_kind: Array,
    times_s: Array,
    frequencies_hz: Array,
    path_starts: Array,
    kept_dopplers_hz: Array,
    turns: Array,
    rotations: Array,
    steered: Array,
    delay_phasors: Array,
    path_gains: Array,
    responses: Array,
) -> None:
    """The arrays from `path_starts` to `path_gains` are scratch, for the rays that have power."""
    for link in range(len(delays_s)):
        drop, user = divmod(link, responses.shape[2])
        num_kept = num_paths = 0
        path_delay_s = math.nan
        for ray in range(delays_s.shape[1]):
            present = False
            for kind in range(len(gains)):
                present |= gains[kind, link, ray] != 0
            if not present:
                continue
            if delays_s[link, ray] != path_delay_s:
                path_delay_s = delays_s[link, ray]
                _fractions(frequencies_hz, len(frequencies_hz), -path_delay_s, turns)
                for vector in range(len(delay_phasors)):
                    phasors = _phasor(simd.load(turns, (vector * simd.LANES,)))
                    simd.put(delay_phasors, vector, num_paths, phasors)
                path_starts[num_paths] = num_kept
                num_paths += 1
            for vector in range(len(steered)):
                lanes = _steer(gains, cosines, link, ray, positions, is_kind, vector * simd.LANES)
                simd.put(steered, vector, num_kept, lanes)
            kept_dopplers_hz[num_kept] = dopplers_hz[link, ray]
            num_kept += 1
        path_starts[num_paths] = num_kept

        for time in range(len(times_s)):
            _fractions(kept_dopplers_hz, num_kept, times_s[time], turns)
            for ray in range(0, num_kept, simd.LANES):
                simd.store(rotations, (ray,), _phasor(simd.load(turns, (ray,))))
            for vector in range(len(steered)):
                for path in range(num_paths):
                    summed = simd.splat(0j)
                    for ray in range(path_starts[path], path_starts[path + 1]):
                        summed += simd.get(steered, vector, ray) * rotations[ray]
                    simd.store(path_gains, (path, vector * simd.LANES), summed)
            _sum_paths(path_gains, num_paths, delay_phasors, responses[drop, time, user])
