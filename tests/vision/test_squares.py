import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpialignd.vision.spikes import mend_spikes
from gpialignd.vision.squares import brightest_peaks, find_squares, square_arm

TURNS = 1j ** np.arange(4)
PLACES = np.arange(21) + 1j * np.arange(21)[:, None]


def gaussian(center, sigma_px):
    return np.exp(-(abs(PLACES - center) ** 2) / (2 * sigma_px**2))


@given(st.integers(0, 999), st.floats(0, 7), st.floats(10, 200))
def test_a_square_is_found_once_among_stray_points(seed, angle, radius_px):
    rng = np.random.default_rng(seed)
    arm = radius_px * np.exp(1j * angle)
    strays = rng.uniform(-300, 300, (20, 2)) @ [1, 1j]
    points = rng.permutation(np.append(strays, 5 + 7j + arm * TURNS))
    (square,) = find_squares(points, 0.1)
    assert points[square].mean() == pytest.approx(5 + 7j)
    assert abs(square_arm(points[square])) == pytest.approx(radius_px)


@pytest.mark.parametrize(
    "points",
    [[0, 60, 60 + 40j, 40j], [30, 20j, -30, -20j], [0, 40, 43 + 43j, 40j], [0, 40, 40j], []],
    ids=["rectangle", "rhombus", "kite", "triangle", "nothing"],
)
def test_other_shapes_are_not_squares(points):
    assert len(find_squares(np.array(points, complex), 1.0)) == 0


def test_a_stretched_square_passes_only_when_stretch_is_allowed():
    points = np.array([101, 99j, -101, -99j])
    assert len(find_squares(points, 0.5)) == 0
    assert len(find_squares(points, 0.5, stretch=0.03)) == 1


def test_peaks_come_highest_first_and_between_pixels():
    image = gaussian(5.3 + 14.8j, 1.5) + 2 * gaussian(15 + 4.4j, 1.5) + 0.1 * gaussian(4 + 4j, 1.5)
    places, _ = brightest_peaks(image, above=0.5, most=5)
    assert places == pytest.approx([15 + 4.4j, 5.3 + 14.8j], abs=0.05)


def test_spikes_are_mended_while_a_sharp_spot_and_a_thin_line_are_kept():
    light = 100 * gaussian(10 + 10j, 0.75)
    light[17] = 100
    image = light.copy()
    image[3, 3], image[4, 14:16] = -80, 500
    rows, _ = mend_spikes(image, noise=1.0)
    assert len(rows) == 3
    assert image == pytest.approx(light, abs=0.01)
