import itertools
import json

import numpy as np
import pytest

from csiloop import Grid, InputError, RandomStream, UnfitSchemeError
from csiloop.feedback.codes.etype2.code import EnhancedTypeTwoCode, Reports
from csiloop.feedback.codes.etype2.format import COMBINATIONS, combination_index, combination_of
from csiloop.feedback.codes.etype2.search import search
from csiloop.feedback.codes.givens import GivensCode
from csiloop.feedback.codes.nr_array import LAYOUTS, PortLayout, legal_subbands
from csiloop.feedback.codes.nr_type1 import TypeOneCode
from support import probed, run, scheme_for, shared_data, sin_squared


def test_givens_decodes_and_repacks_real_frames():
    captured = json.loads(shared_data("wifi_givens_vectors.json").read_text())
    for frame in captured["su_3x1_40mhz"] + captured["mu_3x1_80mhz"]:
        code, indices = GivensCode(3, frame["b_phi"], frame["b_psi"]), np.array(frame["indices"])
        vectors = np.array(frame["v_re"]) + 1j * np.array(frame["v_im"])
        np.testing.assert_allclose(code.matrices(indices)[:, 0], vectors, atol=1e-8)
        assert np.array_equal(code.matrix_indices(vectors[:, None] * 2j), indices)
        if "angle_bytes_hex" in frame:
            on_air = np.frombuffer(bytes.fromhex(frame["angle_bytes_hex"]), np.uint8)
            assert np.array_equal(code.unpack(on_air, len(indices)), indices)
            assert np.array_equal(code.pack(indices), on_air)


@pytest.mark.parametrize(
    ("phi", "psi", "error_db"), [(4, 2, -14.8), (6, 4, -26.7), (7, 5, -32.7), (9, 7, -44.7)]
)
def test_givens_on_a_flat_channel(phi, psi, error_db):
    result = run(
        scheme=f"givens,phi_bits={phi},psi_bits={psi},group=4",
        tap_powers=[1],
        subcarriers=8,
        frames=20000,
    )
    # The independent figures are rounded to 0.05 dB, and 80,000 draws add 0.04 dB at four errors.
    assert result["direction_error_db"] == pytest.approx(error_db, abs=0.09)
    assert result["feedback_bits"] == 2 * 3 * (phi + psi)


@pytest.mark.parametrize(
    ("size", "occupied", "hertz", "tones"),
    [
        (64, 56, 20e6, {1: 52, 2: 30, 4: 16}),
        (128, 114, 40e6, {1: 108, 2: 58, 4: 30}),
        (256, 242, 80e6, {1: 234, 2: 122, 4: 62}),
        (256, 242, 20e6, {4: 64, 16: 20}),
    ],
)
def test_givens_reports_wi_fi_s_tones_on_its_grids(size, occupied, hertz, tones):
    grid = {"subcarriers": size, "occupied_subcarriers": occupied, "sample_rate": hertz}
    for group in (1, 2, 4, 16):
        built = scheme_for(scheme=f"givens,phi_bits=9,group={group}", **grid)
        assert "over the budget" in built.notes[-1]
        assert ("no such group" in built.notes[0]) == (group not in tones)
        assert group not in tones or built.message.num_bits == tones[group] * 3 * 16


def test_givens_keeps_to_multiuser_angles_unless_asked():
    for bits in (200, 600, 3000):
        assert scheme_for(scheme="givens", feedback_bits=bits).details["phi_bits"] in (7, 9)
    assert "single-user angles" in scheme_for(scheme="givens,phi_bits=4").notes[0]
    alone = scheme_for(scheme="givens", users=1)
    assert alone.details["phi_bits"] in (4, 6) and alone.notes == []
    # 802.11ac's least is 16 tones of three pairs of 7 and 5 bits.
    legal, short = (
        scheme_for(scheme="givens", occupied_subcarriers=56, feedback_bits=n) for n in (576, 575)
    )
    assert legal.notes == [] and short.notes != []


def test_enhanced_type_two_pays_only_for_the_coefficients_that_it_sends():
    settings = {"scheme": "nr-etype2,combination=6,subbands=13", "channel": "tdl-d", "antennas": 16}
    (messages,), result = probed(["encoder"], frames=20, **settings), run(frames=20, **settings)
    # TS 38.212 with N1 = 8, L = 4, M = 7 and K0 = 28: Part 1's count K, then 2 + 7 + 10 + 56 bits,
    # the strongest one's index, 4 bits of amplitude, and 7 for each other coefficient.
    kept = (messages[..., 0] >> 3).astype(int) + 1
    sizes = 5 + 75 + np.ceil(np.log2(kept)) + 4 + 7 * (kept - 1)
    assert (result["feedback_bits"], result["feedback_bits_max"]) == (sizes.mean(), sizes.max())
    assert sizes.mean() < 200


@pytest.mark.parametrize(("scheme", "least"), [("givens", 72), ("nr-type1", 5), ("nr-etype2", 10)])
def test_a_budget_too_small_is_told_the_least_cost(scheme, least):
    with pytest.raises(UnfitSchemeError, match=f"needs at least {least} bits"):
        scheme_for(scheme=scheme, feedback_bits=least - 1)
    assert scheme_for(scheme=scheme, feedback_bits=least).message.num_bits == least


