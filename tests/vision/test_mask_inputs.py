"""What the apodizer, pupil and Lyot stop finders all do with odd input."""

import json

import numpy as np
import pytest

from gpialignd.errors import BadInput, NotFound
from gpialignd.vision.apodizer import find_apodizer
from gpialignd.vision.lyot import find_lyot
from gpialignd.vision.pupil import find_pupil
from tests.vision.mask_frames import Camera, gpi_apodizer, gpi_stop, telescope

CAMERA = Camera(shape=(128, 140), center=(71.2, 63.6), radius_px=56, ripple=0.001)
KINDS = {
    "apodizer": (find_apodizer, gpi_apodizer),
    "pupil": (find_pupil, telescope),
    "lyot": (find_lyot, gpi_stop("080m12_06")),
}
EMPTY_FRAMES = {
    "nothing stands out": np.random.default_rng(0).normal(400, 40, (240, 320)),
    "from the noise": np.random.default_rng(0).poisson(0.3, (240, 320)),
    "blank": np.zeros((240, 320)),
    "saturated": np.full((240, 320), 65535, np.uint16),
    "finite": np.full((240, 320), np.nan),
    "too small": np.eye(5),
}


@pytest.fixture(scope="module", params=KINDS)
def case(request):
    find, mask = KINDS[request.param]
    return find, *CAMERA.shoot(mask)


@pytest.mark.parametrize("reason", EMPTY_FRAMES)
def test_an_empty_frame_is_refused_with_the_reason(case, reason):
    with pytest.raises(NotFound, match=reason):
        case[0](EMPTY_FRAMES[reason])


def test_an_overexposed_mask_is_refused(case):
    find, frame, dark = case
    with pytest.raises(NotFound, match="saturated"):
        find(np.minimum(frame, 1500), dark)


def test_a_dark_of_another_shape_is_bad_input(case):
    find, frame, dark = case
    with pytest.raises(BadInput, match="the dark is 140x127"):
        find(frame, dark[1:])


def test_type_bias_and_scale_do_not_matter(case):
    find, frame, dark = case
    frame, dark = frame.astype(np.uint16), dark.astype(np.uint16)
    signed = frame.astype(float) - dark
    expected = pytest.approx(find(frame, dark).center, abs=2e-3)
    assert find(signed + 1e10).center == expected
    assert find(signed * 1e200).center == expected


def test_scattered_nan_and_a_dead_column_are_bridged(case):
    find, frame, dark = case
    holed = np.where(np.random.default_rng(0).random(frame.shape) < 0.03, np.nan, frame)
    holed[:, 50] = np.inf
    assert CAMERA.error_px(find(holed, dark)) < 0.06


def test_the_frame_is_left_alone_and_the_result_is_plain_data(case):
    find, frame, dark = case
    before = frame.copy()
    found = find(frame, dark)
    assert np.array_equal(frame, before)
    assert json.loads(json.dumps(found.as_dict(), allow_nan=False))["center"] == list(found.center)
    assert {"ellipse", "center"} <= {shape["shape"] for shape in found.overlay()}
