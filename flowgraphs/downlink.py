"""The downlink and feedback loop, wired by hand. Copy it and swap a block.

    python flowgraphs/downlink.py [SCENARIO.toml]

It takes the sizes, channel, scheme and budget from the scenario. The wiring is the paper's: as many
users as antennas, LMMSE estimation, an ideal link for bits, no delay and zero forcing.
"""

import sys

import csiloop
from csiloop import blocks

scenario = csiloop.load_scenario(sys.argv[1]) if sys.argv[1:] else csiloop.Scenario()
system = csiloop.System(scenario)
statistics, scheme, snr = system.statistics, system.scheme, system.snr
users, antennas, tones = scenario.users, scenario.antennas, statistics.grid.num_tones
graph = csiloop.Flowgraph(scenario.frames, scenario.batch, scenario.seed)
fading = blocks.FadingSource(statistics, users)


def over_the_air(name, num_symbols):
    """Return OFDM modulator, channel emulator and demodulator, with the truth wired in."""
    ofdm = (statistics.grid, system.cyclic_prefix)
    modulator = blocks.OfdmModulator(*ofdm, antennas, num_symbols, f"{name}_modulator")
    samples = modulator.outputs["waveform"].shape[1]
    channel = blocks.ChannelEmulator(
        users, antennas, statistics.num_taps, samples, name=f"{name}_channel"
    )
    graph.connect(fading["taps"], channel["taps"])
    return (
        modulator,
        channel,
        blocks.OfdmDemodulator(*ofdm, users, num_symbols, f"{name}_demodulator"),
    )


pilots = blocks.PilotSource(antennas, tones, snr)
estimator = blocks.LmmseEstimator(statistics, users, snr)
encoder = blocks.FeedbackEncoder(scheme, users)
link = blocks.AwgnLink if scheme.message.kind == "symbols" else blocks.IdealLink
reconstructor = blocks.CsitReconstructor(scheme, users)
data = blocks.QamSource(users, scenario.data_symbols, tones)
precoder = blocks.ZeroForcingPrecoder(users, antennas, tones, snr, scenario.data_symbols)
meter = blocks.SinrMeter(users, antennas, tones)
symbol_meter = blocks.SymbolMeter(users, scenario.data_symbols, tones)

# Training
graph.connect(pilots, *over_the_air("training", antennas), estimator)
# Feedback
graph.connect(estimator, encoder, link(encoder.outputs["message"]), reconstructor)
# Data
graph.connect(reconstructor, precoder["csit"])
graph.connect(data, precoder["symbols"])
graph.connect(precoder, *over_the_air("data", scenario.data_symbols), symbol_meter["received"])
graph.connect(data, symbol_meter["sent"])
# Truth
graph.connect(fading["response"], meter["response"])
graph.connect(precoder["beams"], meter["beams"])
graph.connect(reconstructor, meter["csit"])

report = graph.run(scenario.mode)
print(f"sum rate {report['meter']['sum_rate']:.4f} bit/s/Hz")
print(f"measured SINR {report['symbol_meter']['measured_sinr_db']:.2f} dB")
