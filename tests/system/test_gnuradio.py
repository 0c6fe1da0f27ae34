"""Against GNU Radio itself, which runs under the system's Python."""

import functools
import json
import re
import signal
import subprocess
import textwrap
import time

import numpy as np
import pytest

from csiloop import Flowgraph, Grid, Port, VectorSource, blocks
from csiloop.sdr import PduSink, PduSource, RadioLink, RadioSink, RadioSource
from support import PAPER5, ROOT, free_ports, gaussian, need_program, need_tool, wait_until

SYSTEM_PYTHON = "/usr/bin/python3"
HARNESS = ROOT / "tools" / "gnuradio_channel.py"
RADIO = ROOT / "flowgraphs" / "radio.grc"
TAPS = gaussian(3, 4, 4, 5) * np.sqrt(PAPER5)
LOOP = ("stream", "--snr-db=20", "--delay=16", "--json")
pytestmark = pytest.mark.slow


@functools.cache
def has_gnuradio():
    command = [SYSTEM_PYTHON, "-c", "from gnuradio import zeromq"]
    return subprocess.run(["env", *command], capture_output=True).returncode == 0


@pytest.fixture
def gnuradio(start, folder):
    need_tool(has_gnuradio(), "GNU Radio")
    np.save(folder / "taps.npy", TAPS)
    return lambda *arguments: start(SYSTEM_PYTHON, *arguments, env={"HOME": str(folder)})


def script(body):
    head = "import json, numpy as np, pmt, time\nfrom gnuradio import blocks, fft, gr, zeromq\n"
    return "-c", head + "top = gr.top_block()\n" + textwrap.dedent(body)


def assert_like_our_emulator(result, cli, folder, frames):
    own = cli(*LOOP, f"--frames={frames}", "--taps", folder / "taps.npy", "--mode=inline")
    assert result["measured_sinr_db"] == pytest.approx(own["measured_sinr_db"], abs=0.5)
    assert (result["frames"], result["partial"]) == (frames, False) and own["measured_sinr_db"] > 10
    assert result["frequency_offsets_hz"] == pytest.approx([900] * 4, abs=5)


@pytest.mark.parametrize(
    ("first", "frames", "ours", "theirs"),
    [
        ("gnuradio", 1000, "", ""),
        ("csiloop", 1000, "--pass-tags", "--pass-tags"),
        (
            "csiloop",
            100,
            "--protocol=req-rep --pass-tags --mode=inline",
            "--protocol=req-rep --pass-tags",
        ),
        ("gnuradio", 100, "--protocol=srsran", "--protocol=req-rep"),
        (
            "gnuradio",
            100,
            "--protocol=pub-sub --send-keys=a,b,c,d",
            "--protocol=pub-sub --antenna-keys=a,b,c,d",
        ),
    ],
)
def test_the_loop_closes_through_gnu_radio(
    gnuradio, launch, cli, folder, first, frames, ours, theirs
):
    sent, received = f"ipc://{folder}/antenna", f"ipc://{folder}/user"
    harness = (
        HARNESS,
        "--antennas-at",
        sent,
        "--users-at",
        received,
        "--taps",
        folder / "taps.npy",
        *theirs.split(),
    )
    if first == "gnuradio":
        assert gnuradio(*harness).stdout.readline() == "running\n"
    loop = launch(*LOOP, f"--frames={frames}", "--send", sent, "--receive", received, *ours.split())
    if first == "csiloop":
        wait_until((folder / "antenna3").exists)
        gnuradio(*harness)
    assert_like_our_emulator(loop.json(), cli, folder, frames)


def test_the_companion_file_compiles_to_the_same_channel(gnuradio, launch, cli, folder):
    gnuradio(need_program("grcc"), "-o", folder, HARNESS.with_suffix(".grc")).finish()
    port = free_ports(8)
    gnuradio(
        folder / "csiloop_channel.py",
        f"--antennas-port={port}",
        f"--users-port={port + 4}",
        "--taps-file",
        folder / "taps.npy",
    )
    result = launch(
        *LOOP,
        "--frames=200",
        f"--send=tcp://127.0.0.1:{port}",
        f"--receive=tcp://127.0.0.1:{port + 4}",
    ).json()
    assert_like_our_emulator(result, cli, folder, 200)
    assert result["timing_offsets"] == [137] * 4


