"""What the base station sends: training symbols and data."""

import numpy as np

from csiloop import sides
from csiloop.arrays import Array, aligned_empty, as_complex64
from csiloop.kernels.compiler import kernel
from csiloop.ofdm.qam import constellation
from csiloop.runtime.block import Block, Port


def pilot_symbols(num_antennas: int, num_tones: int, snr: float) -> Array:
    """Return [antenna, symbol, subcarrier]: M orthogonal symbols of total power P on every tone.

    Antennas take the rows of a DFT matrix. A chirp across the tones keeps the waveform's peak low.
    """
    steps = np.arange(num_antennas)
    rows = np.exp(-2j * np.pi * np.outer(steps, steps) / num_antennas)
    chirp = np.exp(1j * np.pi * np.arange(num_tones) ** 2 / num_tones)
    return as_complex64(np.sqrt(snr / num_antennas) * rows[..., None] * chirp)


class PilotSource(Block):
    """Gives the same training in every frame, as `symbols` [antenna, symbol, subcarrier]."""

    side = sides.BASE_STATION

    def __init__(self, num_antennas: int, num_tones: int, snr: float, name: str = "pilots") -> None:
        self._pilots = pilot_symbols(num_antennas, num_tones, snr)
        super().__init__(name, outputs={"symbols": Port(self._pilots.shape)})

    def work(self, num_frames: int) -> Array:
        return np.broadcast_to(self._pilots, (num_frames, *self._pilots.shape))


class QamSource(Block):
    """Gives random QAM of unit power, as `symbols` [user, symbol, subcarrier]."""

    side = sides.BASE_STATION

    def __init__(
        self,
        num_users: int,
        num_symbols: int,
        num_tones: int,
        bits_per_symbol: int = 2,
        name: str = "data",
    ) -> None:
        super().__init__(name, outputs={"symbols": Port((num_users, num_symbols, num_tones))})
        # Repeated to 256 entries, so that any random byte is a label.
        self._points = np.resize(constellation(bits_per_symbol), 256)

    def work(self, num_frames: int) -> Array:
        labels = self.random.bytes((num_frames, *self.outputs["symbols"].shape))
        symbols = aligned_empty(labels.shape)
        _look_up(labels.ravel(), self._points.view(np.uint64), symbols.ravel().view(np.uint64))
        return symbols


@kernel("uint8[1] uint64[1] -> uint64[1]")
def _look_up(labels: Array, table: Array, found: Array) -> None:
    for index in range(len(labels)):
        found[index] = table[labels[index]]
