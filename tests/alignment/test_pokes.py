"""The patterns that the daemon chooses for itself fit the DM, whatever its size and limits."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpialignd.alignment.acquisition.pokes import grow_poke, within_room
from gpialignd.alignment.acquisition.waves import NEAR, WIDE, Waves
from gpialignd.devices.settings import MirrorSettings
from gpialignd.errors import Refused


def mirror(across):
    limits = {"max_poke_um": 0.3, "max_surface_um": 0.35, "max_neighbour_um": 0.6}
    return MirrorSettings(kind="dm", driver="sim", actuators=(across, across), **limits)


@given(st.floats(0.001, 0.5), st.floats(1.1, 50))
@pytest.mark.parametrize("first_um", [0.004, 0.6])
def test_a_poke_grows_from_small_by_at_most_double_and_stops_at_its_limit(
    first_um, most_um, factor
):
    sizes_um = grow_poke(lambda size_um: size_um, lambda _: factor, most_um, first_um)
    assert (sizes_um[0], sizes_um[-1]) == (min(first_um, most_um), most_um)
    assert all(later <= min(factor, 2) * earlier for earlier, later in pairwise(sizes_um))


def test_a_flat_that_leaves_no_room_refuses_any_poke_but_none():
    flat_um = np.full((8, 8), 0.34)
    assert not within_room(0 * flat_um, flat_um, mirror(8)).any()
    with pytest.raises(Refused, match="no actuator room"):
        within_room(np.full((8, 8), 0.1), flat_um, mirror(8))


def cycles_of(waves):
    """Of the spots, the square, and the furthest copies of the two scans."""
    scans = [np.concatenate([it for it, _ in waves.sources(scan)]) for scan in (NEAR, WIDE)]
    return [np.abs(it).max() for it in (waves.spot_cycles, waves.square_cycles, *scans)]


@pytest.mark.parametrize("across", [8, 12, 24])
def test_no_wave_is_finer_than_the_actuators_can_make(across):
    assert max(cycles_of(Waves(mirror(across)))) < across / 2


def test_a_large_dm_throws_no_copy_further_than_a_camera_must_see():
    assert cycles_of(Waves(mirror(64))) == pytest.approx([10, 14, 6.5, 14], abs=0.5)
