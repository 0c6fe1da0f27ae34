import numpy as np
import pytest
from scipy import linalg

from csiloop import InputError, blocks
from csiloop.precoding.zero_forcing import zero_forcing_beams
from support import gaussian, probed, run, standard_error


def beams_for(csit, ridge=0.0):
    return zero_forcing_beams(csit, np.ones(csit.shape[:2], np.uint8), csit.shape[1], ridge)


def plain_beams(csit, ridge=0.0):
    """The kernel's statement in NumPy, for channels of full rank."""
    rows = csit.astype(complex).transpose(0, 3, 1, 2)
    gram = rows @ rows.conj().swapaxes(-1, -2) + csit.shape[1] * ridge * np.eye(csit.shape[1])
    beams = np.linalg.solve(gram, rows).conj().transpose(0, 2, 3, 1)
    return beams / np.linalg.norm(beams, axis=2, keepdims=True)


@pytest.mark.parametrize(
    ("users", "antennas", "ridge"),
    [(4, 4, 0), (3, 7, 0), (1, 1, 0), (8, 32, 0), (3, 5, 0.3), (5, 3, 0.01)],
)
def test_beams_match_numpy(users, antennas, ridge):
    csit = gaussian(0, 3, users, antennas, 101)
    np.testing.assert_allclose(beams_for(csit, ridge), plain_beams(csit, ridge), atol=5e-5)


def test_beams_null_the_others_on_every_rayleigh_draw():
    csit = gaussian(1, 3000, 4, 4, 64)
    gains = np.abs(np.einsum("fkmn,fjmn->fnkj", csit.astype(complex), beams_for(csit))) ** 2
    assert (gains * (1 - np.eye(4))).max() < 1e-8


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_singular_estimates_follow_the_rule(scale):
    rng = np.random.default_rng(2)
    csit = rng.choice([1, -1, 1j, -1j], (1, 4, 4, 400)) * (0.3 + 0.7j) * scale
    csit[0, 1, :, :20], csit[0, 2, :, 10:40], csit[..., 40] = 0, csit[0, 3, :, 10:40], 0
    beams, singular = beams_for(csit.astype(np.complex64))[0], 0
    for tone, user in np.ndindex(400, 4):
        rows, beam = csit[0, :, :, tone] / scale, beams[user, :, tone]
        allowed = linalg.null_space(np.delete(rows, user, axis=0), 1e-9)
        closest = allowed @ allowed.conj().T @ rows[user].conj()
        assert np.linalg.norm(allowed.conj().T @ beam) == pytest.approx(1, abs=1e-5)
        assert np.linalg.norm(beam) == pytest.approx(1, abs=1e-5)
        if np.linalg.norm(closest) > 1e-9:
            np.testing.assert_allclose(beam, closest / np.linalg.norm(closest), atol=1e-4)
        else:
            singular += 1
    assert singular > 200


def test_only_the_users_that_depend_on_each_other_fall_back_on_an_axis():
    # The expected beams are the docstring's rule, from SciPy's null space of each user's others.
    csit = gaussian(3, 1, 14, 16, 5)
    csit[0, 3], csit[0, 9], csit[0, 12] = csit[0, 0] - 2j * csit[0, 5], 0, 0.5 * csit[0, 13]
    beams = beams_for(csit)[0]
    for tone, user in np.ndindex(5, 14):
        rows = csit[0, :, :, tone].astype(complex)
        allowed = linalg.null_space(np.delete(rows, user, axis=0), 1e-6)
        free = allowed @ allowed.conj().T
        axis = free[:, np.linalg.norm(free, axis=0).argmax()]
        beam = axis if user in (0, 3, 5, 9, 12, 13) else free @ rows[user].conj()
        np.testing.assert_allclose(beams[user, :, tone], beam / np.linalg.norm(beam), atol=1e-5)


@pytest.mark.parametrize("kind", [blocks.ZeroForcingPrecoder, blocks.MatchedPrecoder])
def test_served_users_share_the_power_even_with_no_estimate(kind):
    csit, symbols, served = (
        gaussian(0, 2, 5, 3, 7),
        gaussian(1, 2, 5, 6, 7),
        np.array([[1, 0, 1, 1, 0], [0, 1, 0, 0, 0]], np.uint8),
    )
    csit[0, 2] = 0
    signal, beams = kind(5, 3, 7, snr=12, num_symbols=6, selects=True)(csit, symbols, served)
    np.testing.assert_allclose(
        np.sum(np.abs(beams) ** 2, axis=2).mean(axis=-1),
        [[4, 0, 4, 4, 0], [0, 12, 0, 0, 0]],
        rtol=1e-5,
    )
    np.testing.assert_allclose(signal, np.einsum("fkmn,fksn->fmsn", beams, symbols), atol=1e-5)
    # Alone, a user gets the whole of its channel's gain.
    np.testing.assert_allclose(
        np.sum(csit[1, 1] * beams[1, 1], axis=0),
        12**0.5 * np.linalg.norm(csit[1, 1], axis=0),
        rtol=1e-5,
    )


def test_zero_forcing_refuses_more_users_than_antennas():
    with pytest.raises(InputError, match="more users than antennas"):
        blocks.ZeroForcingPrecoder(3, 2, 4, 1.0)(gaussian(0, 1, 3, 2, 4))


def test_rzf_is_regularised_for_the_known_error():
    csit, beams = probed(
        ["reconstructor", "precoder.beams"], scheme="td-limit", alpha_fb=4, precoder="rzf", frames=5
    )
    # The reference bound 2.93621 gives the distortion D. For MMSE estimates the ridge is 1 / P + D.
    distortion = (2 ** ((6.04679 - 2.93621) / 4) - 1) / 7.5
    errors = [
        np.abs(beams / 2.5**0.5 - plain_beams(csit, 0.1 + share * distortion)).mean()
        for share in (0.7, 1, 1.3)
    ]
    assert np.argmin(errors) == 1


@pytest.mark.parametrize("scheme", ["td-greedy", "rvq"])
def test_rzf_beats_both_zero_forcing_and_matching(scheme):
    zf, rzf, mrt = (run(scheme=scheme, alpha_fb=4, precoder=name) for name in ("zf", "rzf", "mrt"))
    assert rzf["sum_rate"] > max(zf["sum_rate"], mrt["sum_rate"]) + 8 * standard_error(rzf)
    assert rzf["lower_bound"] is None
