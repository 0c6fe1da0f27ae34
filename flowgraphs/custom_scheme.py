"""A scheme of your own: only the phase of each of the strongest coefficients.

csiloop run --scheme flowgraphs/custom_scheme.py:PhaseOnly,bits=4
"""

import numpy as np

import csiloop


class PhaseOnly(csiloop.Scheme):
    """Sends the phases of as many Karhunen-Loeve coefficients as the budget allows."""

    def __init__(self, setup, bits: int = 4):
        super().__init__(setup)
        self.basis = setup.statistics.karhunen_loeve
        self.kept = min(setup.bits // (bits * setup.num_antennas), self.basis.variances.shape[1])
        if not self.kept:
            raise setup.too_small("PhaseOnly", bits * setup.num_antennas)
        self.widths = [bits] * (self.kept * setup.num_antennas)
        self.step = 2 * np.pi / 2**bits
        self.message = csiloop.Message.bits(sum(self.widths))

    def encode(self, channel, random):
        phases = np.angle(self.basis.coefficients(channel)[..., : self.kept])
        cells = np.round(phases / self.step).astype(int) % 2 ** self.widths[0]
        return csiloop.pack_bits(cells.reshape(*channel.shape[:2], -1), self.widths)

    def reconstruct(self, message, random):
        cells = csiloop.unpack_bits(message, self.widths).reshape(*message.shape[:2], -1, self.kept)
        coefficients = np.zeros((*message.shape[:2], *self.basis.variances.shape), complex)
        coefficients[..., : self.kept] = np.exp(1j * self.step * cells)
        # The mean magnitude of a Rayleigh coefficient stands in for the one not sent.
        return self.basis.channel(coefficients * np.sqrt(np.pi / 4 * self.basis.variances))
