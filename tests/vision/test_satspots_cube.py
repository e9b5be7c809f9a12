import json
import math

import numpy as np
import pytest

from gpialignd.errors import BadInput, NotFound
from gpialignd.vision.satspots import find_satspots_in_cube
from tests.vision.coronagraph_frames import Coronagraph

WAVELENGTHS_UM = np.linspace(1.5, 1.8, 9)
WITH_AND_WITHOUT = pytest.mark.parametrize("given_um", [WAVELENGTHS_UM, None], ids=["known", "not"])


@pytest.fixture(scope="module")
def bench():
    return Coronagraph(3, wavefront_nm=30, waffle=1e-4)


@pytest.fixture(scope="module")
def cube(bench):
    return bench.cube(WAVELENGTHS_UM)


def worst_spot_px(found, bench):
    return max(
        min(math.dist(true, spot) for spot in each.spots)
        for each, wavelength_um in zip(found.slices, WAVELENGTHS_UM, strict=True)
        for true in bench.spots(wavelength_um)
    )


@WITH_AND_WITHOUT
def test_spots_are_followed_through_every_slice(bench, cube, given_um):
    found = find_satspots_in_cube(cube, given_um)
    assert math.dist(found.center, bench.center) < min(0.08, 3.5 * found.sigma_px)
    assert all(each.good and min(each.fluxes) > 0.4 for each in found.slices)
    assert worst_spot_px(found, bench) < 0.5
    assert found.slices[0].wavelength_um == (None if given_um is None else 1.5)


@WITH_AND_WITHOUT
def test_bad_slices_are_flagged_and_keep_predicted_spots(bench, cube, given_um):
    spoilt = cube.copy()
    spoilt[0], spoilt[2] = np.nan, 0
    spoilt[4] = np.roll(cube[4], 2, axis=1)  # the slice that is searched first
    spoilt[7] = np.random.default_rng(0).normal(size=cube[7].shape)
    found = find_satspots_in_cube(spoilt, given_um)
    assert [index for index, each in enumerate(found.slices) if not each.good] == [0, 2, 4, 7]
    assert all(each.good == (each.reason is None) for each in found.slices)
    assert math.dist(found.center, bench.center) < 0.08
    assert worst_spot_px(found, bench) < 0.5
    json.dumps(found.as_dict(), allow_nan=False)


def test_static_speckles_do_not_average_away(cube):
    one, all_nine = find_satspots_in_cube(cube[4:5]), find_satspots_in_cube(cube)
    assert 0.5 < all_nine.sigma_px / one.sigma_px < 1.1


def test_a_given_radius_is_that_of_the_middle_slice(bench, cube):
    found = find_satspots_in_cube(cube, WAVELENGTHS_UM, radius_px=bench.radius_px())
    assert found.slices[4].radius_px == pytest.approx(bench.radius_px(), abs=0.3)
    with pytest.raises(NotFound):
        find_satspots_in_cube(cube, WAVELENGTHS_UM, radius_px=45)


def test_wavelengths_that_the_spots_do_not_follow_are_refused(cube):
    with pytest.raises(NotFound, match="wavelength"):
        find_satspots_in_cube(cube, np.linspace(2.4, 1.0, 9))


def test_cubes_without_spots_are_refused():
    with pytest.raises(NotFound, match="no satellite spots"):
        find_satspots_in_cube(Coronagraph(1, spots=0, wavefront_nm=40).cube([1.5, 1.6, 1.7]))
    with pytest.raises(NotFound, match="blank"):
        find_satspots_in_cube(np.full((3, 50, 50), np.nan))


@pytest.mark.parametrize(
    ("shape", "wavelengths_um"),
    [((40, 40), None), ((0, 40, 40), None), ((2, 40, 40), [1.5]), ((2, 40, 40), [1.5, np.nan])],
)
def test_a_wrong_shape_or_wavelength_is_bad_input(shape, wavelengths_um):
    with pytest.raises(BadInput):
        find_satspots_in_cube(np.ones(shape), wavelengths_um)
