import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from gpialignd.errors import BadInput, NotFound
from gpialignd.vision.satspots import find_satspots
from tests.vision.coronagraph_frames import Coronagraph

CENTER = 99.3 + 101.6j
PLACES = np.arange(200) + 1j * np.arange(200)[:, None]


def painted(peaks=(1, 1, 1, 1), *, radius_px=60, width_px=1.5, smear=1, turn_deg=20, noise=0.02):
    """Gaussian spots on a smooth halo, as in a long exposure."""
    image = 20 / (1 + abs(PLACES - CENTER) ** 2 / 100) ** 1.5
    for quarter, peak in enumerate(peaks):
        outward = np.exp(1j * np.radians(45 + turn_deg + 90 * quarter))
        offset = ((PLACES - CENTER) / outward - radius_px) / width_px
        image += peak * np.exp(-((offset.real / smear) ** 2 + offset.imag**2) / 2)
    return image + np.random.default_rng(0).normal(0, noise, image.shape)


def miss_px(found):
    return abs(complex(*found.center) - CENTER)


@given(st.floats(35, 80), st.floats(0.8, 3), st.floats(-44, 44))
def test_spots_are_found_at_any_radius_width_and_turn(radius_px, width_px, turn_deg):
    found = find_satspots(painted(radius_px=radius_px, width_px=width_px, turn_deg=turn_deg))
    assert miss_px(found) < min(0.1, 4 * found.sigma_px)
    assert found.radius_px == pytest.approx(radius_px, abs=0.2)
    assert found.rotation_deg == pytest.approx(turn_deg, abs=0.1)


def test_fluxes_follow_the_spots_in_order_of_x():
    found = find_satspots(1000 * painted((1.0, 1.2, 1.4, 1.6)) + 7, np.full((200, 200), 7))
    assert list(found.spots) == sorted(found.spots)
    assert found.fluxes == pytest.approx([1200, 1400, 1000, 1600], rel=0.05)
    assert np.mean(found.spots, axis=0) == pytest.approx(found.center)
    assert json.loads(json.dumps(found.as_dict()))["fluxes"] == list(found.fluxes)
    assert sum(each["shape"] == "spot" for each in found.overlay()) == 4


def in_field(image, outside):
    turned = (PLACES - 100 - 100j) * np.exp(0.4j)
    return np.where(np.maximum(abs(turned.real), abs(turned.imag)) < 72, image + 1, outside)


def with_bad_pixels(image):
    lots = np.random.default_rng(1).random(image.shape)
    return np.select([lots < 0.02, lots > 0.995], [np.nan, 50], image)


SPOILS = {
    "companion": lambda image: image + 200 * np.exp(-(abs(PLACES - 158 - 112j) ** 2) / 4.5),
    "bad pixels": with_bad_pixels,
    "bad lines": lambda image: image + 9 * (PLACES.real == 50) - 9 * (PLACES.imag == 70),
    "NaN outside": lambda image: in_field(image, np.nan),
    "zeros outside": lambda image: in_field(image, 0),
    "white outside": lambda image: in_field(image, 20),
    "screenshot": lambda image: (60 * np.log1p(3 * image.clip(0))).astype(np.uint8),
    "black sky": lambda image: (image - 0.3).clip(0),
    "few photons": lambda image: np.random.default_rng(2).poisson(image.clip(0) * 20),
}


@pytest.mark.parametrize("spoil", SPOILS)
def test_a_spoilt_frame_gives_the_star_if_it_has_spots_and_is_refused_if_not(spoil):
    assert miss_px(find_satspots(SPOILS[spoil](painted()))) < 0.25
    with pytest.raises(NotFound):
        find_satspots(SPOILS[spoil](painted(())))


def test_the_corners_of_a_field_on_a_darker_ground_make_no_square():
    turned = (PLACES - 100 - 100j) * np.exp(0.6j)
    frame = np.where(np.maximum(abs(turned.real), abs(turned.imag)) < 70, painted((0.2,) * 4), -1)
    assert find_satspots(frame).radius_px == pytest.approx(60, abs=0.3)


