import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpialignd.errors import NoPattern
from gpialignd.vision import Lattice, find_dm_map, find_mask
from tests.vision.pupil_optics import Optics, design


def unmasked_map(optics):
    return find_dm_map(*(optics.frame(stroke, False) for stroke in (1, -1, 0)), optics.lattice)


def error_px(found, optics):
    return abs(complex(*found.center) - optics.center_px)


@settings(max_examples=8)
@given(st.floats(-180, 180), st.booleans(), st.sampled_from([0, 45]), st.sampled_from([-0.3, 0.3]))
def test_the_map_is_found_at_any_turn_mirror_image_and_slant(deg, mirrored, slant_deg, defocus):
    optics = Optics(camera_deg=deg, mirrored=mirrored, slant_deg=slant_deg, defocus=defocus)
    found = find_dm_map(*optics.poked(), optics.lattice)
    assert error_px(found, optics) < 0.15
    assert found.mirrored == mirrored
    assert abs((found.rotation_deg - deg + 180) % 360 - 180) < 0.15
    pitch_px = optics.pupil_px / optics.lattice.diameter
    assert found.pitch_px == pytest.approx(
        (pitch_px, pitch_px / np.cos(np.radians(slant_deg))), rel=0.01
    )


@pytest.mark.parametrize(
    "flaw",
    [
        {"dead": [(x, y) for x in (4, 8, 12, 16, 20) for y in (6, 12, 18)]},
        {"actuators": 12, "defocus": 0.1},
        {"defocus": 2.0},
        {"defocus": 0.0},
        {"beam_slope": 1.1, "fringes": 0.1},
        {"shape": (64, 64), "pupil_px": 40, "actuators": 45, "defocus": 1.7},
    ],
    ids=[
        "dead actuators",
        "small DM",
        "far from focus",
        "in focus",
        "uneven light",
        "coarse camera",
    ],
)
def test_the_map_survives(flaw):
    optics = Optics(**flaw)
    found = find_dm_map(*optics.poked(), optics.lattice, unmasked=unmasked_map(optics))
    assert error_px(found, optics) < min(0.12, 4 * found.sigma_px + 0.02)


@pytest.mark.parametrize("mirrored", [False, True])
def test_straightening_keeps_distortion_from_moving_a_mask(mirrored):
    optics = Optics("annulus", barrel=0.015, keystone=0.03j, mirrored=mirrored)
    found = unmasked_map(optics)
    masked = find_dm_map(*optics.poked(), optics.lattice, unmasked=found)
    truth = optics.to_camera(optics.offset)
    raw, straight = (
        abs(complex(*find_mask(image, design("annulus")).center) - truth)
        for image in (masked.light, masked.straightened(masked.light))
    )
    assert straight < 0.08 < 0.5 < raw
    assert found.pixel_of(optics.lattice.center) == pytest.approx(found.center)
    rim = complex(*found.pixel_of(np.add(optics.lattice.center, (12, 0))))
    assert abs(rim - optics.center_px) == pytest.approx(optics.pupil_px / 2 / 1.015, rel=0.03)


@pytest.mark.parametrize("mask", ["cross", "ring"], ids=["beyond an edge", "by the pokes"])
def test_a_ghost_is_measured(mask):
    optics = Optics(mask, ghost=0.06, noise=0.004, actuators=34)
    ghost = find_dm_map(*optics.poked(), optics.lattice).ghost
    assert ghost.fraction == pytest.approx(0.06, abs=0.008)
    assert abs(complex(*ghost.shift_px) - optics.ghost_shift * optics.pupil_px) < 0.5


@pytest.mark.parametrize("mask", ["cross", "ring"])
def test_fringes_and_dead_actuators_are_no_ghost(mask):
    optics = Optics(mask, fringes=0.1, noise=0.002, dead=[(x, 12) for x in range(2, 24, 2)])
    found = find_dm_map(*optics.poked(), optics.lattice)
    assert found.ghost is None
    assert json.loads(json.dumps(found.as_dict()))["faintest_ghost"] < 0.05


