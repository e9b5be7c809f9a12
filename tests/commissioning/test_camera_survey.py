"""On the simulated lab bench's pupil camera, with both masks out."""

import math

import numpy as np
import pytest

from gpialign_hardware.sim import Bench, SimOptions
from gpialignd.commissioning.camera_survey import survey_camera
from gpialignd.errors import NoPattern
from tests.commissioning.bench_view import BenchView


def view_of(*flaws, seed=21):
    bench = Bench(SimOptions(bench="lab", seed=seed, flaws=flaws))
    return bench, BenchView(bench, "viewer", apodizer_wheel="out", stop_wheel="out")


def test_the_centre_and_every_dead_actuator_are_found_from_small_pokes():
    bench, view = view_of("fringes", "dust", "slant", "dead_actuators")
    survey = survey_camera(view)
    assert math.dist(survey.beam.center, bench.parts.dm.pupil_center) < 0.015
    assert 30 <= survey.beam.diameter.value <= 32.5
    assert set(survey.defects) == set(bench.sensors.mems.unlisted_dead)
    assert view.pokes_um[0] < 0.005
    assert (np.diff(np.log2(view.pokes_um)) < 1.01).all()
    assert max(view.pokes_um) <= 2 / 3 * view.dm.max_poke_um + 1e-9


def test_a_beam_that_overfills_the_camera_has_no_edge_to_give():
    _, view = view_of()
    whole = view.expose
    view.expose = lambda *asked: whole(*asked)[35:-35, 75:-75]
    assert isinstance(survey_camera(view).beam, str)


def test_pokes_that_do_not_show_say_what_to_change():
    _, view = view_of()
    whole = view.expose
    view.expose = lambda _, frames: whole(None, frames)
    with pytest.raises(NoPattern, match=r"up to 0\.2 um do not show on viewer: move the camera"):
        survey_camera(view)


def test_a_dm_that_is_wired_in_another_order_is_not_mapped():
    _, view = view_of()
    whole, order = view.expose, np.random.default_rng(0).permutation(34 * 34)
    view.expose = lambda poke_um, frames: whole(
        None if poke_um is None else poke_um.ravel()[order].reshape(34, 34), frames
    )
    with pytest.raises(NoPattern, match="check the order of the DM's actuators"):
        survey_camera(view)
