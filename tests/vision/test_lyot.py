from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpialignd.errors import NotFound
from gpialignd.vision.lyot import find_lyot
from tests.vision.mask_frames import (
    GPI_STOPS_MM,
    GPI_VANES,
    Camera,
    behind,
    bumped,
    dust,
    fan,
    fibre,
    fringes,
    gaussian_beam,
    gpi_apodizer,
    gpi_stop,
    hexagon,
    pokes,
    print_through,
    ring_apodizer,
    segments,
    shaped_pupil,
    stop,
    telescope,
)

VIEWER = Camera(radius_px=116, turn_deg=2.3, fresnel_px=2.5)
SMALL = Camera(shape=(128, 140), center=(71.2, 63.6), radius_px=56)
PINWHEEL = tuple((0.15j * np.exp(1j * np.radians(angle)), angle) for _, angle in fan(4, 45))
ROOTED = ((0j, 90), (-0.1j, 255), (-0.1j, 285))
SIX_UNEVEN = tuple(
    (0.2j * (-1) ** k * np.exp(1j * np.radians(angle)), angle)
    for k, angle in enumerate((20, 75, 140, 195, 255, 320))
)
STOPS = {
    "plain circle": (stop(inner=-1), 0),
    "annulus": (stop(), 0),
    "one vane": (stop(fan(1)), 1),
    "two vanes": (stop(fan(2)), 2),
    "thin vanes": (stop(fan(4), width=0.02), 4),
    "a hidden vane": (stop(GPI_VANES[:3]), 3),
    "a shared root": (stop(ROOTED, inner=0.2), 3),
    "six uneven struts": (stop(SIX_UNEVEN, inner=0.38), 6),
    "a bump": (bumped(stop(fan(4), width=0.08, inner=0.45), 0.72, 0.15), 4),
    "hexagon": (hexagon, 0),
    "segments": (segments(), 0),
}


def rotation_error_deg(found, camera):
    pitch_deg = 360 / len(found.spiders)
    return abs((found.rotation_deg - camera.turn_deg + pitch_deg / 2) % pitch_deg - pitch_deg / 2)


@pytest.mark.parametrize("name", GPI_STOPS_MM)
def test_every_gpi_stop_is_measured_in_a_harsh_frame(name):
    camera = replace(VIEWER, noise=0.08, gradient=0.15j)
    found = find_lyot(*camera.shoot(gpi_stop(name)))
    assert camera.error_px(found) < 0.04
    assert rotation_error_deg(found, camera) < 0.03
    outer_px, _, width_px = np.array(GPI_STOPS_MM[name][:3]) * 232 / 9.825
    assert found.semi_axes == pytest.approx((outer_px, outer_px), abs=1.5)
    assert [spider.width_px for spider in found.spiders] == pytest.approx([width_px] * 4, abs=1.5)


def test_spiders_run_outward_at_their_own_angles():
    found = find_lyot(*replace(VIEWER, stretch=0j).shoot(gpi_stop()))
    expected_deg = [angle + VIEWER.turn_deg for _, angle in GPI_VANES]
    assert [spider.angle_deg for spider in found.spiders] == pytest.approx(expected_deg, abs=0.1)
    for spider in found.spiders:
        radii = np.hypot(*np.subtract([spider.start, spider.end], found.center).T)
        assert radii == pytest.approx([32.8, 113.0], abs=1.5)


@settings(max_examples=12)
@given(turn_deg=st.floats(-180, 180), mirrored=st.booleans())
def test_any_turn_and_either_handedness(turn_deg, mirrored):
    camera = replace(SMALL, turn_deg=turn_deg, mirrored=mirrored)
    found = find_lyot(*camera.shoot(gpi_stop("080m12_06")))
    assert camera.error_px(found) < 0.04
    assert rotation_error_deg(found, camera) < 0.06


def test_another_bench_with_a_larger_frame():
    camera = Camera((512, 512), (249.4, 263.8), radius_px=205, turn_deg=30, mirrored=True)
    found = find_lyot(*camera.shoot(stop(fan(4, 45), width=0.025, inner=0.2)))
    assert camera.error_px(found) < 0.02
    assert found.rotation_deg == pytest.approx(30, abs=0.02)


@pytest.mark.parametrize(
    ("vanes", "inner"),
    [(fan(3, 45), 0.3), (fan(6, 45), 0.3), (fan(4, 45), -1), (fan(4, 45), 0.6), (PINWHEEL, 0.3)],
    ids=["three", "six", "no hub", "wide hub", "pinwheel"],
)
def test_other_spiders_are_counted_and_measured(vanes, inner):
    camera = replace(SMALL, turn_deg=-7.0)
    found = find_lyot(*camera.shoot(stop(vanes, inner=inner)))
    assert len(found.spiders) == len(vanes)
    assert camera.error_px(found) < 0.03
    assert found.rotation_deg == pytest.approx(-7, abs=0.1)


@pytest.mark.parametrize("offset", [0.035j, 0.06, -0.1])
def test_an_off_centre_beam_that_leaves_the_rim_unlit_does_not_drag_the_centre(offset):
    found = find_lyot(*VIEWER.shoot(behind(gpi_stop(), telescope, offset)))
    assert VIEWER.error_px(found) < min(0.15, 4 * found.sigma_px)
    assert found.semi_axes == pytest.approx((113.2, 112.1), abs=0.7)


