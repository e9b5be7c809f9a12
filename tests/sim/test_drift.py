"""The parts of the drift that no model has a term for, and the record of the worst moment."""

import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpialign_hardware.sim import Bench, SimOptions
from gpialign_hardware.sim.layout import TOLERANCES
from gpialign_hardware.sim.parts import PARTS
from gpialign_hardware.sim.state import State
from gpialignd.alignment.drift.forms import FORMS, design_matrix
from tests.sim.rig import error

seeds, names = st.integers(0, 10**6), st.sampled_from(list(TOLERANCES))


def aligned(seed=0, **options):
    return Bench(SimOptions(seed=seed, misalignment_percent=0, **options))


def lag(bench, name):
    """How far the alignment moves, in tolerances, when the bench is left to settle."""
    before = error(bench, name)
    settled = error(bench, name, temperature_c=bench.gauge("temperature"))
    return abs(settled - before) / TOLERANCES[name]


@given(seeds, names)
def test_the_bench_trails_cooling_air_and_catches_up(seed, name):
    cooling, rested = aligned(seed), aligned(seed)
    for bench in (cooling, rested):
        bench.control({"temperature_c": 5, "elapsed_h": 5})
    rested.control({"elapsed_h": 7})
    trailing = lag(cooling, name)
    assert 0.06 < trailing < 0.56
    assert lag(rested, name) == pytest.approx(trailing * math.exp(-2), rel=0.03)


@given(seeds, names, st.integers(2, 50))
def test_the_size_of_the_steps_does_not_matter(seed, name, steps):
    def after(count):
        bench = aligned(seed)
        for part in np.linspace(0, 1, count + 1).tolist():
            weather = {"temperature_c": 10 - 3 * part, "zenith_angle_deg": 20 * part}
            bench.control(weather | {"elapsed_h": 2 * part})
        return error(bench, name)

    assert after(steps) == pytest.approx(after(1))


def test_a_temperature_without_a_time_or_a_clock_set_back_leaves_no_history():
    direct, roundabout, set_back = aligned(), aligned(), aligned()
    direct.control({"elapsed_h": 1})
    roundabout.control({"temperature_c": 30, "elapsed_h": 1})
    set_back.control({"temperature_c": 30, "elapsed_h": 9})
    settled = error(direct, "lyot", temperature_c=4)
    assert error(roundabout, "lyot", temperature_c=4) == settled
    assert error(set_back, "lyot", temperature_c=4, elapsed_h=1) == settled


@given(seeds, names)
def test_flexure_depends_on_the_way_that_the_telescope_came(seed, name):
    bench = aligned(seed)
    from_above = error(bench, name, zenith_angle_deg=30)
    bench.control({"zenith_angle_deg": 60})
    from_below = error(bench, name, zenith_angle_deg=30)
    assert 0.04 < abs(from_above - from_below) / TOLERANCES[name] < 0.45


@given(seeds, names)
def test_no_form_fits_even_a_settled_bench_that_always_slews_one_way(seed, name):
    bench, offsets = aligned(seed), []
    readings = np.array([(c, z) for c in (0, 3, 7, 10) for z in range(30, 91, 5)], dtype=float)
    for celsius, degrees in readings.tolist():
        bench.control({"zenith_angle_deg": 0})
        offsets.append(error(bench, name, temperature_c=celsius, zenith_angle_deg=degrees))
    design = design_matrix(FORMS[-1], readings)
    misses = offsets - design @ np.linalg.pinv(design) @ offsets
    assert 0.01 < np.std(misses) / TOLERANCES[name] < 0.15


def test_a_seed_keeps_the_bench_that_it_was_released_with():
    bench = Bench(SimOptions(seed=3))
    bench.move("ao_m1_tip", 1)
    assert error(bench, "star", mode="K1", temperature_c=2) == pytest.approx(
        complex(-0.21572799, 0.36787198)
    )


def test_the_lags_outlive_a_restart_and_a_memory_without_them_loads(tmp_path):
    bench = aligned(memory_file=tmp_path / "bench")
    left = bench.control({"temperature_c": 5, "zenith_angle_deg": 30, "elapsed_h": 1})
    assert aligned(memory_file=tmp_path / "bench").control({}) == left
    state = State.at_power_on(0, "gpi", PARTS)
    later = {"thermal_lag_c", "flexure_lag_deg", "bench", "arrivals", "turns_deg"}
    assert State.model_validate_json(state.model_dump_json(exclude=later)) == state


@pytest.mark.parametrize(
    "there_and_back",
    [
        lambda bench, size: bench.move("input_fold_tip", size),
        lambda bench, size: bench.control({"temperature_c": 10 + size}),
        lambda bench, size: bench.control({"misalign": {"seed": 1, "percent": size}}),
    ],
    ids=["move", "weather", "knock"],
)
def test_the_worst_moment_is_kept_unasked_until_it_is_forgotten(there_and_back):
    name, bench, watched = "telescope-pupil", aligned(), aligned()
    there_and_back(watched, 2)
    there_and_back(bench, 2)
    there_and_back(bench, 0)
    worst = [
        bench.control({"worst": action})["worst_misalignment"][name]
        for action in ("read", "forget", "read")
    ]
    peak, now = abs(error(watched, name)), abs(error(bench, name))
    assert worst == [peak, peak, now]
    assert peak > 10 * now
    json.dumps(bench.control({"worst": "read"}), allow_nan=False)


@given(seeds, names)
def test_a_gradient_bends_the_bench_off_the_line_of_its_thermal_drift(seed, name):
    def bend(seed):
        settled, sudden = aligned(seed), aligned(seed)
        along = error(settled, name, temperature_c=9)
        return abs((error(sudden, name, temperature_c=9, elapsed_h=0) / along).imag)

    # Any one bench's bend may happen to lie along that line.
    assert 0.05 < max(bend(seed + step) for step in range(6)) < 0.33


@given(seeds, names)
def test_flexure_depends_on_the_temperature(seed, name):
    def flexure(celsius):
        bench = aligned(seed)
        return error(bench, name, temperature_c=celsius) - error(bench, name, zenith_angle_deg=60)

    assert 0.019 < abs(flexure(20) / flexure(10) - 1) < 0.051
