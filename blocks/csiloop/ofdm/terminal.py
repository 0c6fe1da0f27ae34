"""A terminal with several antennas: its combiner for feedback, and its receiver for data."""

from dataclasses import dataclass

import numpy as np

from csiloop import sides
from csiloop.arrays import Array, as_complex64
from csiloop.channel.grid import Grid
from csiloop.channel.layers import effective_channels
from csiloop.channel.products import per_tone_product
from csiloop.runtime.block import Block, Port


class Combiner(Block):
    """From `estimate` [user * user_antenna, antenna, subcarrier] to `layers` [user * layer, ...].

    Layer l is the l-th strongest direction of each subband, with its gain.
    """

    side = sides.TERMINAL

    def __init__(
        self,
        grid: Grid,
        num_users: int,
        user_antennas: int,
        rank: int,
        num_antennas: int,
        name: str = "combiner",
    ) -> None:
        inputs = {"estimate": Port((num_users * user_antennas, num_antennas, grid.num_tones))}
        outputs = {"layers": Port((num_users * rank, num_antennas, grid.num_tones))}
        super().__init__(name, inputs=inputs, outputs=outputs)
        self._shape = grid, user_antennas, rank

    def work(self, estimate: Array) -> Array:
        return effective_channels(estimate, *self._shape)


@dataclass(frozen=True)
class Combining:
    """Each layer through its own combiner of unit length, in noise of unit variance.

    Attributes:
        weights: [frame, user, subcarrier, user_antenna, layer]. They are conjugated in use.
        signal, disturbance: [frame, user * layer, subcarrier]. Zero for a layer with no beam.
    """

    weights: Array
    signal: Array
    disturbance: Array

    @property
    def sinr(self) -> Array:
        return self.signal / np.maximum(self.disturbance, 1.0)


def mmse_reception(response: Array, beams: Array, num_users: int) -> Combining:
    """Combine along (I + G G^H)^-1 g, with G all the beams as a user's antennas hear them.

    Args:
        response: [frame, user * user_antenna, antenna, subcarrier].
        beams: [frame, user * layer, antenna, subcarrier].
    """
    num_frames, num_layers, _, num_tones = beams.shape
    heard = per_tone_product(response, beams.swapaxes(1, 2))
    # [frame, user, subcarrier, user_antenna, any user's layer]
    gains = np.moveaxis(heard.reshape(num_frames, num_users, -1, num_layers, num_tones), -1, 2)
    gains = gains.astype(np.complex128, order="C")
    own = np.arange(num_layers).reshape(1, num_users, 1, 1, -1)
    covariance = gains @ gains.conj().swapaxes(-1, -2) + np.eye(gains.shape[3])
    weights = np.linalg.solve(covariance, np.take_along_axis(gains, own, axis=-1))
    lengths = np.linalg.norm(weights, axis=-2, keepdims=True)
    weights /= np.maximum(lengths, 1e-300)
    powers = np.abs(weights.conj().swapaxes(-1, -2) @ gains) ** 2
    is_own = own.swapaxes(-1, -2) == np.arange(num_layers)
    signal = np.sum(powers * is_own, axis=-1)
    disturbance = np.sum(powers * ~is_own, axis=-1) + (lengths[..., 0, :] > 0)
    by_layer = (each.swapaxes(2, 3).reshape(beams[:, :, 0].shape) for each in (signal, disturbance))
    return Combining(weights, *by_layer)


class MmseReceiver(Block):
    """From `received` [user * user_antenna, symbol, subcarrier] to `symbols` [user * layer, ...].

    It rejects interference, knowing the channel's `response` and all the `beams`.
    """

    side = sides.TERMINAL

    def __init__(
        self, num_users: int, response: Port, beams: Port, num_symbols: int, name: str = "receiver"
    ) -> None:
        received, symbols = (Port((p.shape[0], num_symbols, p.shape[2])) for p in (response, beams))
        inputs = {"received": received, "response": response, "beams": beams}
        super().__init__(name, inputs=inputs, outputs={"symbols": symbols})
        self._num_users = num_users

    def work(self, received: Array, response: Array, beams: Array) -> Array:
        weights = mmse_reception(response, beams, self._num_users).weights
        rows = as_complex64(weights.conj().transpose(0, 1, 4, 3, 2))
        rows = rows.reshape(-1, *rows.shape[2:])
        symbols = per_tone_product(rows, received.reshape(len(rows), -1, *received.shape[2:]))
        return symbols.reshape(len(received), -1, *received.shape[2:])
