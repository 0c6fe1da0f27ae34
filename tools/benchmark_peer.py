"""The benchmark's workloads written with Sionna, or with plain NumPy where Sionna is absent.

benchmark.py starts this in the peer's own environment, so it must not import csiloop. It takes a
workload as JSON and prints the best batch size, its speed and the sum rate.
"""

import json
import math
import sys
import time

import numpy as np

TAP_POWERS = np.array([0.5, 0.24, 0.17, 0.06, 0.03])
SNR, CLUSTERS, PREFIX, DATA_SYMBOLS = 10.0, 8, 16, 10


class NumpyTools:
    """The steps that Sionna has blocks for. Signals are [frame, stream, symbol, subcarrier]."""

    name = f"NumPy {np.__version__}"
    xp = np

    def __init__(self, subcarriers):
        self.rng, self.subcarriers = np.random.default_rng(1), subcarriers

    def constant(self, array):
        return np.asarray(array, np.complex64)

    def normal(self, *shape):
        parts = self.rng.standard_normal((*shape, 2), np.float32) * np.float32(0.5**0.5)
        return parts.view(np.complex64)[..., 0]

    def qpsk(self, *shape):
        return self.constant(np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) / 2**0.5)[
            self.rng.integers(4, size=shape)
        ]

    def zero_forcing(self, csit):
        conjugate = csit.conj().swapaxes(-1, -2)
        square = csit.shape[-1] == csit.shape[-2]
        beams = np.linalg.inv(csit) if square else conjugate @ np.linalg.inv(csit @ conjugate)
        return beams / np.linalg.norm(beams, axis=-2, keepdims=True)

    def over_the_air(self, symbols, taps):
        bodies = np.fft.ifft(symbols, norm="ortho")
        sent = np.concatenate([bodies[..., -PREFIX:], bodies], -1).reshape(*symbols.shape[:2], -1)
        received = self.normal(*taps.shape[:2], sent.shape[-1])
        for delay in range(taps.shape[-1]):
            received[..., delay:] += taps[..., delay] @ sent[..., : sent.shape[-1] - delay]
        received = received.reshape(*taps.shape[:2], symbols.shape[2], -1)
        return np.fft.fft(received[..., PREFIX:], norm="ortho")


class SionnaTools:
    def __init__(self, subcarriers):
        import sionna.phy as phy
        import torch

        torch.set_num_threads(1)
        torch.set_grad_enabled(False)
        phy.config.seed = 1
        self.name = f"Sionna {sys.modules['sionna'].__version__}"
        self.xp, self.phy, self.channels = torch, phy, {}
        self.modulator = phy.ofdm.OFDMModulator(PREFIX)
        self.demodulator = phy.ofdm.OFDMDemodulator(subcarriers, 0, PREFIX)
        self.source = phy.mapping.QAMSource(2)

    def constant(self, array):
        return self.xp.tensor(np.asarray(array, np.complex64))

    def normal(self, *shape):
        return self.phy.utils.complex_normal(list(shape))

    def qpsk(self, *shape):
        return self.source(list(shape))

    def zero_forcing(self, csit):
        return self.phy.mimo.rzf_precoding_matrix(csit)

    def over_the_air(self, symbols, taps):
        sent = self.modulator(symbols)[:, None]
        length = sent.shape[-1]
        if length not in self.channels:
            self.channels[length] = self.phy.channel.ApplyTimeChannel(length, taps.shape[-1])
        # One receiver with K antennas and one transmitter, with taps constant over the frame.
        received = self.channels[length](sent, taps[:, None, :, None, :, None], 1.0)
        return self.demodulator(received[:, 0])


def make_step(tools, antennas, users, subcarriers, domain):
    """Return a function that simulates a batch and gives each frame's sum rate."""
    xp, constant = tools.xp, tools.constant
    tones = np.arange(subcarriers)
    if domain == "time" and xp is not np:
        tones -= subcarriers // 2  # Sionna's modem has DC in the middle.
    dft = np.exp(-2j * np.pi * np.outer(np.arange(5), tones) / subcarriers)
    step_tones = subcarriers // CLUSTERS
    sampled = dft[:, ::step_tones]
    covariance = sampled.conj().T @ (TAP_POWERS[:, None] * sampled)
    to_taps = np.linalg.solve(
        SNR * covariance + np.eye(CLUSTERS), SNR**0.5 * sampled.conj().T * TAP_POWERS
    )
    shrink = subcarriers * SNR * TAP_POWERS / (1 + subcarriers * SNR * TAP_POWERS)
    spreading = np.fft.fft(np.eye(antennas), norm="ortho")
    pilots = constant(SNR**0.5 * spreading[..., None] * np.ones(subcarriers))
    amplitudes, to_taps, denoise, dft, spreading = map(
        constant, (TAP_POWERS**0.5, to_taps, dft.conj().T * shrink / subcarriers, dft, spreading)
    )

    def step(batch):
        taps = tools.normal(batch, users, antennas, 5) * amplitudes
        estimate = response = taps @ dft
        if domain == "time":
            received = tools.over_the_air(xp.broadcast_to(pilots, (batch, *pilots.shape)), taps)
            estimate = (spreading.conj() @ received / SNR**0.5) @ denoise @ dft
        sent = SNR**0.5 * (spreading @ estimate[..., ::step_tones])
        csit = spreading.conj().T @ (sent + tools.normal(*sent.shape)) @ to_taps @ dft
        beams = tools.zero_forcing(xp.moveaxis(csit, 3, 1)) * (SNR / users) ** 0.5
        powers = xp.abs(xp.moveaxis(response, 3, 1) @ beams) ** 2
        wanted = xp.diagonal(powers, 0, -2, -1)
        rates = xp.log2(1 + wanted / (1 + powers.sum(-1) - wanted)).sum(-1).mean(-1)
        if domain == "time":
            data = tools.qpsk(batch, subcarriers, users, DATA_SYMBOLS)
            received = tools.over_the_air(xp.moveaxis(beams @ data, 1, 3), taps)
            data = xp.moveaxis(data, 1, 3)
            gains = (received * data.conj()).mean(2)[:, :, None]
            # The least that a meter on the symbols must do. csiloop also counts bit errors.
            (xp.abs(received - gains * data) ** 2).sum()
        return np.asarray(rates, float)

    return step


def main():
    workload = json.loads(sys.argv[1])
    try:
        tools = SionnaTools(workload["subcarriers"])
    except ImportError:
        tools = NumpyTools(workload["subcarriers"])
    step = make_step(
        tools, *(workload[key] for key in ("antennas", "users", "subcarriers", "domain"))
    )
    speeds, rates = {}, []
    for batch in workload["batches"]:
        step(batch)
        frames, began = 0, time.perf_counter()
        while (elapsed := time.perf_counter() - began) < workload["seconds"]:
            rates.append(step(batch))
            frames += batch
        speeds[batch] = frames / elapsed
    # Sionna's Cholesky of H H^H in float32 gives NaN on a few draws.
    finite = np.concatenate(rates)
    finite = finite[np.isfinite(finite)]
    best = max(speeds, key=speeds.get)
    error = finite.std() / math.sqrt(len(finite))
    result = {"peer": tools.name, "batch": best, "frames_per_s": speeds[best]}
    print(json.dumps(result | {"sum_rate": finite.mean(), "standard_error": error}))


if __name__ == "__main__":
    main()
