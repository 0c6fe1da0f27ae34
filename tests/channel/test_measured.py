import h5py
import numpy as np
import pytest
import scipy.io

from csiloop import InputError
from csiloop.feedback.registry import _BUILT_IN
from support import PAPER5, gaussian, probed, run, shared_data

WIFI = np.r_[-28:0, 1:29]
REAL_DATA = {
    "atheros_3x2.npy": "-28:-1,1:28",
    "intel5300_3x2.npy": "-28:-2:2,-1:27:2,28",
}


def responses(frames=60, tones=range(16), size=16, users=2, antennas=3):
    taps = gaussian(0, frames, users, antennas, 5) * np.sqrt(PAPER5)
    return taps @ np.exp(-2j * np.pi * np.outer(np.arange(5), tones) / size)


def saved(folder, array):
    np.save(folder / "h.npy", array)
    return folder / "h.npy"


def save_matlab_73(path, array):
    with h5py.File(path, "w", userblock_size=512) as file:
        fields = np.empty(array.T.shape, [("real", "f8"), ("imag", "f8")])
        fields["real"], fields["imag"] = array.T.real, array.T.imag
        file["H"], file["fs"] = fields, np.ones((1, 1))
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("f.npy", lambda path, h: np.save(path, np.asfortranarray(h).astype(">c16"))),
        ("h.npz", lambda path, h: np.savez(path, tones=np.arange(16), H=h)),
        ("z.npz", lambda path, h: np.savez_compressed(path, H=h)),
        ("v5.mat", lambda path, h: scipy.io.savemat(path, {"fs": 1.0, "H": h})),
        ("v73.mat", save_matlab_73),
    ],
)
def test_every_format_gives_the_same_result(tmp_path, name, save):
    expected = run(channel=saved(tmp_path, responses()))
    save(tmp_path / name, responses().transpose(3, 2, 0, 1))
    found = run(
        channel=tmp_path / name,
        channel_axes="subcarrier,antenna,frame,user",
        mode="processes",
        batch=7,
    )
    assert found["sum_rate"] == pytest.approx(expected["sum_rate"])
    assert [found["scenario"][key] for key in ("users", "antennas", "subcarriers", "frames")] == [
        2,
        3,
        16,
        48,
    ]


@pytest.mark.parametrize("domain", ["time", "frequency"])
def test_the_rate_is_that_of_the_file_s_later_frames_under_one_gain(tmp_path, domain):
    stored = 1e-4 * responses(tones=WIFI, size=64) * np.array([1, 3])[:, None, None]
    result = run(
        scheme="perfect",
        channel=saved(tmp_path, stored),
        channel_tones="-28:-1,1:28",
        domain=domain,
    )
    power = np.mean(np.abs(stored[:12]) ** 2)
    rows = stored[12:].transpose(0, 3, 1, 2) / np.sqrt(power)
    gains = 1 / np.einsum("fnkk->fnk", np.linalg.inv(rows @ rows.conj().swapaxes(2, 3))).real
    assert result["sum_rate"] == pytest.approx(np.log2(1 + 5 * gains).sum(axis=2).mean(), rel=1e-5)
    assert result["channel_gain_db"] == pytest.approx(-10 * np.log10(power))
    assert result["perfect_csit_simulated"] and result["lower_bound"] is None
    if domain == "time":
        assert result["measured_sinr_db"] == pytest.approx(result["sinr_db"], abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0, 3])
def test_timing_offsets_cost_the_delay_domain_schemes_little(tmp_path, spread):
    rng, clean = np.random.default_rng(1), responses(1000, range(-32, 32), 64, 4, 4)
    turns = rng.uniform(-spread, spread, (1000, 4, 1, 1)) * np.arange(-32, 32) / 64 + rng.uniform(
        size=(1000, 4, 1, 1)
    )
    path = saved(tmp_path, clean * np.exp(2j * np.pi * turns))
    for scheme in ("td-greedy", "kl-greedy"):
        replayed, model = (
            run(scheme=scheme, channel=path, channel_tones="-32:31"),
            run(scheme=scheme),
        )
        # Unaligned, offsets of 3 samples cost about 7 dB.
        assert replayed["nmse_db"] < model["nmse_db"] + 1


