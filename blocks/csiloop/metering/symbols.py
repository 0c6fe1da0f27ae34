"""The meter that sees only received and sent symbols, as a real receiver would."""

import math
from typing import Any

import numpy as np

from csiloop import sides
from csiloop.arrays import Array, aligned_empty
from csiloop.decibels import ratio_db
from csiloop.errors import InputError, RunError
from csiloop.kernels import simd
from csiloop.kernels.compiler import inlined, kernel
from csiloop.ofdm.qam import axis_levels
from csiloop.runtime.block import Block, Port
from csiloop.runtime.marks import UNSCORED, marked
from csiloop.scoring import Scoring

SIGNAL, DISTURBANCE, BIT_ERRORS = range(3)
# The median comes from a histogram of so many bins a decibel, so that memory does not grow.
_BINS_PER_DB, _LOWEST_DB, _HIGHEST_DB = 100, -50, 150


def symbol_measures(received: Array, sent: Array, bits_per_symbol: int) -> tuple[Array, Array]:
    """Fit one gain to the S symbols of each frame, user and subcarrier, and measure the rest.

    The residual over S - 1 estimates interference plus noise without bias, and so does the signal
    power once the gain's own error is taken off. Each symbol is equalised with the gain fitted to
    the other S - 1, as it would otherwise help to decode itself.

    Args:
        received, sent: [frame, user, symbol, subcarrier].

    Returns:
        [frame, user, measure]: SIGNAL and DISTURBANCE summed over subcarriers, and BIT_ERRORS.
        Then the equalised symbols.
    """
    measures = np.zeros((*received.shape[:2], 3))
    equalised = aligned_empty(received.shape)
    _fit(received, sent, equalised, measures)
    levels, spacing = axis_levels(bits_per_symbol)
    axes = [array.view(np.float32).reshape(*received.shape[:2], -1) for array in (equalised, sent)]
    if bits_per_symbol == 1:
        axes = [np.ascontiguousarray(array[..., ::2]) for array in axes]
    _count_bit_errors(*axes, levels, 1 / spacing, measures)
    return measures, equalised


@kernel("complex64[4] complex64[4] -> complex64[4] float64[3]")
def _fit(received: Array, sent: Array, equalised: Array, measures: Array) -> None:
    num_frames, num_users, num_symbols, num_tones = received.shape
    for frame in range(num_frames):
        for user in range(num_users):
            signal = disturbance = simd.splat(0.0)
            for tone in range(0, num_tones, simd.LANES):
                correlation, energy, residual = simd.splat(0j), simd.splat(1e-30), simd.splat(0.0)
                for symbol in range(num_symbols):
                    place = (frame, user, symbol, tone)
                    correlation += simd.load(received, place) * simd.conj(simd.load(sent, place))
                    energy += simd.abs2(simd.load(sent, place))
                gain = correlation * (1.0 / energy)
                for symbol in range(num_symbols):
                    place = (frame, user, symbol, tone)
                    y, s = simd.load(received, place), simd.load(sent, place)
                    residual += simd.abs2(y - gain * s)
                    others = correlation - y * simd.conj(s)
                    scale = (energy - simd.abs2(s)) / (simd.abs2(others) + 1e-30)
                    simd.store(equalised, place, y * simd.conj(others) * scale)
                residual *= 1 / (num_symbols - 1)
                signal += simd.abs2(gain) - residual / energy
                disturbance += residual
            measures[frame, user, SIGNAL] = simd.total(signal)
            measures[frame, user, DISTURBANCE] = simd.total(disturbance)


@inlined
def _rank(value: float, levels: int, scale: float) -> Any:
    position = value * scale + np.float32(levels >> 1)
    position = position if position > 0 else np.float32(0)
    return np.int32(position if position < np.float32(levels - 1) else np.float32(levels - 1))


@kernel("float32[3] float32[3] int32 float32 -> float64[3]")
def _count_bit_errors(
    equalised: Array, sent: Array, levels: int, scale: float, measures: Array
) -> None:
    for frame in range(sent.shape[0]):
        for user in range(sent.shape[1]):
            errors = np.int32(0)
            for index in range(sent.shape[2]):
                decided = _rank(equalised[frame, user, index], levels, scale)
                wrong = np.int32(decided ^ _rank(sent[frame, user, index], levels, scale))
                gray = np.int32(wrong ^ (wrong >> 1))
                errors = np.int32(
                    errors + (gray & 1) + (gray >> 1 & 1) + (gray >> 2 & 1) + (gray >> 3 & 1)
                )
            measures[frame, user, BIT_ERRORS] = errors