@pytest.mark.parametrize("beam", [pokes, gaussian_beam(0.7)], ids=["pokes", "uneven beam"])
def test_structure_in_the_beam_is_ignored(beam):
    found = find_lyot(*VIEWER.shoot(behind(gpi_stop(), beam, 0.15)))
    assert VIEWER.error_px(found) < 0.04
    assert rotation_error_deg(found, VIEWER) < 0.03


@pytest.mark.parametrize("name", STOPS)
def test_a_stop_of_any_kind_is_measured_in_dirty_light(name):
    mask, spiders = STOPS[name]
    rng = np.random.default_rng(len(name))
    for flaw in (fibre, fringes, dust, print_through):
        mask = behind(mask, flaw(rng))
    camera = Camera((180, 190), (96.3, 88.8), radius_px=80, turn_deg=rng.uniform(0, 360))
    found = find_lyot(*camera.shoot(mask))
    assert camera.error_px(found) < min(0.15, 5 * found.sigma_px)
    assert len(found.spiders) == spiders
    assert found.semi_axes[1] > 0.95 * found.semi_axes[0]


@pytest.mark.parametrize("name", STOPS)
def test_a_drawn_design_that_fills_its_array_is_measured(name):
    mask, spiders = STOPS[name]
    axis = (np.arange(128) - 63.5) / 64
    found = find_lyot(mask((axis + 1j * axis[:, None]) * np.exp(0.3j), 1 / 64))
    assert found.center == pytest.approx((63.5, 63.5), abs=0.05)
    assert len(found.spiders) == spiders
    assert spiders or found.rotation_deg == 0


@settings(max_examples=8)
@given(turn_deg=st.floats(-20, 20))
def test_the_rotation_of_uneven_struts_follows_their_turn(turn_deg):
    still, turned = (
        find_lyot(*replace(SMALL, turn_deg=turn).shoot(stop(ROOTED, inner=0.2)))
        for turn in (0, turn_deg)
    )
    assert (turned.rotation_deg - still.rotation_deg - turn_deg + 60) % 120 == pytest.approx(
        60, abs=0.3
    )


def test_deep_fringes_beside_true_vanes_are_not_counted():
    mask = behind(stop(fan(4, 45)), lambda w, pixel: 1 - 0.45 * np.cos(20 * w.real) ** 8)
    assert len(find_lyot(*VIEWER.shoot(mask)).spiders) == 4


@pytest.mark.parametrize(("outer", "offset"), [(0.96, 0.06), (0.96, -0.15j), (1, 0.03)])
def test_sigma_covers_a_beam_that_cuts_a_plain_circle(outer, offset):
    found = find_lyot(*VIEWER.shoot(behind(stop(inner=-1, outer=outer), stop(inner=-1), offset)))
    assert VIEWER.error_px(found) < 3 * found.sigma_px


def test_a_telescopes_spiders_seen_through_a_plain_circle_do_not_set_its_centre():
    found = find_lyot(*VIEWER.shoot(behind(stop(inner=-1, outer=0.9), stop(fan(4), 0.02), 0.03)))
    assert VIEWER.error_px(found) < 0.05
    assert found.sigma_px > 1  # Nothing in the frame proves whose they are.


def test_a_beam_that_lights_only_one_side_of_the_stop_is_refused():
    mask = behind(gpi_stop(), gaussian_beam(0.52), 0.6 * 1j**0.4)
    with pytest.raises(NotFound, match="uncertain"):
        find_lyot(*Camera(radius_px=100, fresnel_px=2).shoot(mask))


def test_a_ghost_does_not_drag_the_centre():
    camera = replace(VIEWER, radius_px=95)
    light = camera.light(stop(inner=-1))
    found = find_lyot(*camera.expose(light + 0.06 * np.roll(light, (12, 15), (0, 1))))
    assert camera.error_px(found) < min(0.03, 4 * found.sigma_px)


def test_sigma_matches_the_scatter_over_many_cameras():
    """The rms of 100 errors is itself uncertain by 0.07. Over many more cameras it is 0.93."""
    camera = replace(SMALL, noise=0.05)
    light = camera.light(gpi_stop("080m12_06"))
    found = [find_lyot(*camera.expose(light, seed)) for seed in range(50)]
    errors = [np.subtract(each.center, camera.center) / each.sigma_px for each in found]
    assert 0.7 < np.sqrt(np.mean(np.square(errors))) < 1.3


@pytest.mark.parametrize(
    ("mask", "reason"),
    [
        (gpi_apodizer, "apodizer"),
        (behind(gpi_stop(), gpi_apodizer), "apodizer"),
        (ring_apodizer(0.55, 0.3), "graded"),
        (behind(stop(inner=-1), gaussian_beam(0.49)), "apodizer"),
        (shaped_pupil, "shaped-pupil|not round"),
        (lambda w, pixel: stop()(w, pixel) * (np.cos(4 * np.angle(w)) > 0), "shaped-pupil"),
        (lambda w, pixel: np.maximum(stop(outer=0.7)(w, pixel), abs(w.imag) < 0.3), "spills"),
    ],
)
def test_any_other_mask_is_refused_with_the_reason(mask, reason):
    with pytest.raises(NotFound, match=reason):
        find_lyot(*VIEWER.shoot(mask))
