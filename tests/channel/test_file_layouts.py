"""The same channels must give the same result in any layout."""

import re
import shlex

import h5py
import numpy as np
import pytest
import scipy.io

from channel.file_cases import LAYOUT, run_on, saved, says, scattered, system_on
from csiloop import InputError, main
from support import ROOT, gaussian, run, shared_data

H = scattered(0, 30, 2, 4)
PARTS = np.stack([H.real, H.imag], -1)


@pytest.mark.parametrize(
    ("stored", "axes"),
    [
        (1e-6 * H[:, :, None, None, :, None].astype(complex), "frame,user,antenna,subcarrier"),
        (H[:, :, None], "frame,user,user_antenna,antenna,subcarrier"),
        (PARTS, "frame,user,antenna,subcarrier,reim"),
        (PARTS.T, "reim,subcarrier,antenna,user,frame"),
        (PARTS.reshape(30, 2, -1), "frame,user,antenna=4,subcarrier=32,reim"),
        (H.reshape(10, 3, 2, 2, 2, 32), "frame,frame,user,antenna,antenna,subcarrier"),
        (np.stack([H, H[::-1]], 3), "frame,user,antenna,first,subcarrier"),
    ],
)
def test_every_layout_gives_the_same_result(tmp_path, stored, axes):
    found, plain = run_on(tmp_path, stored, channel_axes=axes), run_on(tmp_path, H)
    assert found["user_rates"] == pytest.approx(plain["user_rates"], rel=1e-5)


def test_matlab_may_have_dropped_a_last_axis_of_1(tmp_path):
    scipy.io.savemat(tmp_path / "h.mat", {"capture": {"H": H[:, 0], "carrier": 3.5e9}})
    axes = {"channel_axes": "frame,antenna,subcarrier,user"}
    found = run(channel=tmp_path / "h.mat", **LAYOUT | axes)
    assert found["sum_rate"] == pytest.approx(run_on(tmp_path, H[:, :1])["sum_rate"])


def test_axes_that_were_not_given_always_get_a_warning(tmp_path):
    system = system_on(tmp_path, gaussian(0, 20, 14, 1, 32), channel_axes=None, scheme="perfect")
    assert says(system.warnings, "[20, 14, 1, 32]", "--channel-axes")


@pytest.mark.parametrize(
    ("stored", "axes", "cause"),
    [
        (H[:, :, None, :, None], "frame,user,user_antenna,antenna,subcarrier", "in 2 ways"),
        (H, "sample,user,antenna,subcarrier", "a sample is one user"),
        (H, "frame,angle,antenna,subcarrier", "both angle and antenna"),
        (H, "user,user,antenna,subcarrier", "name its axis of frames or samples"),
        (H, "frame,user,antena,subcarrier", "did you mean 'antenna'"),
        (H.real, "frame,user,reim,subcarrier", "reim has 4, not 2"),
        (H, "frame,reim,antenna,subcarrier", "save complex responses, or real"),
        (np.ones((9, 2048)), "sample,reim,angle,delay", "angle=32,delay=32"),
        (H, "frame,user,angle,delay", "leave out --channel-tones"),
    ],
)
def test_an_unclear_layout_is_refused(tmp_path, stored, axes, cause):
    with pytest.raises(InputError, match=cause):
        system_on(tmp_path, stored, channel_axes=axes)


