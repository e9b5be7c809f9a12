"""How ``all`` saves time, and that it gives up no check to do so."""

from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.hardware_time import clock
from gpialignd.alignment.acquisition.light_path import LightPath
from gpialignd.alignment.control import sequences
from gpialignd.alignment.control.loop import Loop
from gpialignd.alignment.control.stored_responses import store_rows, stored_response
from gpialignd.alignment.recipes.registry import RECIPES
from gpialignd.alignment.validity.seating import assumptions, loose_wheels
from gpialignd.errors import GpialignError
from tests.alignment.runs import ALL


def code_of(rig, sequence):
    with pytest.raises(GpialignError) as caught:
        rig.align(sequence)
    return caught.value.code


def measured(rig):
    return [(it.measurement, it.purpose) for it in rig.steps if it.kind == "measure"]


def test_a_bench_that_has_not_moved_is_measured_once_and_left_alone(make_gpi, monkeypatch):
    (rig := make_gpi()).align("all")
    rig.steps.clear()
    cubes, ifs = [], rig.instrument.cameras["ifs"]
    monkeypatch.setattr(ifs, "average", lambda *how, go=ifs.average: cubes.append(how) or go(*how))
    with clock(rig) as spent:
        rig.align("all")
    assert set(measured(rig)) == {(name, "initial") for name in ALL}
    assert "move" not in {step.kind for step in rig.steps}
    assert (len(cubes), spent["wheels"]) == (4, 30)  # Three sets share one flood.


def test_whatever_was_aligned_before_a_large_move_is_checked_after_it(make_gpi):
    rig = make_gpi()
    rig.align("all")
    rig.control(move={"part": "apodizer_x", "by": 0.2})
    rig.steps.clear()
    rig.align("all")
    checked = {name for name, purpose in measured(rig) if purpose == "check"}
    assert checked >= {"telescope-pupil", "ao-wfs"}
    assert all(rig.standing(name).state == "aligned" for name in ALL)


def test_a_hold_that_is_measured_late_can_still_be_lost(make_gpi):
    rig = make_gpi(["telescope-pupil", "apodizer", "lyot"])
    rig.align("all")
    rig.control(misalign={"seed": 1, "percent": 3})
    found = rig.control()["axes"]
    # As if the second mirror had changed: the pupil hardly shows it, but the pointing does.
    rows = stored_response(rig.bench, "H", "lyot").matrix[2:] * [1, 1, -1, -1]
    store_rows(rig.bench, "H", "lyot", "ifs-pointing", rows)
    assert code_of(rig, "all") == "hold_lost"
    assert rig.standing("lyot").state == "failed"
    assert rig.control()["axes"]["ifs_m2_tip"] == pytest.approx(found["ifs_m2_tip"], abs=0.002)


def test_a_sequence_that_began_early_goes_back_if_the_run_fails_before_its_turn(
    make_gpi, monkeypatch
):
    rig, recipe = make_gpi(), RECIPES["lyot"]

    def refuse(frames, layout):
        raise GpialignError("no stop", code="not_found")

    monkeypatch.setitem(RECIPES, "lyot", replace(recipe, analyse=refuse))
    places = []
    rig.on_step = lambda step: places.append((step.sequence, rig.control()["axes"]))
    assert code_of(rig, "all") == "not_found"
    before_the_star = places[[name for name, _ in places].index("star")][1]
    assert any(step.sequence == "star" and step.purpose == "correction" for step in rig.steps)
    assert rig.standing("star").state != "aligned"
    for axis in ("ao_m1_tip", "ao_m2_tilt"):
        assert rig.control()["axes"][axis] == pytest.approx(before_the_star[axis], abs=0.002)


def test_the_steps_of_a_calibration_do_not_add_up_to_take_the_star_off_its_mask(make_gpi):
    rig = make_gpi()
    sequences.calibrate(rig.context(), "star")
    seen = [it.offset for it in rig.steps if it.kind == "measure" and it.measurement == "star"]
    assert np.linalg.norm(np.subtract(seen, seen[0]), axis=1).max() < 0.9


