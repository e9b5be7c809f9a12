"""A contrast is right or refused, whatever the camera makes of an exposure or the light does."""

import pytest

from benchmarks.contrast import contrast_errors
from benchmarks.focal_masks import lab_config, place_star
from benchmarks.rig import Rig
from gpialign_hardware.sim.drivers import SimCamera
from gpialignd.errors import GpialignError


@pytest.fixture
def error_with(monkeypatch):
    """The mean's relative error, if each frame gathers light for ``made(asked, is_bare)`` s."""

    def error_with(made):
        expose = SimCamera.expose

        def changed(camera, exposure_s):
            return expose(camera, made(exposure_s, camera._bench.selected("focal_wheel") == "out"))

        monkeypatch.setattr(SimCamera, "expose", changed)
        options = {"seed": 12, "misalignment_percent": 0, "frame_buffer_depth": 0}
        with Rig(lab_config(), bench="lab", flaws=["aberration"], **options) as rig:
            place_star(rig, 0.3)
            return contrast_errors(rig, "coronagraph")[0]

    return error_with


def fading():
    """The source halves once the bare star has been seen."""
    seen = set()
    return lambda s, is_bare: (seen.add(is_bare), s / 2 if True in seen and not is_bare else s)[1]


@pytest.mark.parametrize(
    ("made", "code", "words"),
    [
        (lambda s, _: max(s, 5e-4), "wrong_exposure", "science does not expose for as long"),
        (lambda s, _: min(s, 0.003), "wrong_exposure", "science does not expose for as long"),
        (
            lambda s, is_bare: s / 3 if is_bare else s,
            "light_changed",
            r"focal_wheel.* 0\.3\d times",
        ),
        (fading(), "light_changed", "came and went"),
    ],
    ids=["a shortest exposure", "a longest exposure", "a filter", "a source that fades"],
)
def test_what_would_spoil_the_scale_is_refused_by_name(error_with, made, code, words):
    with pytest.raises(GpialignError, match=words) as caught:
        error_with(made)
    assert caught.value.code == code


def test_a_camera_whose_exposure_is_fixed_gives_the_true_contrast(error_with):
    assert abs(error_with(lambda s, _: 5e-4)) < 0.25
