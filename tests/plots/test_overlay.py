import numpy as np
import pytest
from matplotlib.figure import Figure

from gpialignd.plots.overlay import draw_fit


def drawn(image, shapes=()):
    axes = Figure(figsize=(2, 2)).subplots()
    draw_fit(axes, image, shapes)
    axes.figure.draw_without_rendering()
    return axes


def test_shapes_lie_where_measured_and_do_not_move_the_frame():
    ellipse = {"shape": "ellipse", "center": (20, 10), "semi_axes": (50, 4), "angle_deg": 30}
    line = {"shape": "line", "start": (1, 2), "end": (90, 4)}
    axes = drawn(np.eye(30, 40), [ellipse, line, {"shape": "spot", "center": (5, 6)}])
    (outline,) = axes.patches
    assert (outline.center, outline.width, outline.height, outline.angle) == ((20, 10), 100, 8, 30)
    assert [each.get_xydata().tolist() for each in axes.lines] == [[[1, 2], [90, 4]], [[5, 6]]]
    assert (axes.get_xlim(), axes.get_ylim()) == ((-0.5, 39.5), (-0.5, 29.5))


def test_a_faint_spot_shows_beside_a_star_and_a_hot_pixel():
    image = np.random.default_rng(0).normal(size=(60, 60))
    image[28:33, 28:33], image[5, 5] = 3000, 1e9
    stretch = drawn(image).images[0].norm
    assert stretch(20) - stretch(0) > 0.25
    assert stretch.vmax == 3000


@pytest.mark.parametrize("value", [0, np.nan])
def test_a_blank_frame_can_be_drawn(value):
    assert drawn(np.full((8, 9), value)).images[0].get_array().shape == (8, 9)