@pytest.mark.parametrize(("error", "is_learnt"), [(0.08, True), (0.2, False)])
def test_a_correction_refines_a_response_that_is_nearly_right(make_gpi, error, is_learnt):
    rig = make_gpi(apodizer={"max_step": 5, "max_corrections": 8})
    sequences.calibrate(rig.context(), "apodizer")
    true = stored_response(rig.bench, "H", "apodizer").matrix
    store_rows(rig.bench, "H", "apodizer", "apodizer", true * (1 + error))
    move = np.linalg.solve(true, rig.control()["misalignment"]["apodizer"])
    rig.align("apodizer")
    left = stored_response(rig.bench, "H", "apodizer").matrix - true
    share = np.linalg.norm(left @ move) / np.linalg.norm(error * true @ move)
    assert (share < 0.5) == is_learnt


def test_a_wheel_that_has_turned_adds_its_scatter_to_the_standing(make_gpi):
    rig = make_gpi(apodizer={"repeatability": {"apodizer_wheel": 0.3}})
    rig.align("apodizer")
    assert rig.standing("apodizer").state == "aligned"
    rig.align("lyot")
    standing = rig.standing("apodizer")
    assert (standing.state, "apodizer_wheel has turned" in standing.why) == ("stale", True)
    assert "too loose for apodizer" in loose_wheels(rig.bench.settings)[0]


def test_a_tight_wheel_may_turn(make_gpi):
    rig = make_gpi(apodizer={"repeatability": {"apodizer_wheel": 0.02}})
    rig.align("apodizer")
    rig.align("lyot")
    assert rig.standing("apodizer").state == "aligned"
    assert loose_wheels(rig.bench.settings) == []
    assert "lyot_wheel" in assumptions(rig.bench.settings)[0]


def test_all_aligns_the_mask_of_a_loose_wheel_after_whatever_turns_it(make_gpi):
    rig = make_gpi(apodizer={"repeatability": {"apodizer_wheel": 0.3}})
    rig.align("all")
    names = [name for name, _ in measured(rig)]
    assert "lyot" not in names[names.index("apodizer") :]
    assert all(rig.standing(name).state == "aligned" for name in ALL)


def test_a_run_whose_own_putting_back_turns_a_loose_wheel_is_no_success(make_gpi):
    rig = make_gpi(lyot={"repeatability": {"apodizer_wheel": 0.5}})
    assert code_of(rig, "lyot") == "loose_wheel"
    assert rig.standing("lyot").state == "stale"
    assert rig.true_residual("lyot") < 0.05


def knock_at(rig, sequence):
    """Knock the bench once, as this sequence first shows a step."""
    knocks = [{"seed": 5, "percent": 2}]
    rig.on_step = lambda it: (
        it.sequence == sequence and knocks and rig.control(misalign=knocks.pop())
    )


def test_all_fails_if_a_knock_leaves_in_doubt_what_it_may_not_check_again(make_gpi):
    rig = make_gpi(["apodizer", "lyot"], apodizer={"repeatability": {"apodizer_wheel": 0.06}})
    rig.align("all")
    knock_at(rig, "lyot")
    assert code_of(rig, "all") == "undone"
    assert (rig.results["lyot"].within_tolerance, rig.standing("lyot").state) == (False, "stale")


@pytest.mark.parametrize(("celsius", "is_checked"), [(10.2, False), (11.6, True)])
def test_all_checks_again_what_the_weather_has_made_stale(make_gpi, celsius, is_checked):
    rig = make_gpi(names := ["telescope-pupil", "apodizer"], apodizer={"tolerance": 3, "goal": 2})
    rig.bench.settings.sequences[names[0]] = rig.bench.settings.sequences[names[0]].model_copy(
        update={"tolerance": 3, "goal": 2}
    )
    rig.align("all")
    rig.steps.clear()

    def warm(result, seen):
        rig.control(temperature_c=celsius)
        rig.bench.weather._filters["temperature_c"].believe(celsius)

    rig.alignment = warm
    rig.align("all")
    assert ((names[0], "check") in measured(rig)) == is_checked
    assert [rig.standing(name).state for name in names] == ["aligned"] * 2


def test_measuring_all_looks_again_at_what_a_knock_has_put_in_doubt(make_gpi):
    rig = make_gpi(["telescope-pupil", "apodizer"])
    rig.align("all")
    knock_at(rig, "telescope-pupil")
    sequences.measure_only(rig.context(), "all")
    assert [result.within_tolerance for result in rig.results.values()] == [False, False]
    assert rig.standing("telescope-pupil").state == "misaligned"


