"""What other programs, and failing sensors, do to the bench behind the daemon's back."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpialign_hardware.sim import Bench, SimOptions, parts
from tests.sim.rig import backend, connect, lit_bench


@given(axis=st.sampled_from(list(parts.AXES)), by=st.floats(-1, 1))
def test_an_outside_move_is_like_our_own_but_is_not_counted(axis, by):
    ours, theirs = Bench(SimOptions()), Bench(SimOptions())
    for bench in (ours, theirs):
        bench.move(axis, 0.125)
    ours.move(axis, 0.125 + by)
    assert theirs.control({"move": {"part": axis, "by": by}}) == ours.control({}) | {"moves": 1}


@pytest.mark.parametrize("position", ["closed", None])
def test_another_program_moves_a_selector(position):
    bench = lit_bench()
    truth = bench.control({"select": {"part": "shutter", "position": position}})
    assert (bench.selected("shutter"), truth["moves"]) == (position, 2)
    assert not bench.scene("howfs").lit


def test_a_lost_zero_leaves_the_optic_and_shifts_every_later_move():
    lost, sound = Bench(SimOptions()), Bench(SimOptions())
    for bench in (lost, sound):
        bench.move("ao_m1_tip", 2)
    truth = lost.control({"lose_zero": ["ao_m1_tip"]})
    assert (truth["axes"]["ao_m1_tip"], truth["moves"]) == (0, 1)
    assert truth["misalignment"] == sound.control({})["misalignment"]
    lost.move("ao_m1_tip", 2)
    sound.move("ao_m1_tip", 4)
    assert lost.control({})["misalignment"] == sound.control({})["misalignment"]


@pytest.mark.parametrize(
    "action",
    [
        {"move": {"part": "apodizer_x", "by": 0.1}},
        {"select": {"part": "source", "position": None}},
        {"lose_zero": ["apodizer_x"]},
    ],
)
def test_an_outside_action_outlives_a_restart(tmp_path, action):
    options = SimOptions(memory_file=tmp_path / "bench")
    bench = Bench(options)
    bench.move("apodizer_x", 0.3)
    before = bench.control({})
    assert before != bench.control(action) == Bench(options).control({})


@pytest.mark.parametrize("count", [0, 1, 3])
def test_false_readings_run_out_and_spare_the_truth_and_the_other_gauge(count):
    sim = backend()
    truth = sim.control({"false_readings": {"part": "temperature", "value": -4, "count": count}})
    assert (truth["temperature_c"], connect(sim, "zenith_angle").read()) == (10, 0)
    gauge = connect(sim, "temperature")
    assert [gauge.read() for _ in range(count + 2)] == [-4] * count + [10, 10]


def test_clearing_faults_ends_false_readings():
    sim = backend()
    sim.control({"false_readings": {"part": "zenith_angle", "value": 99, "count": 5}})
    sim.control({"clear_faults": True})
    assert connect(sim, "zenith_angle").read() == 0


@pytest.mark.parametrize("sensor", parts.SENSORS)
def test_a_cropped_sensor_loses_its_first_column(sensor):
    whole, cropped = backend(), backend()
    cropped.control({"fault": {"part": sensor, "kind": "cropped"}})
    frames = [connect(sim, sensor).expose(0.01).data for sim in (whole, cropped)]
    np.testing.assert_array_equal(frames[0][..., 1:], frames[1])