def test_shaking_cancels_between_the_pokes_and_the_mask():
    optics = Optics(shake_px=0.5, seed=3)
    found = find_dm_map(*optics.poked(), optics.lattice)
    mask = find_mask(found.light, design("cross"))
    offset_px = complex(*mask.center) - complex(*found.center)
    assert error_px(found, optics) > 0.2, "the image should have moved"
    assert abs(offset_px - optics.to_camera(optics.offset) + optics.center_px) < 0.08


@pytest.mark.parametrize("sites", [1, 1j, 0.5 - 1j])
def test_a_beam_that_has_moved_by_a_whole_site_is_not_taken_for_one_that_has_not(sites):
    optics = Optics(camera_deg=0, pupil_px=120)
    shift = round(sites.real * 10), round(sites.imag * 10)
    moved = [np.roll(frame, shift, (1, 0)) for frame in optics.poked()]
    found = find_dm_map(*moved, optics.lattice, unmasked=unmasked_map(optics))
    assert abs(complex(*found.center) - optics.center_px - complex(*shift)) < 0.1


def test_frames_without_the_pattern_are_refused():
    optics = Optics()
    with pytest.raises(NoPattern):
        find_dm_map(optics.frame(), optics.frame(), optics.frame(), optics.lattice)


@pytest.mark.parametrize("share", [0.5, 1.0], ids=["another code", "the plain lattice"])
def test_another_pattern_on_the_same_lattice_is_refused(share):
    optics = Optics()
    lattice, other = optics.lattice, replace(optics.lattice)
    y, x = np.indices(other.shape)
    lots = np.random.default_rng(1).random(other.shape) < share
    vars(other)["heights"] = ((x % 2 == 0) & (y % 2 == 0) & lots).astype(float)
    vars(optics)["lattice"] = other
    with pytest.raises(NoPattern):
        find_dm_map(*optics.poked(), lattice)


@given(st.integers(8, 64), st.floats(0.6, 1), st.integers(1, 2))
def test_the_pattern_stays_in_the_pupil_and_spares_neighbours_and_bad_actuators(side, fill, width):
    bad = ((side // 2, side // 2), (side // 4 * 2, side // 4 * 2))
    lattice = Lattice((side, side), (side / 2 - 0.3, side / 2), fill * side, bad, least_width=width)
    y, x = np.nonzero(lattice.heights)
    assert set(np.unique(lattice.heights)) <= {0, 1}
    assert (np.hypot(x - lattice.center[0], y - lattice.center[1]) <= lattice.diameter / 2).all()
    assert (x % (2 * width) < width).all()
    assert (y % (2 * width) < width).all()
    assert not set(bad) & set(zip(x, y, strict=True))


def test_a_blurred_ghost_is_removed_beyond_an_edge_and_suspected_beside_a_ring():
    optics = Optics("ring", ghost=0.06, ghost_blur_px=4, noise=0.003, shape=(190, 190))
    ghost = unmasked_map(optics).ghost
    assert (ghost.fraction, ghost.blur_px) == pytest.approx((0.06, 4), rel=0.2)
    found = find_dm_map(*optics.poked(), optics.lattice)
    assert found.ghost is None
    assert found.stray_px == pytest.approx(0.06 * 0.1 * optics.pupil_px, rel=0.5)


def test_a_ghost_that_is_close_is_seen_by_the_pokes():
    optics = Optics("ring", ghost=0.06, ghost_shift=0.03 + 0.035j, noise=0.003, actuators=34)
    assert find_dm_map(*optics.poked(), optics.lattice).ghost.fraction == pytest.approx(
        0.06, abs=0.015
    )


def test_a_beam_that_fills_the_frame_is_not_taken_for_its_bias():
    optics = Optics(beam=3, fringes=0.05)
    frames = [optics.frame(stroke, False) for stroke in (1, -1, 0)]
    found = find_dm_map(*frames, optics.lattice, np.full(optics.shape, 400))
    assert np.median(found.light) == pytest.approx(2000, rel=0.05)
    assert error_px(found, optics) < 0.1
