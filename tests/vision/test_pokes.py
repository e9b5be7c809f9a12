import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpialignd.errors import BadInput, NotFound
from gpialignd.vision.difference import difference
from gpialignd.vision.pokes import find_pokes
from tests.vision.poke_frames import PokedPupil


@given(st.integers(0, 999), st.floats(-44, 44), st.sampled_from([-1, 1]), st.floats(-0.015, 0.015))
def test_bright_or_dark_pokes_are_found_at_any_turn_and_stretch(seed, turn_deg, sign, stretch):
    pupil = PokedPupil(seed, angle_deg=45 + turn_deg, strengths=[sign] * 4, stretch=stretch)
    pokes = find_pokes(*pupil.frames())
    assert math.dist(pokes.center, pupil.center) < 0.15
    assert pokes.rotation_deg == pytest.approx(turn_deg, abs=0.25)
    assert pokes.radius_px == pytest.approx(pupil.radius_px, abs=0.2)
    assert list(pokes.spots) == sorted(pokes.spots)


@pytest.mark.parametrize(
    "design",
    [
        {"size": 512, "poke_px": 10},
        {"size": 48, "poke_px": 1.1},
        {"mask": "lyot", "angle_deg": 3, "mask_offset_px": 4},
        {"mask": "none"},
        {"strengths": (1, 0.6, 0.8, 1.3)},
    ],
    ids=str,
)
def test_no_scale_or_mask_is_assumed(design):
    pupil = PokedPupil(1, **design)
    assert math.dist(find_pokes(*pupil.frames()).center, pupil.center) < 0.12


def test_the_slope_of_a_shifted_apodizer_does_not_drag_the_centre():
    pupil = PokedPupil(2, mask_offset_px=8, angle_deg=10)
    assert math.dist(find_pokes(*pupil.lights).center, pupil.center) < 0.02


def test_a_mirrored_frame_gives_the_mirrored_answer():
    frames = PokedPupil(3, angle_deg=60).frames()
    pokes, mirrored = find_pokes(*frames), find_pokes(*(each[:, ::-1] for each in frames))
    assert mirrored.center == pytest.approx((159 - pokes.center[0], pokes.center[1]), abs=0.01)
    assert mirrored.rotation_deg == pytest.approx(-pokes.rotation_deg, abs=0.02)


def test_unsigned_frames_need_no_dark_and_nan_is_passed_over():
    pupil = PokedPupil(4)
    poked, flat = (pupil.expose(light, 40) for light in pupil.lights)
    holed = np.where(pupil.rng.random(flat.shape) < 0.03, np.nan, flat)
    for unpoked in (flat, holed):
        assert math.dist(find_pokes(poked, unpoked).center, pupil.center) < 0.1


@pytest.mark.parametrize("exposures", [1, 6])
def test_sigma_matches_the_true_errors(exposures):
    errors = []
    for seed in range(30):
        pupil = PokedPupil(seed, size=112, mask_offset_px=2j)
        pokes = find_pokes(*pupil.frames(80, exposures))
        errors.append(np.subtract(pokes.center, pupil.center) / pokes.sigma_px)
    assert 0.7 < np.sqrt(np.mean(np.square(errors))) < 1.25


@pytest.mark.parametrize(
    ("strengths", "reason"),
    [
        ((1, 1, 1, 0), "only 3|missing"),
        ((1, 0, 1, 0), "only 2"),
        ((0, 0, 0, 0), "no pokes"),
        ((1, 1, 1, -1), "only 3|missing"),
    ],
)
@pytest.mark.parametrize("noise", [5, 80])
def test_missing_pokes_are_refused_with_the_reason(strengths, reason, noise):
    with pytest.raises(NotFound, match=reason):
        find_pokes(*PokedPupil(5, strengths=strengths).frames(noise))


@given(st.integers(0, 999), st.floats(-2, 2), st.floats(1.5, 4), st.sampled_from([1, 2]))
def test_the_rings_of_one_or_two_very_clear_pokes_are_no_square(seed, strength, poke_px, count):
    strengths = [strength] * count + [0] * (4 - count)
    pupil = PokedPupil(seed, strengths=strengths, poke_px=poke_px, mask="lyot", angle_deg=5)
    with pytest.raises(NotFound):
        find_pokes(*pupil.frames(noise=1))


def test_frames_without_light_are_refused():
    pupil = PokedPupil(6)
    poked, flat, dark = pupil.frames()
    other_dark = pupil.frames()[2]
    blank, nan = np.zeros_like(dark), np.full_like(dark, np.nan)
    for frames in (
        (blank, blank),
        (nan, flat),
        (poked, other_dark, dark),
        (other_dark, flat, dark),
        (*pupil.rng.normal(size=(2, 240, 320)),),
        (poked[:4], flat[:4]),
    ):
        with pytest.raises(NotFound):
            find_pokes(*frames)


def test_a_flat_of_another_shape_is_bad_input():
    with pytest.raises(BadInput, match="flat is 30x20"):
        find_pokes(np.ones((40, 40)), np.ones((20, 30)))


def test_the_difference_is_free_of_gain_bias_and_row_noise_but_keeps_a_poked_row():
    pupil = PokedPupil(7)
    light, rng = pupil.lights[1], pupil.rng
    poked = light.copy()
    poked[80] *= 1.3
    drifted = 1.2 * poked + 50 + rng.normal(0, 8, (160, 1)) + rng.normal(0, 5, light.shape)
    change = difference(drifted, light).change
    assert np.std(change - (poked - light)) < 5
    assert change[80].max() == pytest.approx(0.3 * light[80].max(), rel=0.05)


def test_the_result_passes_through_json_and_draws_its_spots():
    pokes = find_pokes(*PokedPupil(8).frames())
    assert json.loads(json.dumps(pokes.as_dict()))["center"] == list(pokes.center)
    assert [each["center"] for each in pokes.overlay() if each["shape"] == "spot"] == [*pokes.spots]