@pytest.mark.parametrize(("theirs", "cause"), [("--pass-tags", "pass_tags"), ("", "went away")])
def test_a_mismatched_or_killed_gnu_radio_is_named(gnuradio, launch, folder, theirs, cause):
    sent, received = f"ipc://{folder}/antenna", f"ipc://{folder}/user"
    harness = gnuradio(HARNESS, "--antennas-at", sent, "--users-at", received, *theirs.split())
    harness.stdout.readline()
    loop = launch(*LOOP, "--frames=1e9", "--send", sent, "--receive", received, "--timeout=5")
    if not theirs:
        loop.block("symbol_meter")
        harness.kill()
    error = loop.finish(1).err
    assert cause in error and f"ipc://{folder}/" in error
    assert loop.out == "" if theirs else json.loads(loop.out)["partial"]


def test_gnu_radio_demodulates_our_waveform(gnuradio, folder):
    symbols = blocks.QamSource(1, 10, 64, 4)(20)
    gnuradio(
        *script(f"""
        top.connect(
            zeromq.pull_source(8, 1, "ipc://{folder}/out"),
            blocks.keep_m_in_n(8, 64, 80, 16),
            blocks.stream_to_vector(8, 64),
            fft.fft_vcc(64, True, [1 / 8] * 64, False),
            zeromq.push_sink(8, 64, "ipc://{folder}/back", 100, True),
        )
        top.run()
    """)
    )
    graph, source = (
        Flowgraph(20),
        RadioSource(RadioLink(f"ipc://{folder}/back", pass_tags=True, vlen=64), 640),
    )
    graph.connect(
        VectorSource(symbols),
        blocks.OfdmModulator(Grid(64), 16, 1, 10),
        RadioSink(RadioLink(f"ipc://{folder}/out"), 800),
    )
    sink = graph.probe(source["waveform"])
    np.testing.assert_allclose(
        graph.run("inline")[sink.name]["frames"].reshape(symbols.shape), symbols, atol=1e-5
    )


def test_gnu_radio_reads_our_pdus_and_we_read_its(gnuradio, folder):
    frames = gaussian(0, 5, 2, 3)
    peer = gnuradio(
        *script(f"""
        source, store = zeromq.pull_msg_source("ipc://{folder}/out"), blocks.message_debug()
        top.msg_connect(source, "out", store, "store")
        top.msg_connect(source, "out", zeromq.push_msg_sink("ipc://{folder}/back"), "in")
        top.start()
        while store.num_messages() < 5:
            time.sleep(0.01)
        meta, values = pmt.to_python(store.get_message(4))
        print(json.dumps([meta["frame"], meta["shape"].tolist(), values.imag.tolist()]), flush=True)
        top.wait()
    """)
    )
    graph = Flowgraph(5)
    graph.connect(VectorSource(frames), PduSink(RadioLink(f"ipc://{folder}/out"), Port((2, 3))))
    sink = graph.probe(PduSource(RadioLink(f"ipc://{folder}/back"), Port((2, 3)))["output"])
    assert np.array_equal(graph.run()[sink.name]["frames"], frames)
    assert json.loads(peer.stdout.readline()) == [4, [2, 3], frames[4].imag.ravel().tolist()]


def test_the_stream_offers_its_csi_and_metrics_as_pdus(launch, folder):
    csi, metrics = f"ipc://{folder}/csi", f"ipc://{folder}/metrics"
    loop = launch(*LOOP, "--frames=30", "--csi-pdus", csi, "--metrics-pdus", metrics)
    graph = Flowgraph(20 + 16 + 30)
    graph.probe(PduSource(RadioLink(csi), Port((4, 4, 64)), "csi")["output"])
    graph.probe(PduSource(RadioLink(metrics), Port((4,), float), "metrics")["output"])
    report = graph.run("inline")
    found = 10 * np.log10(report["metrics_output"]["frames"][-30:].mean(axis=0))
    assert found == pytest.approx(loop.json()["user_measured_sinr_db"], abs=0.3)
    assert np.mean(np.abs(report["csi_output"]["frames"]) ** 2) > 0.5