def test_the_budget_buys_the_best_configuration():
    chosen = run(scheme="givens", feedback_bits=600, frames=300)
    fitting = ["phi_bits=9,group=16", "phi_bits=7,group=4"]
    rates = [run(scheme=f"givens,{each}", frames=300)["sum_rate"] for each in fitting]
    assert chosen["feedback_bits"] <= 600 and chosen["sum_rate"] == max(rates)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"scheme": "nr-type1", "antennas": 6}, "no codebook for 6 antennas"),
        ({"scheme": "nr-type1,n2=2"}, "takes n2 from"),
        ({"scheme": "nr-etype2,combination=3"}, "4 antennas allow combinations 1 and 2"),
        ({"scheme": "nr-etype2,combination=7", "antennas": 16}, "need 32"),
        ({"scheme": "givens,phi_bits=5"}, "give both"),
    ],
)
def test_what_a_standard_lacks_is_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        scheme_for(**settings)


def test_a_real_band_has_the_standard_s_subbands():
    # 52 resource blocks in subbands of 4 or 8.
    assert legal_subbands(Grid.centred(1024, 624)) == [(13, 48), (7, 96)]


def test_type_one_has_the_standard_s_words_and_sizes():
    assert sum(TypeOneCode(PortLayout(2, 1), 1, 13).widths) == 3 + 2 * 13
    np.testing.assert_allclose(
        TypeOneCode(PortLayout(1, 1), 1, 1).layer_precoders(np.array([0, 0, 3]))[0],
        [[0.5**0.5, -(0.5**0.5) * 1j]],
    )
    # Mode 2 with i2 = 13 is n = 1 and (k1, k2) = (1, 1), so l = 2 * 2 + 1 and m = 2 * 3 + 1.
    beam = np.array(
        [np.exp(2j * np.pi * (5 * a / 12 + 7 * b / 8)) for a in range(3) for b in range(2)]
    )
    np.testing.assert_allclose(
        TypeOneCode(PortLayout(3, 2), 2, 1).layer_precoders(np.array([2, 3, 13]))[0, 0],
        np.r_[beam, 1j * beam] / 12**0.5,
        atol=1e-12,
    )


def test_enhanced_type_two_matches_the_vectors():
    cases = json.loads(shared_data("etype2_vectors.json").read_text())["cases"]
    assert len(cases) == 7
    for case in cases:
        code = EnhancedTypeTwoCode(
            PortLayout(case["N1"], case["N2"]), case["param_combination"], case["N3"], case["R"]
        )
        weaker = case["k1"][case["strongest_i"] < code.num_beams]
        indices = [
            case["q1"] * code.layout.oversampling[1] + case["q2"],
            case["i12"],
            case["i15"] or 0,
            case["i16"],
            case["i18"],
            weaker,
        ]
        report = Reports(
            *(np.array([each]) for each in (*indices, case["bitmap"], case["k2"], case["c"]))
        )
        assert code.pmi_bits == case["pmi_bits"] and code.delays(report).tolist() == [case["n3"]]
        for each in (report, code.unpack(code.pack(report))):
            np.testing.assert_allclose(
                code.precoders(each)[0],
                np.array(case["w_re"]) + 1j * np.array(case["w_im"]),
                atol=1e-8,
            )


@pytest.mark.parametrize(
    ("layout", "combination", "bits"),
    [
        ((2, 1), 1, 53),
        ((2, 1), 2, 82),
        ((4, 1), 3, 98),
        ((4, 1), 4, 155),
        ((8, 1), 4, 162),
        ((4, 4), 7, 243),
        ((4, 4), 8, 328),
    ],
)
def test_enhanced_type_two_bit_counts(layout, combination, bits):
    assert EnhancedTypeTwoCode(PortLayout(*layout), combination, 13).pmi_bits == bits


def test_combinations_are_numbered_one_to_one():
    chosen = np.array(list(itertools.combinations(range(9), 4)))
    numbers = combination_index(chosen, 9)
    assert sorted(numbers) == list(range(126)) and np.array_equal(
        combination_of(numbers, 9, 4), chosen
    )


@pytest.mark.parametrize("layout", LAYOUTS[1:], ids=str)
def test_the_search_recovers_a_channel_made_of_the_codebook_s_own_parts(layout):
    for combination, (size, per_subband) in itertools.product(COMBINATIONS, [(13, 1), (26, 2)]):
        code = EnhancedTypeTwoCode(PortLayout(*layout), combination, size, per_subband)
        if code.is_legal:
            # Two beams of one rotation, at delays 3 and 1, so that the second falls below delay 0.
            first, second = code.beam_bases[1, [0, -1]]
            ramps = np.exp(2j * np.pi * np.outer([3, 1], np.arange(size)) / size)
            wanted = np.outer(np.r_[first, 0.5j * first], ramps[0]) + np.outer(
                np.r_[0.5 * second, 0 * second], ramps[1]
            )
            report = search(
                code, wanted.conj()[None].astype(np.complex64), np.eye(size, dtype=np.float32)
            )
            found = code.precoders(code.unpack(code.pack(report)))[0]
            assert sin_squared(found.T, wanted, axis=0).max() < 1e-6
            noise = RandomStream(0, "damage").bytes((20, len(code.pack(report)[0])))
            assert np.isfinite(code.precoders(code.unpack(noise))).all()


@pytest.mark.slow
def test_the_codebooks_do_better_on_correlated_antennas():
    for scheme in ("nr-type1", "nr-etype2,combination=4,subbands=13"):
        plain, correlated = (
            sin_squared(
                *probed(
                    ["fading.response", "reconstructor"],
                    scheme=scheme,
                    antennas=16,
                    antenna_correlation=c,
                    frames=20,
                )
            ).mean()
            for c in (0, 0.95)
        )
        assert correlated < 0.6 * plain