def write_look_alikes():
    """The files that the manual's lines name, each laid out as its data set's own code has it."""
    wide = scattered(1, 20, 2, tones=np.arange(-512, 512))
    with h5py.File("dichasus.h5", "w") as file:
        file["csi"] = np.stack([wide.real, wide.imag], -1)[:, :, np.fft.ifftshift(np.arange(1024))]
    places = scattered(2, 40, 1, 4, tones=np.arange(-32, 32))
    places[::7] = 0
    users = np.empty((1, 40), object)
    users[0] = [{"channel": each, "loc": np.ones(3)} for each in places]
    stations = np.empty((1, 1), object)
    stations[0, 0] = {"user": users}
    scipy.io.savemat("deepmimo.mat", {"DeepMIMO_dataset": stations})
    np.save("deepmimo.npy", places)
    scipy.io.savemat("DATA_Htestin.mat", {"HT": 0.5 + 0.02 * gaussian(3, 20, 2048).real})
    drops = scattered(4, 20, 2, 1, 1, 4, tones=np.arange(-32, 32))
    np.save("sionna.npy", np.repeat(drops[..., None, :], 14, axis=-2))
    np.save("eigenvectors.npy", gaussian(5, 40, 4, 13))
    slots = scattered(6, 20, 2, 4, tones=np.arange(-144, 144)).transpose(3, 1, 2, 0)
    scipy.io.savemat("toolbox.mat", {"H": np.repeat(slots[:, None], 14, axis=1)})
    intel = scattered(7, 20, 2, 3, tones=np.arange(30)).transpose(0, 3, 2, 1)
    np.save("intel.npy", np.pad(intel, [(0, 0)] * 3 + [(0, 1)]))
    np.save("nexmon.npy", scattered(8, 20, 1, tones=np.fft.fftfreq(256, 1 / 256), paths=20)[:, 0])


@pytest.mark.slow
def test_the_manual_s_line_for_each_data_set_runs(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_look_alikes()
    page = (ROOT / "docs" / "measured-channels.md").read_text()
    lines = re.findall(r"^csiloop run --channel \S+\.(?:npy|mat|h5) .*", page, re.MULTILINE)
    assert {shlex.split(line)[3] for line in lines} == {path.name for path in tmp_path.iterdir()}
    for line in lines:
        quick = ("--scheme=perfect", "--csir=perfect", "--mode=inline", "--domain=frequency")
        result = cli(*shlex.split(line)[1:], *quick, "--json")
        assert result["sum_rate"] > 1 and not says(result["warnings"], "tones"), line


def test_inspect_shows_the_flaws_and_its_command_cures_them(cli, tmp_path):
    stored = np.insert(scattered(0, 60, 2, 4), 2, 0, axis=1)
    stored[:, :2, :, [0, 1, 31]], stored[..., 16], stored[40] = 30, 0, np.nan
    text = cli("inspect", saved(tmp_path, stored))
    for expected in (
        r"\[60, 3, 4, 32\]  complex64",
        "GUESS: the axes are frame,user,antenna,subcarrier",
        "GUESS: .*--channel-tones=-16:15",
        "empty tones +0\n +empty users +2\n",
        "12 to learn from, 47 to score, 1 lost",
        r"power, dB +(-?\d\.\d ){10}",
        r"static .* \d+%",
        r"0 dB \| +#+\n",
    ):
        assert re.search(expected, text), expected
    result = cli(*shlex.split(text.splitlines()[-1])[1:], "--mode=inline", "--json")
    assert result["scenario"]["channel_keep_tones"] == "-14:-1,1:14"
    assert not says(result["warnings"], "--channel-")


def test_inspect_lists_the_arrays_even_if_it_cannot_choose(tmp_path, capsys):
    np.savez(tmp_path / "two.npz", up=H, down=H)
    with pytest.raises(SystemExit, match="2"):
        main(["inspect", str(tmp_path / "two.npz")])
    out, err = capsys.readouterr()
    assert "down  [30, 2, 4, 32]" in out and "--channel-variable" in err


def test_a_real_nexmon_capture_runs_as_inspect_says(cli):
    command = cli("inspect", shared_data("example_4358.mat")).splitlines()[-1]
    # The used tones of an 80 MHz channel in 802.11ac.
    assert "--channel-keep-tones=-122:-2,2:122" in command
    assert cli(*shlex.split(command)[1:], "--mode=inline", "--json")["frames"] == 3


def test_a_real_intel_capture_padded_as_csiread_does_gives_the_same(tmp_path):
    capture = np.load(shared_data("intel5300_3x2.npy"))[:150]
    settings = {"scheme": "rvq,clusters=3", "channel_tones": "-28:-2:2,-1:27:2,28"}
    padded = np.pad(capture.transpose(0, 3, 1, 2), [(0, 0)] * 3 + [(0, 1)])
    found = run_on(tmp_path, padded, channel_axes="frame,subcarrier,antenna,user", **settings)
    plain = run_on(tmp_path, capture, channel_axes="frame,antenna,user,subcarrier", **settings)
    assert found["sum_rate"] == plain["sum_rate"]
