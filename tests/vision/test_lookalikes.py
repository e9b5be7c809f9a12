import math

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from gpialignd.errors import NotFound
from gpialignd.vision import find_pokes, find_satspots
from gpialignd.vision.blobs import bands
from gpialignd.vision.lookalikes import are_field_corners
from tests.vision.coronagraph_frames import Coronagraph
from tests.vision.lookalike_frames import PLACES, field_frame, lenslet_frame


@settings(max_examples=6)
@given(seed=st.integers(0, 999))
@example(seed=4)
def test_a_lenslet_lattice_holds_no_star_and_no_pokes(seed):
    frame = lenslet_frame(seed)[0]
    with pytest.raises(NotFound):
        find_satspots(frame)
    with pytest.raises(NotFound):
        find_pokes(lenslet_frame(seed, shift=0.3)[0], frame)


@pytest.mark.parametrize("seed", [1, 5, 6, 30])
def test_the_corners_of_a_field_are_no_satellite_spots(seed):
    with pytest.raises(NotFound):
        find_satspots(field_frame(seed))


def test_the_corners_of_a_patch_that_brightened_are_no_pokes():
    flat, poked = 2000 + np.random.default_rng(0).normal(0, 10, (2, 200, 200))
    turned = (PLACES - 100 - 100j) * np.exp(0.3j)
    beam = abs(turned) < 95
    with pytest.raises(NotFound, match="corners of a field"):
        find_pokes(beam * (poked + 500 * (abs(turned.real) + abs(turned.imag) < 40)), beam * flat)


def test_satellites_among_higher_orders_as_bright_are_no_lattice():
    orders = np.outer([1, 2, 3, 1 + 1j], 1j ** np.arange(4)).ravel() * 30 * np.exp(0.4j)
    offsets = PLACES - 100 - 100j
    frame = 20 / (1 + abs(offsets) ** 2 / 30) ** 1.5
    frame += sum(np.exp(-(abs(offsets - order) ** 2) / 4) for order in orders)
    found = find_satspots(frame + np.random.default_rng(0).normal(0, 0.02, frame.shape))
    assert found.center == pytest.approx((100, 100), abs=0.1)
    assert found.radius_px == pytest.approx(30, abs=0.2)


def test_the_noise_around_the_faintest_peaks_is_no_step():
    corners = 100 + 100j + 50 * 1j ** np.arange(4)
    spots = sum(np.exp(-(abs(PLACES - corner) ** 2) / 2) for corner in corners)
    for seed in range(6):
        band = next(bands(spots + np.random.default_rng(seed).normal(0, 0.5, spots.shape)))
        assert not are_field_corners(band, corners, band.response.std())


def test_dense_speckles_as_bright_as_the_spots_are_no_lattice():
    bench = Coronagraph(22, wavefront_nm=60, spots=1e-4, size=181)
    assert math.dist(find_satspots(bench.frame()).center, bench.center) < 0.5
