"""The finders of the wavefront sensors and of the hole refuse a frame that shows nothing."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from gpialignd.errors import NotFound
from gpialignd.vision.cross import find_cross
from gpialignd.vision.mask_hole import find_mask_hole
from gpialignd.vision.wfs_pattern import find_wfs_pattern
from gpialignd.vision.wfs_pupil import find_wfs_pupil


def find_pattern(frame, other):
    template = np.random.default_rng(1000).normal(size=frame.shape)
    return find_wfs_pattern(frame, other, template, (0, 0))


FINDERS = {
    "cross": find_cross,
    "hole": lambda frame, _: find_mask_hole(frame),
    "pupil": lambda frame, _: find_wfs_pupil(frame),
    "pattern": find_pattern,
}


@pytest.mark.parametrize("finder", FINDERS)
@given(
    seed=st.integers(0, 999),
    shape=st.tuples(st.integers(1, 70), st.integers(1, 70)),
    level=st.sampled_from([0, 3, -50, 1000, np.nan]),
    noise=st.sampled_from([0, 1]),
    grain_px=st.sampled_from([0, 0, 1]),
)
def test_blank_and_noise_are_refused(finder, seed, shape, level, noise, grain_px):
    frames = np.random.default_rng(seed).normal(level, noise, (2, *shape))
    with pytest.raises(NotFound):
        FINDERS[finder](*ndimage.gaussian_filter(frames, (0, grain_px, grain_px)))