class SymbolMeter(Block):
    """Measures SINR, EVM and bit errors from the symbols alone.

    Inputs `received` and `sent` [user, symbol, subcarrier], and `served` [user] if it `selects`;
    outputs `equalized`, shaped like them, and `sinr` [user], the frame's own linear estimate.
    A user's frame that is tagged as unscored does not count, and its `sinr` is 0.

    Args:
        skip, drop_frames: frames that do not count, at the start or at that of each drop.
        rank: the ports have so many layers in each user's place.
    """

    side = sides.TERMINAL

    def __init__(
        self,
        num_users: int,
        num_symbols: int,
        num_tones: int,
        bits_per_symbol: int = 2,
        skip: int = 0,
        selects: bool = False,
        name: str = "symbol_meter",
        *,
        drop_frames: int | None = None,
        rank: int = 1,
    ) -> None:
        if num_symbols < 2:
            raise InputError("measuring noise takes two data symbols a frame; raise --data-symbols")
        self._rank, num_users = rank, num_users * rank
        port = Port((num_users, num_symbols, num_tones))
        served = {"served": Port((num_users,), np.uint8)} if selects else {}
        super().__init__(
            name,
            inputs={"received": port, "sent": port} | served,
            outputs={"equalized": port, "sinr": Port((num_users,), np.float64)},
        )
        self._bits_per_symbol, self._scoring = bits_per_symbol, Scoring(skip, drop_frames)
        self._bits_per_frame = num_symbols * num_tones * bits_per_symbol

    def start(self) -> None:
        self._totals = np.zeros((self.inputs["sent"].shape[0], 3))
        self._frames = self._frames_served = 0
        self._histogram = np.zeros((_HIGHEST_DB - _LOWEST_DB) * _BINS_PER_DB + 1, int)

    def work(
        self, received: Array, sent: Array, served: Array | None = None
    ) -> tuple[Array, Array]:
        measures, equalised = symbol_measures(received, sent, self._bits_per_symbol)
        by_user = (len(sent), sent.shape[1] // self._rank)
        usable = ~marked(self.tags, UNSCORED, self.frame, by_user).repeat(self._rank, axis=1)
        sinr = usable * measures[..., SIGNAL] / np.maximum(measures[..., DISTURBANCE], 1e-30)
        scored = self._scoring.counts(self.frame, len(sent))
        counted = (usable if served is None else usable & (served != 0))[scored]
        self._totals += np.sum(measures[scored] * counted[..., None], axis=0)
        if not np.isfinite(self._totals).all():
            frames = f"{self.frame} to {self.frame + len(sent) - 1}"
            raise RunError(f"NaN or infinity among the symbols received in frames {frames}")
        self._frames += len(counted)
        self._frames_served += int(counted.sum())
        sinr_db = 10 * np.log10(np.maximum(sinr[scored][counted], 1e-30))
        above_lowest_db = np.clip(sinr_db, _LOWEST_DB, _HIGHEST_DB) - _LOWEST_DB
        np.add.at(self._histogram, np.rint(above_lowest_db * _BINS_PER_DB).astype(int), 1)
        return equalised, sinr

    def _median_sinr_db(self) -> float | None:
        if not self._frames_served:
            return None
        middle = int(np.searchsorted(np.cumsum(self._histogram), self._frames_served / 2))
        return (middle + _LOWEST_DB * _BINS_PER_DB) / _BINS_PER_DB

    def result(self) -> dict[str, Any]:
        signal, disturbance, bit_errors = self._totals.sum(axis=0).tolist()
        bits = self._frames_served * self._bits_per_frame
        return {
            "frames": self._frames,
            "measured_sinr_db": ratio_db(signal, disturbance),
            "median_sinr_db": self._median_sinr_db(),
            "user_measured_sinr_db": [
                ratio_db(*user[:BIT_ERRORS])
                for user in self._totals.reshape(-1, self._rank, 3).sum(axis=1).tolist()
            ],
            "evm_percent": 100 * math.sqrt(disturbance / signal) if signal > 0 else None,
            "bit_error_rate": bit_errors / bits if bits else None,
        }
