import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpialign_hardware.sim import parts
from gpialign_hardware.sim.layout import TOLERANCES
from gpialignd.errors import BadInput, Refused
from tests.sim.rig import error, lit_bench

seeds = st.integers(0, 10_000)


@given(seed=seeds, percent=st.floats(0.1, 10))
def test_misalignments_have_the_size_asked_for_wherever_the_mirrors_stand(seed, percent):
    bench = lit_bench(seed=seed, misalignment_percent=percent)
    start = bench.control({})
    bench.move("ao_m1_tip", 3)
    again = bench.control({"temperature_c": 0, "misalign": {"seed": seed + 1, "percent": percent}})
    assert again["axes"]["ao_m1_tip"] == 3
    for name in TOLERANCES:
        most = min(0.3 * percent, 0.9) if name == "star" else percent
        for truth in (start, again):
            assert 0.3 * most <= np.hypot(*truth["misalignment"][name]) <= most


@pytest.mark.parametrize(
    ("axis", "responses"),
    [
        ("input_fold_tip", {"telescope-pupil": 1}),
        ("ao_m1_tilt", {"ao-wfs": -1j, "star": 0.5j}),
        ("ao_m2_tip", {"ao-wfs": -0.2, "star": 0.5}),
        ("ifs_m1_tip", {"lyot": -1, "ifs-pointing": 0.5}),
        ("ifs_m2_tilt", {"lyot": -0.2j, "ifs-pointing": 0.5j}),
        ("apodizer_y", {"apodizer": 8.48j}),
    ],
)
def test_an_axis_moves_what_it_should_but_not_quite_as_drawn(axis, responses):
    bench = lit_bench(misalignment_percent=0)
    bench.move(axis, 1)
    for name, moved in bench.control({})["misalignment"].items():
        if name in responses:
            assert 0.01 < abs(complex(*moved) / responses[name] - 1) < 0.35
        else:
            assert moved == [0, 0]


@given(seed=seeds)
def test_backlash_is_hidden_from_the_readback_and_repeats_from_one_side(seed):
    bench = lit_bench(seed=seed)

    def approach_from(start):
        bench.move("input_fold_tip", start)
        bench.move("input_fold_tip", 0.50012)
        assert bench.position("input_fold_tip") == 0.5
        return error(bench, "telescope-pupil")

    below = approach_from(0)
    assert 0.005 < abs(approach_from(1) - below) < 0.023
    assert approach_from(-2) == pytest.approx(below)


@pytest.mark.parametrize("demand", [15.001, -16, np.nan, np.inf])
def test_a_demand_past_a_limit_raises_moves_nothing_and_is_counted(demand):
    bench = lit_bench()
    before = bench.control({})
    with pytest.raises(Refused, match="travel"):
        bench.move("ao_m1_tip", demand)
    with pytest.raises(Refused, match="strokes"):
        bench.write_dm(np.full((64, 64), demand))
    assert bench.control({}) == before | {"limit_violations": 2}


def test_unknown_positions_and_shapes_are_refused():
    bench = lit_bench()
    with pytest.raises(BadInput, match="no position 'ajar'"):
        bench.select(shutter="ajar")
    with pytest.raises(BadInput, match="shape"):
        bench.write_dm(np.zeros((48, 48)))


def test_each_mask_has_its_own_repeatable_offset():
    bench = lit_bench()
    in_h, in_y = (bench.control({"mode": mode})["misalignment"] for mode in ("H", "Y"))
    assert all(in_h[name] != in_y[name] for name in ("apodizer", "lyot", "star"))
    bench.select(apodizer_wheel="APOD_Y", fpm_wheel="FPM_Y", lyot_wheel="080m12_03")
    bench.select(filter_wheel="Y")
    assert bench.control({})["misalignment"] == in_y
    bench.select(apodizer_wheel="CLEAR", fpm_wheel="SCIENCE", lyot_wheel="Open", filter_wheel="H")
    assert bench.control({})["misalignment"] == in_h


@given(seed=seeds, temperature_c=st.sampled_from([0, 20]))
def test_a_night_takes_every_alignment_past_three_tolerances(seed, temperature_c):
    bench = lit_bench(seed=seed, misalignment_percent=0)
    bench.control({"temperature_c": temperature_c, "zenith_angle_deg": 60, "elapsed_h": 10})
    assert (bench.gauge("temperature"), bench.gauge("zenith_angle")) == (temperature_c, 60)
    assert all(abs(error(bench, name)) > 3 * tolerance for name, tolerance in TOLERANCES.items())


def test_some_drift_depends_on_the_clock_alone():
    bench = lit_bench()
    for name, tolerance in TOLERANCES.items():
        wander = [error(bench, name, elapsed_h=hour) for hour in range(200)]
        assert 0.1 < np.std(wander) / tolerance < 0.2


def test_the_truth_is_json():
    truth = lit_bench().control({"fault": {"part": "ifs", "kind": "dark"}})
    assert json.loads(json.dumps(truth, allow_nan=False)) == truth
    assert truth["axes"].keys() == parts.AXES.keys()
    assert truth["moves"] == 2
    assert truth["faults"] == [{"part": "ifs", "kind": "dark", "after_calls": 0}]


@pytest.mark.parametrize(
    ("request_", "cause"),
    [
        ({"temperature": 3}, "unknown key"),
        ({"zenith_angle_deg": "3"}, "zenith_angle_deg"),
        ({"zenith_angle_deg": True}, "zenith_angle_deg"),
        ({"elapsed_h": np.nan}, "elapsed_h"),
        ({"misalign": {"seed": 1}}, "misalign.percent"),
        ({"misalign": {"seed": "1", "percent": 1}}, "misalign.seed"),
        ({"fault": {"part": "kettle", "kind": "hang"}}, "part must be"),
        ({"fault": {"part": "mems", "kind": "dark"}}, "hang, disconnect for mems"),
        ({"clear_faults": "yes"}, "clear_faults"),
        ({"mode": "L"}, "mode"),
        ({"move": {"part": "shutter", "by": 1}}, "move.part"),
        ({"move": {"part": "apodizer_x", "by": np.nan}}, "move.by"),
        ({"move": {"part": "apodizer_x", "by": -1.3}}, "travel"),
        ({"select": {"part": "mems", "position": None}}, "select.part"),
        ({"select": {"part": "shutter", "position": "ajar"}}, "open, closed"),
        ({"select": {"part": "shutter"}}, "select.position"),
        ({"lose_zero": ["apodizer_x", "shutter"]}, "lose_zero.1"),
        ({"false_readings": {"part": "ifs", "value": 0, "count": 1}}, "false_readings.part"),
        ({"false_readings": {"part": "temperature", "value": 0, "count": -1}}, "count"),
    ],
)
def test_a_bad_request_names_its_cause_and_changes_nothing(request_, cause):
    bench = lit_bench()
    before = bench.control({})
    with pytest.raises(BadInput, match=cause):
        bench.control({"temperature_c": 0} | request_)
    assert bench.control({}) == before
