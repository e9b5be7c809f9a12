"""On a wavefront sensor that shares no code with the simulator's."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.alignment.acquisition.imager import Viewing
from gpialignd.commissioning.wfs_survey import survey_wfs
from gpialignd.devices.mirror import check_poke
from gpialignd.devices.settings import MirrorSettings
from gpialignd.errors import NoPattern

LIMITS = {"max_poke_um": 0.3, "max_surface_um": 1, "max_neighbour_um": 0.4}
CENTER, DIAMETER, FINE = 12.3 + 10.8j, 19, 5


class Sensor:
    viewing, flat_um = Viewing("wfs", {}), np.zeros((24, 24))
    dm = MirrorSettings(kind="dm", driver="any", actuators=(24, 24), **LIMITS)

    def __init__(self, turn_deg=0, scale=1, mirrored=False, gain=2, full_um=np.inf):
        steps = (np.arange(32 * FINE) + 0.5) / FINE - 16
        places = (steps + 1j * steps[:, None] - 0.3j) * np.exp(-1j * np.radians(turn_deg)) / scale
        self._places = (-places.conj() if mirrored else places) + CENTER
        self._light = self._binned(1.0 * (abs(self._places - CENTER) < DIAMETER / 2))
        self._gains, self._full_um = np.full((24, 24), float(gain)), full_um
        self._gains[9, 14], self._gains[15, 10] = 0, 0.4 * gain
        self._noise, self.pokes_um = np.random.default_rng(0), []

    def take(self, specs, count):
        maps = {it.name: self.expose(it.poke_um, count) for it in specs}
        phases = {name: phase for name, (_, phase) in maps.items()}
        return Frames({"intensity": maps[specs[0].name][0]} | phases)

    def expose(self, poke_um, frames):
        if poke_um is not None:
            check_poke(poke_um, self.flat_um, self.dm)
            self.pokes_um.append(np.abs(poke_um).max())
        strokes = (0 if poke_um is None else poke_um) * self._gains
        phase = ndimage.map_coordinates(strokes, [self._places.imag, self._places.real], order=1)
        phase = self._binned(phase).clip(-self._full_um, self._full_um)
        noise = self._noise.normal(0, 0.005 / np.sqrt(frames), (2, 32, 32))
        return np.array([self._light, np.where(self._light > 0.3, phase, np.nan)]) + noise

    def progress(self, message):
        pass

    def _binned(self, fine):
        return fine.reshape(32, FINE, 32, FINE).mean(axis=(1, 3))


@settings(max_examples=5)
@given(st.floats(-179, 179), st.floats(0.9, 1.5), st.booleans(), st.sampled_from([2, -1]))
def test_any_turn_scale_and_mirror_image_is_found_with_the_beam(turn_deg, scale, mirrored, gain):
    sensor = Sensor(turn_deg, scale, mirrored, gain)
    survey = survey_wfs(sensor)
    assert survey.mirrored == mirrored
    assert survey.rotation_deg.value == pytest.approx(turn_deg, abs=0.2)
    assert survey.px_per_actuator.value == pytest.approx(scale, rel=0.005)
    assert complex(*survey.beam.center) == pytest.approx(CENTER, abs=0.03)
    assert survey.beam.diameter.value == pytest.approx(DIAMETER, rel=0.01)
    assert survey.defects == {(14, 9): "dead", (10, 15): "weak"}
    assert sensor.pokes_um[0] < 0.005
    assert (np.diff(np.log2(sensor.pokes_um)) < 1.01).all()


def test_pokes_stop_growing_where_the_sensor_stops_following():
    assert survey_wfs(Sensor(full_um=0.08)).poke_um < 0.07


def test_a_dm_that_does_nothing_is_named_with_what_to_check():
    with pytest.raises(NoPattern, match=r"up to 0\.13 um do not show on wfs: check that the DM"):
        survey_wfs(Sensor(gain=0))