@pytest.mark.parametrize("how", [sequences.align, sequences.measure_only])
def test_what_a_run_does_after_its_last_reading_counts_in_its_verdict(make_gpi, how):
    rig = make_gpi(apodizer={"repeatability": {"apodizer_wheel": 0.3}})
    rig.align("apodizer")

    def turn_the_wheel():
        for position in ("CLEAR", "APOD_H"):
            LightPath(rig.bench).set_up({"apodizer_wheel": position}, rig.abort)

    with pytest.raises(GpialignError, match="too loose") if how is sequences.align else ExitStack():
        how(rig.context(), "apodizer", turn_the_wheel)
    assert (rig.results["apodizer"].within_tolerance, rig.standing("apodizer").state) == (
        False,
        "stale",
    )


def test_a_lens_that_is_put_in_only_to_measure_leaves_the_row_aligned(make_gpi):
    rig = make_gpi(apodizer={"unmasked": {"apodizer_wheel": "CLEAR"}})
    del rig.bench.settings.park["pupil_viewer_fold"]
    rig.align("apodizer")
    assert rig.control()["selectors"]["pupil_viewer_fold"] == "out"
    assert rig.standing("apodizer").state == "aligned"


def test_a_mask_that_no_mode_names_is_stale_once_it_is_put_back_out(make_gpi):
    rig = make_gpi()
    del rig.bench.settings.modes["H"].setup["apodizer_wheel"]
    rig.bench.settings.sequences["apodizer"].setup["apodizer_wheel"] = "APOD_J"
    rig.align("apodizer")
    assert "was measured at" in rig.standing("apodizer").why


def test_weather_that_changes_as_a_run_ends_is_in_its_verdict(make_gpi):
    rig = make_gpi()
    with pytest.raises(GpialignError, match="measured at a temperature"):
        sequences.align(rig.context(), "apodizer", lambda: rig.control(temperature_c=15))


def test_a_run_does_not_pass_by_a_looser_tolerance_than_its_row_has(make_gpi):
    rig = make_gpi(**{"apodizer-howfs": {"tolerance": 5, "goal": 4}})
    sequences.measure_only(rig.context(), "apodizer-howfs")
    assert rig.standing("apodizer").state == "misaligned"
    assert (code_of(rig, "apodizer-howfs"), rig.standing("apodizer").state) == (
        "out_of_tolerance",
        "misaligned",
    )


def test_a_measurement_is_not_within_tolerance_if_the_weather_changes_as_it_ends(make_gpi):
    (rig := make_gpi()).align("apodizer")
    sequences.measure_only(rig.context(), "apodizer", lambda: rig.control(temperature_c=15))
    assert not rig.results["apodizer"].within_tolerance


def test_all_has_only_the_sequences_that_are_listed_in_their_order(make_gpi):
    names = ("apodizer", "telescope-pupil")
    assert sequences.expand(make_gpi(names).bench.settings, "all") == names


def test_a_run_begins_by_clearing_an_engineers_poke(make_gpi):
    dm = (rig := make_gpi()).instrument.dm
    dm.poke(np.pad([[0.1]], (30, 33)), rig.abort)
    with sequences.light_path_for(rig.context(), ["star"]):
        assert rig.control()["dm_peak_um"] == 0


def test_the_mask_that_a_star_is_centred_on_must_stay_in_though_no_mode_names_it(make_gpi):
    rig = make_gpi()
    del rig.bench.settings.modes["H"].setup["fpm_wheel"]
    rig.bench.settings.sequences["star"].setup["fpm_wheel"] = "FPM_J"
    rig.align("star")
    assert "was measured at" in rig.standing("star").why


def test_a_selector_that_a_wavefront_sensor_needs_only_to_see_may_go_back(make_gpi):
    rig = make_gpi()
    del rig.bench.settings.park["pupil_viewer_fold"]
    rig.bench.settings.sequences["telescope-pupil"].setup["pupil_viewer_fold"] = "in"
    rig.align("telescope-pupil")
    assert rig.standing("telescope-pupil").state == "aligned"


def test_a_knock_that_a_last_check_finds_has_the_others_checked_again(make_gpi, monkeypatch):
    rig, checked = make_gpi(names := ["telescope-pupil", "apodizer", "lyot"]), []

    def check(loop, check=Loop.check):
        if loop.name == "apodizer" and loop.name not in checked:
            rig.bench.memory.note_knock("something jumped")
        checked.append(loop.name)
        check(loop)

    monkeypatch.setattr(Loop, "check", check)
    monkeypatch.setattr(Loop, "unsettled_hold_masks", None)
    rig.align("all")
    assert [rig.standing(name).state for name in names] == ["aligned"] * 3
    assert set(checked[checked.index("apodizer") :]) == set(names)