@pytest.mark.parametrize(
    "flaws",
    [
        "--fractional-delay=0.5",
        "--clock-ppm=20",
        "--gain=0.01 --dc=0.5 --delay=2000",
        "--frequency-offset-hz=-100e3 --drop 200000 1472",
        "--clock-ppm=-40 --gain=3 --dc=0.5 --frequency-offset-hz=40e3 --drop 200000 363",
    ],
)
def test_the_flaws_of_gnu_radio_s_blocks_are_corrected(gnuradio, cli, folder, flaws):
    sent, received, taps = f"ipc://{folder}/antenna", f"ipc://{folder}/user", folder / "taps.npy"
    places = ("--antennas-at", sent, "--users-at", received)
    gnuradio(HARNESS, *places, "--taps", taps, *flaws.split()).stdout.readline()
    flags = (*LOOP, "--frames=200", "--occupied-subcarriers=52", "--mode=inline")
    result, clean = cli(*flags, "--send", sent, "--receive", received), cli(*flags, "--taps", taps)
    assert result["measured_sinr_db"] == pytest.approx(clean["measured_sinr_db"], abs=0.5)
    ppm = float(re.search(r"ppm=(\S+)|$", flaws)[1] or 0)
    for health in result["user_health"]:
        assert health["clock_ppm"] == pytest.approx(ppm, abs=1)
        assert health["frames_lost"] > 0 or "--drop" not in flaws


def test_gnu_radio_turns_our_pdus_into_a_stream(gnuradio, folder):
    peer = gnuradio(
        *script(f"""
        from gnuradio import pdu
        stream, store = pdu.pdu_to_tagged_stream(gr.types.float_t, "length"), blocks.vector_sink_f()
        top.msg_connect(zeromq.pull_msg_source("ipc://{folder}/out"), "out", stream, "pdus")
        top.connect(stream, store)
        top.start()
        while len(store.data()) < 2:
            time.sleep(0.01)
        print(json.dumps(store.data()), flush=True)
        top.wait()
    """)
    )
    graph, port = Flowgraph(1), Port((2,), float)
    graph.connect(VectorSource([[18.99, 3.5]]), PduSink(RadioLink(f"ipc://{folder}/out"), port))
    graph.run("inline")
    assert json.loads(peer.stdout.readline()) == pytest.approx([18.99, 3.5])


def test_the_loop_outlasts_the_underflows_of_a_free_running_radio(gnuradio, launch, cli, folder):
    gnuradio(need_program("grcc"), "-o", folder, RADIO).finish()
    port, rate = free_ports(4), "--sample-rate=2e5"
    gnuradio(
        folder / "csiloop_radio.py", f"--antennas-port={port}", f"--users-port={port + 2}", rate
    )
    flags = ("stream", RADIO.with_suffix(".toml"), "--statistics=learned", "--frames=600", "--json")
    places = (f"--send=tcp://127.0.0.1:{port}", f"--receive=tcp://127.0.0.1:{port + 2}")
    loop = launch(*flags, *places, rate, "--amplitude=0.02", "--record", folder / "r")
    symbols = folder / "r" / "symbols.sigmf-data"
    wait_until(lambda: symbols.exists() and symbols.stat().st_size > 250 * 2 * 10 * 52 * 8)
    # The 128 frames on their way last 0.84 s.
    loop.send_signal(signal.SIGSTOP)
    time.sleep(1.5)
    loop.send_signal(signal.SIGCONT)
    result = loop.json()
    # The flowgraph's taps, times our amplitude over that of its noise.
    np.save(
        folder / "taps.npy",
        [[[1, 0.3j, 0.1], [0.2, -0.4, 0.2j]], [[0.3j, 0.3, -0.1], [-0.9, 0.2j, 0.3]]],
    )
    clean = cli(*flags, "--taps", folder / "taps.npy")
    assert result["measured_sinr_db"] == pytest.approx(clean["measured_sinr_db"], abs=1)
    assert result["frames"] == 600 and result["sent_peak"] < 1
    for health in result["user_health"]:
        assert health["frames_lost"] > 0 and health["clock_ppm"] == pytest.approx(20, abs=1)


@pytest.mark.parametrize(("kind", "call"), [("soapy", "soapy.sink("), ("uhd", "uhd.usrp_sink(")])
def test_the_radio_s_flowgraph_compiles_for_devices(gnuradio, folder, kind, call):
    """It is only compiled. No device is opened."""
    blocks = re.split(r"(?m)^(?=- name: )", RADIO.read_text())
    for prefix, old, new in (("sim", "enabled", "disabled"), (kind, "disabled", "enabled")):
        blocks = [
            text.replace(f"state: {old}", f"state: {new}")
            if text.startswith(f"- name: {prefix}_")
            else text
            for text in blocks
        ]
    (folder / "radio.grc").write_text("".join(blocks))
    gnuradio(need_program("grcc"), "-o", folder, folder / "radio.grc").finish()
    code = (folder / "csiloop_radio.py").read_text()
    assert call in code and f"(self.{kind}_source, 1), (self.user_1, 0)" in code
    assert "sim_" not in code and compile(code, "csiloop_radio.py", "exec")