def test_beads_on_diffraction_spikes_are_not_spots():
    offsets = (PLACES - CENTER) * np.exp(-1j * np.radians(65))
    spikes = np.exp(-(np.minimum(abs(offsets.real), abs(offsets.imag)) ** 2) / 4.5)
    with pytest.raises(NotFound, match="spikes"):
        find_satspots(painted((0.13,) * 4) + 0.08 * spikes)


def test_faint_satellites_are_chosen_over_far_clearer_waffle():
    waffle = painted((1,) * 4, radius_px=88, noise=0) - painted((), noise=0)
    assert find_satspots(painted((0.11,) * 4) + waffle).radius_px == pytest.approx(60, abs=0.5)


def test_radially_smeared_spots_are_found():
    assert miss_px(find_satspots(painted(smear=5))) < 0.1


@pytest.mark.parametrize("seed", range(4))
def test_satellites_are_chosen_over_brighter_waffle(seed):
    bench = Coronagraph(seed, wavefront_nm=45, waffle=4e-4)
    found = find_satspots(bench.frame())
    assert max(min(math.dist(a, b) for b in found.spots) for a in bench.spots()) < 1


def test_a_given_radius_chooses_the_square_or_refuses():
    bench = Coronagraph(1, waffle=2e-4, size=221)
    frame = bench.frame()
    assert find_satspots(frame, radius_px=90).radius_px == pytest.approx(94.4, abs=0.5)
    with pytest.raises(NotFound, match=r"40\.0 px from their centre"):
        find_satspots(frame, radius_px=40)


def test_speckles_sharpen_the_centre_and_sigma_matches_the_true_errors():
    errors, sigmas = [], []
    for seed in range(24):
        bench = Coronagraph(seed, wavefront_nm=45)
        found = find_satspots(bench.frame())
        errors.append(found.center - bench.center)
        sigmas.append([found.sigma_px])
    assert np.sqrt(np.mean(np.square(errors))) < 0.05  # the spots alone give about 0.2
    assert 0.7 < np.sqrt(np.mean(np.square(np.divide(errors, sigmas)))) < 1.3


@pytest.mark.parametrize("seed", range(4))
def test_speckles_or_diffraction_spikes_alone_are_refused(seed):
    with pytest.raises(NotFound, match="no satellite spots"):
        find_satspots(Coronagraph(seed, spots=0, wavefront_nm=50).frame())
    with pytest.raises(NotFound, match="spikes"):
        find_satspots(Coronagraph(seed, spots=0, vanes=1).frame())


def test_three_bright_spots_are_refused():
    with pytest.raises(NotFound, match="only 3 of its corners"):
        find_satspots(painted((3, 3, 3, 0)))


@pytest.mark.parametrize("seed", range(4))
def test_a_chance_square_in_a_field_of_stars_is_refused(seed):
    rng = np.random.default_rng(seed)
    stars = np.zeros((200, 200))
    stars[tuple(rng.integers(0, 200, (2, 40)))] = 7 + 14 * rng.pareto(1.5, 40)
    with pytest.raises(NotFound):
        find_satspots(painted(()) + ndimage.gaussian_filter(stars, 1.5))


@given(st.integers(1, 90), st.integers(1, 90), st.sampled_from([0, 1e-20, 1, 1e30, np.nan]))
def test_noise_and_blanks_of_any_size_are_refused(rows, columns, scale):
    with pytest.raises(NotFound):
        find_satspots(scale * np.random.default_rng(rows).normal(size=(rows, columns)))


@pytest.mark.parametrize("radius_px", [0, -3, np.nan, np.inf])
def test_an_impossible_radius_is_bad_input(radius_px):
    with pytest.raises(BadInput, match="radius"):
        find_satspots(painted(), radius_px=radius_px)