def loop_in_all(rig, name):
    return Loop(rig.context(), LightPath(rig.bench), name, later=[])


def failing(monkeypatch, name, code, when=lambda: True):
    def analyse(*given, true=RECIPES[name].analyse):
        if when():
            raise GpialignError("no good", code=code)
        return true(*given)

    monkeypatch.setitem(RECIPES, name, replace(RECIPES[name], analyse=analyse))


def has_moved(rig):
    return any(step.kind == "move" for step in rig.steps)


@pytest.mark.parametrize(
    ("code", "after_a_move", "state"),
    [("no_light", False, "unknown"), ("odd", False, "failed"), ("no_light", True, "failed")],
)
def test_an_early_start_fails_unless_it_was_merely_too_soon(
    make_gpi, monkeypatch, code, after_a_move, state
):
    rig = make_gpi()
    failing(monkeypatch, "apodizer", code, lambda: has_moved(rig) or not after_a_move)
    with pytest.raises(GpialignError) if state == "failed" else ExitStack():
        loop_in_all(rig, "apodizer").begin()
    assert rig.standing("apodizer").state == state


@pytest.mark.parametrize("work", [Loop.take_hold_if_in_view, Loop.calibrate])
def test_a_corrector_is_returned_on_failure_of_a_sweep(make_gpi, monkeypatch, work):
    found = (rig := make_gpi()).control()["axes"]
    failing(monkeypatch, "ifs-pointing", "odd", lambda: rig.control()["axes"] != found)
    with pytest.raises(GpialignError, match="no good"):
        work(loop_in_all(rig, "lyot"))
    assert (rig.control()["axes"], rig.standing("lyot").state) == (pytest.approx(found), "failed")


def test_a_calibration_that_fails_on_its_way_in_puts_its_corrector_back(make_gpi, monkeypatch):
    rig = make_gpi()
    monkeypatch.setitem(RECIPES, "apodizer", replace(RECIPES["apodizer"], exact_within=0.3))
    failing(monkeypatch, "apodizer", "odd", lambda: has_moved(rig))
    found = rig.control()["axes"]
    with pytest.raises(GpialignError, match="no good"):
        sequences.calibrate(rig.context(), "apodizer")
    assert rig.control()["axes"] == pytest.approx(found)
    assert rig.standing("apodizer").state == "failed"


def test_a_calibration_from_near_by_makes_no_correction(make_gpi, monkeypatch):
    rig = make_gpi()
    monkeypatch.setitem(RECIPES, "apodizer", replace(RECIPES["apodizer"], exact_within=30))
    sequences.calibrate(rig.context(), "apodizer")
    assert "correction" not in {step.purpose for step in rig.steps}


@pytest.mark.parametrize("paused_in", ["its own loop", "another loop"])
def test_a_pause_drops_a_hold_that_has_yet_to_be_measured(make_gpi, paused_in):
    (loop := loop_in_all(rig := make_gpi(), "lyot")).align()
    assert loop.unsettled_hold_masks is not None
    if paused_in == "its own loop":
        rig.checkpoint = lambda: True
        loop.check()
        assert not loop._hold.is_held
    else:
        loop._context.shared.pauses += 1
        assert loop.unsettled_hold_masks is None


def test_a_hold_is_taken_from_its_calibration_and_anew_after_a_pause(make_gpi):
    (loop := loop_in_all(rig := make_gpi(), "lyot")).take_hold_if_in_view()
    assert (set(measured(rig)), loop._hold.is_held) == ({("ifs-pointing", "calibration")}, True)
    rig.steps.clear()
    loop._context.shared.pauses += 1
    loop.take_hold_if_in_view()
    assert measured(rig) == [("ifs-pointing", "hold")]


def test_a_trim_that_shows_a_slip_takes_back_the_whole_alignment(make_gpi, monkeypatch):
    found = (rig := make_gpi()).control()["axes"]
    (loop := loop_in_all(rig, "lyot")).align()
    monkeypatch.setattr(loop._hold, "settle", lambda: setattr(loop._hold, "slip", np.array([9, 0])))
    failing(monkeypatch, "lyot", "diverged")
    loop._measurer.recipe = RECIPES["lyot"]
    with pytest.raises(GpialignError, match="no good"):
        loop.settle_hold()
    assert rig.control()["axes"] == pytest.approx(found, abs=0.002)
