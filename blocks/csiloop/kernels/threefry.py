"""Threefry 2x32 with 20 rounds, as words and as complex Gaussians."""

import math
from typing import Any

import numpy as np

from csiloop.arrays import Array
from csiloop.kernels import simd
from csiloop.kernels.compiler import inlined, kernel

#: The length of each of the two rows of scratch space that `add_gaussians` needs.
CHUNK = 512


@inlined
def _mix(a: Any, b: Any, rotation: int) -> tuple[Any, Any]:
    # Numba widens integer arithmetic to 64 bits; narrowing each result keeps 16 words a register.
    a = np.uint32(a + b)
    return a, np.uint32(np.uint32(np.uint32(b << rotation) | np.uint32(b >> (32 - rotation))) ^ a)


@inlined
def _four_rounds(a: Any, b: Any, rotations: Any, key_a: Any, key_b: Any) -> tuple[Any, Any]:
    a, b = _mix(a, b, rotations[0])
    a, b = _mix(a, b, rotations[1])
    a, b = _mix(a, b, rotations[2])
    a, b = _mix(a, b, rotations[3])
    return np.uint32(a + key_a), np.uint32(b + key_b)


@inlined
def _threefry(key0: Any, key1: Any, frame: int, index: int) -> tuple[Any, Any]:
    key2 = np.uint32(key0 ^ key1 ^ 0x1BD11BDA)
    a, b = np.uint32(frame + key0), np.uint32(index + key1)
    a, b = _four_rounds(a, b, (13, 15, 26, 6), key1, key2 + 1)
    a, b = _four_rounds(a, b, (17, 29, 16, 24), key2, key0 + 2)
    a, b = _four_rounds(a, b, (13, 15, 26, 6), key0, key1 + 3)
    a, b = _four_rounds(a, b, (17, 29, 16, 24), key1, key2 + 4)
    return _four_rounds(a, b, (13, 15, 26, 6), key2, key0 + 5)


@kernel("uint32 uint32 int64 -> uint32[2]")
def fill_words(key0: int, key1: int, first_frame: int, words: Array) -> None:
    """Fill [frame, word], which has an even number of words."""
    for frame in range(len(words)):
        for index in range(words.shape[1] // 2):
            pair = _threefry(key0, key1, first_frame + frame, index)
            words[frame, 2 * index], words[frame, 2 * index + 1] = pair


@inlined
def _unit_phasor(turns: Any) -> Any:
    """Return exp(2 pi j (turns - 1/2)): a Taylor series for a quarter of it, squared twice."""
    angle = (turns - 0.5) * (math.pi / 2)
    square = angle * angle
    cosine = 1.0 + square * (
        -1 / 2 + square * (1 / 24 + square * (-1 / 720 + square * (1 / 40320)))
    )
    sine = 1.0 + square * (
        -1 / 6 + square * (1 / 120 + square * (-1 / 5040 + square * (1 / 362880)))
    )
    quarter = simd.make_complex(cosine, sine * angle)
    half = quarter * quarter
    return half * half


@kernel("uint32 uint32 int64 float32 -> float32[2] complex64[2]")
def add_gaussians(
    key0: int, key1: int, first_frame: int, variance: float, uniforms: Array, rows: Array
) -> None:
    """Box-Muller. With 32-bit uniforms the squared magnitude reaches 22.9 variances."""
    simd.use_widest_registers()
    for frame in range(rows.shape[0]):
        for start in range(0, rows.shape[1], CHUNK):
            count = min(CHUNK, rows.shape[1] - start)
            for index in range((count + simd.LANES - 1) // simd.LANES * simd.LANES):
                first, second = _threefry(key0, key1, first_frame + frame, start + index)
                uniforms[0, index] = (np.float32(first) + np.float32(0.5)) * np.float32(2.0**-32)
                uniforms[1, index] = np.float32(second) * np.float32(2.0**-32)
            for index in range(0, count, simd.LANES):
                radius = simd.sqrt(simd.log(simd.load(uniforms, (0, index))) * -variance)
                noise = _unit_phasor(simd.load(uniforms, (1, index))) * radius
                place = (frame, start + index)
                simd.store(rows, place, simd.load(rows, place) + noise)