def test_later_frames_teach_the_scheme_nothing(tmp_path):
    stored = responses()
    (first,) = probed(["reconstructor"], channel=saved(tmp_path, stored))
    stored[40:] = gaussian(5, *stored[40:].shape)
    np.save(tmp_path / "other.npy", stored)
    assert np.array_equal(
        probed(["reconstructor"], channel=tmp_path / "other.npy")[0][:28], first[:28]
    )


@pytest.mark.slow
@pytest.mark.parametrize("scheme", _BUILT_IN)
def test_every_scheme_works_on_an_uneven_grid(tmp_path, scheme):
    tones = np.r_[-28:-1:2, -1:28:2, 28]
    path = saved(tmp_path, responses(200, tones, 64, antennas=4))
    result = run(
        scheme=scheme,
        channel=path,
        channel_tones=REAL_DATA["intel5300_3x2.npy"],
        alpha_fb=12,
        csir="lmmse",
        frames=40,
    )
    assert result["direction_error_db"] < (-3 if scheme in ("nr-type1", "givens") else -7)


@pytest.mark.parametrize(
    ("change", "settings", "cause"),
    [
        (
            lambda h: h[:, 0],
            {},
            r"shape \[60, 3, 16\]; name each of its 3 axes once with --channel-axes",
        ),
        (lambda h: h.transpose(0, 3, 1, 2), {}, r"shape \[60, 16, 2, 3\].*give --channel-axes"),
        (
            lambda h: h,
            {"subcarriers": 64},
            "16 subcarriers, but --subcarriers is 64; place them with --channel-tones",
        ),
        (lambda h: h, {"channel_tones": "-4:4"}, "--channel-tones lists 9"),
        (lambda h: h, {"antennas": 4}, "so 3 antennas, but --antennas is 4"),
        (lambda h: h, {"frames": 49}, "48 frames left to score"),
        (lambda h: h, {"doppler": 0.1}, "does not apply to a measured channel"),
        (lambda h: h[:1], {}, "learning takes 1"),
        (lambda h: h.real, {}, "save complex responses"),
        (lambda h: h.astype(object), {}, "Python objects, which are never loaded"),
        (lambda h: np.nan * h, {}, "have no power, or none that is finite"),
    ],
)
def test_what_is_unclear_or_broken_is_named(tmp_path, change, settings, cause):
    with pytest.raises(InputError, match=cause):
        run(channel=saved(tmp_path, change(responses())), **settings)


def test_a_layout_that_was_only_assumed_is_said(tmp_path):
    centred = responses(tones=range(-8, 8), size=64)
    axes, tones = run(channel=saved(tmp_path, centred))["warnings"]
    assert (
        "shape [60, 2, 3, 16]" in axes
        and "--channel-axes" in axes
        and "--channel-tones=-8:7" in tones
    )
    path = saved(tmp_path, np.fft.ifftshift(centred, axes=-1))
    assert run(channel=path, channel_axes="frame,user,antenna,subcarrier")["warnings"] == []


def test_several_arrays_need_a_name_and_a_cut_file_is_refused(tmp_path):
    np.savez(tmp_path / "two.npz", up=responses(), down=responses(30))
    with pytest.raises(InputError, match=r"up \[60, 2, 3, 16\], down .* --channel-variable"):
        run(channel=tmp_path / "two.npz")
    assert run(channel=tmp_path / "two.npz", channel_variable="down")["frames"] == 24
    path = saved(tmp_path, responses())
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="cut short"):
        run(channel=path)


def test_a_huge_file_is_not_read_whole(tmp_path):
    # A sparse file of 77 GB, with only its start written.
    huge = np.lib.format.open_memmap(tmp_path / "huge.npy", "w+", np.complex64, (10**8, 2, 3, 16))
    huge[:60] = responses()
    huge.flush()
    assert run(channel=tmp_path / "huge.npy", learn_frames=20, frames=40)["sum_rate"] > 1
    (tmp_path / "huge.npy").unlink()


@pytest.mark.slow
@pytest.mark.parametrize("name", REAL_DATA)
def test_on_real_channels_tree_beats_scalar_quantisation(name):
    layout = {
        "channel": shared_data(name),
        "channel_axes": "frame,antenna,user,subcarrier",
        "channel_tones": REAL_DATA[name],
    }
    tree, scalar = (run(scheme=scheme, alpha_fb=2, **layout) for scheme in ("tree", "kl-greedy"))
    assert (
        tree["sum_rate"] > scalar["sum_rate"]
        and tree["direction_error_db"] < scalar["direction_error_db"]
    )
