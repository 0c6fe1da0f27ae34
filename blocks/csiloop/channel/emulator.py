"""The downlink: y_k = sum over m of h_km * x_m, plus noise. No conjugate, as on the air."""

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from csiloop import sides
from csiloop.arrays import Array, aligned_empty, aligned_zeros
from csiloop.channel.products import per_tone_product
from csiloop.kernels import simd
from csiloop.kernels.compiler import kernel
from csiloop.runtime.block import Block, Port

_MOST_DIRECT_TAPS = 128


def convolve(signal: Array, taps: Array, history: Array) -> Array:
    """Filter one continuous stream for each antenna through taps that change with the frame.

    Args:
        signal: [frame, antenna, sample].
        taps: [frame, user, antenna, tap].
        history: [antenna, tap - 1], the samples before the first frame. Updated in place.

    Returns:
        [frame, user, sample].
    """
    num_frames, num_antennas, num_samples = signal.shape
    if taps.shape[3] > _MOST_DIRECT_TAPS and num_samples >= taps.shape[3]:
        return np.stack([_by_fft(*frame, history) for frame in zip(signal, taps, strict=True)])
    received = aligned_empty((num_frames, taps.shape[1], num_samples))
    line = aligned_zeros((num_antennas, 2, history.shape[1] + num_samples + _STRIDE))
    delays = np.flatnonzero(taps.any(axis=(0, 1, 2)))
    _convolve(signal, taps, delays, line, history, received)
    return received


def _by_fft(signal: Array, taps: Array, history: Array) -> Array:
    """One frame of `convolve`, by overlap-save."""
    memory, num_samples = history.shape[1], signal.shape[1]
    size = scipy.fft.next_fast_len(4 * memory)
    step = size - memory
    line = np.hstack([history, signal])
    history[:] = line[:, num_samples:]
    line = np.pad(line, ((0, 0), (0, -num_samples % step)))
    segments = scipy.fft.fft(sliding_window_view(line, size, axis=1)[:, ::step])
    mixed = per_tone_product(scipy.fft.fft(taps, size)[None], segments[None])[0]
    return scipy.fft.ifft(mixed)[..., memory:].reshape(len(taps), -1)[:, :num_samples]


# Four sums at once keep the multipliers busy and share each tap.
_STRIDE = 4 * simd.LANES


@kernel("complex64[3] complex64[4] int64[1] -> float32[3] complex64[2] complex64[3]")
def _convolve(
    signal: Array, taps: Array, delays: Array, line: Array, history: Array, received: Array
) -> None:
    num_frames, num_antennas, num_samples = signal.shape
    memory, lanes = history.shape[1], simd.LANES
    for frame in range(num_frames):
        for m in range(num_antennas):
            for t in range(memory):
                line[m, 0, t], line[m, 1, t] = history[m, t].real, history[m, t].imag
            for t in range(0, num_samples, lanes):
                simd.store_split(line, (m, 0, memory + t), simd.load(signal, (frame, m, t)))
            for t in range(memory):
                history[m, t] = complex(line[m, 0, num_samples + t], line[m, 1, num_samples + t])
        for t in range(0, num_samples, _STRIDE):
            for user in range(taps.shape[1]):
                first = second = third = fourth = simd.splat(0j)
                for m in range(num_antennas):
                    for index in range(len(delays)):
                        delay = np.uint64(delays[index])
                        tap, at = taps[frame, user, m, delay], memory + t - delays[index]
                        first = simd.add_product(first, simd.load_split(line, (m, 0, at)), tap)
                        second = simd.add_product(
                            second, simd.load_split(line, (m, 0, at + lanes)), tap
                        )
                        third = simd.add_product(
                            third, simd.load_split(line, (m, 0, at + 2 * lanes)), tap
                        )
                        fourth = simd.add_product(
                            fourth, simd.load_split(line, (m, 0, at + 3 * lanes)), tap
                        )
                simd.store(received, (frame, user, t), first)
                simd.store(received, (frame, user, t + lanes), second)
                simd.store(received, (frame, user, t + 2 * lanes), third)
                simd.store(received, (frame, user, t + 3 * lanes), fourth)


class ChannelEmulator(Block):
    """Convolves every antenna's waveform into every user's, and adds white noise.

    Inputs `signal` [antenna, sample] and `taps` [user, antenna, tap]; output `received`
    [user, sample]. The end of one frame rings on into the next.
    """

    side = sides.AIR

    def __init__(
        self,
        num_users: int,
        num_antennas: int,
        num_taps: int,
        num_samples: int,
        noise_variance: float = 1.0,
        name: str = "channel",
    ) -> None:
        inputs = {
            "signal": Port((num_antennas, num_samples)),
            "taps": Port((num_users, num_antennas, num_taps)),
        }
        super().__init__(name, inputs=inputs, outputs={"received": Port((num_users, num_samples))})
        self._noise_variance = noise_variance

    def start(self) -> None:
        _, num_antennas, num_taps = self.inputs["taps"].shape
        self._history = np.zeros((num_antennas, num_taps - 1), np.complex64)

    def work(self, signal: Array, taps: Array) -> Array:
        received = convolve(signal, taps, self._history)
        self.random.add_noise(received, self._noise_variance)
        return received


class SubcarrierChannel(Block):
    """What modulator, emulator and demodulator come to when the prefix covers the channel.

    Inputs `signal` [antenna, symbol, subcarrier] and `response` [user, antenna, subcarrier];
    output `received` [user, symbol, subcarrier].
    """

    side = sides.AIR

    def __init__(
        self,
        num_users: int,
        num_antennas: int,
        num_symbols: int,
        num_tones: int,
        name: str = "channel",
    ) -> None:
        inputs = {
            "signal": Port((num_antennas, num_symbols, num_tones)),
            "response": Port((num_users, num_antennas, num_tones)),
        }
        outputs = {"received": Port((num_users, num_symbols, num_tones))}
        super().__init__(name, inputs=inputs, outputs=outputs)

    def work(self, signal: Array, response: Array) -> Array:
        received = per_tone_product(response, signal)
        self.random.add_noise(received)
        return received
