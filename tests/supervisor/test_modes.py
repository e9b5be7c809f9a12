"""Changing mode in one step."""

import pytest


def places(quick):
    quick.polled()
    devices = quick.ask("snapshot")["devices"]
    return {name: it["position"] for name, it in devices.items() if "position" in it}


def masks_of(quick, mode):
    return quick.ask("describe")["mode_setups"][mode]


def axes_moved(quick):
    return {call[0] for call in quick.calls if call[1] == "move"}


def align_both(daemon):
    daemon.align(mode="K1")
    aligned_for_k1 = places(daemon)
    daemon.align()
    return aligned_for_k1


@pytest.fixture
def both(unstarted, start_after):
    """Aligned in K1 and then in H, whose masks are in."""
    unstarted.aligned_for_k1 = start_after(align_both)
    return unstarted


def test_the_masks_go_in_and_the_mirrors_follow_in_the_dark(both):
    both.do("select", selector="shutter", position="open")
    both.calls.clear()
    run = both.do("set_mode", mode="K1")
    assert run["state"] == "succeeded"
    assert [both.calls[0], both.calls[-1]] == [
        ("shutter", "select", position) for position in ("closed", "open")
    ]
    wanted = both.aligned_for_k1 | masks_of(both, "K1") | {"shutter": "open"}
    assert places(both) == pytest.approx(wanted, abs=0.002)
    assert (both.status()["mode"], both.status()["out_of_place"]) == ("K1", [])
    assert run["moved"]["fpm_wheel"] == {"from": "FPM_H", "to": "FPM_K1", "unit": ""}
    assert both.truth("apodizer") < 0.1
    assert both.state_of("apodizer") == "stale", "a set point is no measurement"


def test_a_mode_that_was_never_aligned_gets_its_masks_and_says_what_stayed(aligned):
    aligned.calls.clear()
    run = aligned.do("set_mode", mode="K1")
    assert (
        run["state"] == "succeeded" and masks_of(aligned, "K1").items() <= places(aligned).items()
    )
    assert "no set point in mode K1" in run["not_applied"]["apodizer_stage"]
    assert not axes_moved(aligned)


def test_a_set_point_that_no_longer_holds_is_not_driven_to(both):
    both.simulate(lose_zero=["apodizer_x"])
    both.polled()
    both.calls.clear()
    run = both.do("set_mode", mode="K1")
    assert "jumped" in run["not_applied"]["apodizer_stage"]
    assert not axes_moved(both) & {"apodizer_x", "apodizer_y"}


def test_an_abort_leaves_the_old_mode_whole(both):
    before, held = places(both), both.hold("apodizer_x", "move")
    run_id = both.send("set_mode", mode="K1")
    held.reached()
    both.ask("abort")
    held.wake()
    assert both.client.wait(run_id)["state"] == "aborted"
    assert places(both) == pytest.approx(before, abs=0.002)
    assert (both.status()["mode"], both.status()["out_of_place"]) == ("H", [])


def test_it_stops_tracking_and_refuses_an_unknown_mode(learned, unstarted):
    quick = unstarted.start_from(learned)
    quick.ask("track", on=True)
    assert "did you mean 'K1'" in str(quick.refusal("set_mode", mode="k1"))
    assert quick.status()["tracking"] == "H"
    quick.do("set_mode", mode="K1")
    assert quick.status()["tracking"] is None


def test_a_misspelt_position_is_a_warning_from_the_start(unstarted):
    quick = unstarted.start(alignment={"modes": {"K1": {"setup": {"fpm_wheel": "FPM_KI"}}}})
    assert "has no position 'FPM_KI', which alignment.modes.K1.setup names" in quick.warnings()
    assert quick.refusal("set_mode", mode="K1").code == "refused"
    quick.align()


@pytest.mark.parametrize("is_aborted", [False, True])
def test_a_run_behind_a_change_of_mode_is_for_the_new_mode_or_for_none(both, is_aborted):
    held = both.hold("fpm_wheel", "select")
    change = both.send("set_mode", mode="K1")
    held.reached()
    behind = both.send("run", sequence="all")
    if is_aborted:
        both.client.abort(change)
    held.wake()
    run = both.client.wait(behind)
    assert (run["mode"], both.status()["mode"]) == ("K1", "H" if is_aborted else "K1")
    assert (run["error"] or {}).get("code") == ("mode_changed" if is_aborted else None)
    assert both.truth("apodizer") < 0.1


def test_a_restart_keeps_the_mode_though_another_has_the_same_masks(unstarted):
    twin = unstarted.config["alignment"]["modes"]["H"]
    quick = unstarted.start(alignment={"modes": {"H2": twin}})
    quick.do("set_mode", mode="H2")
    assert quick.restart().status()["mode"] == "H2"


def test_applying_set_points_names_the_correctors_that_have_none(aligned):
    assert aligned.do("apply_set_points")["not_applied"].keys() == {"ao_pair", "ifs_pair"}


def test_a_reset_is_not_credited_with_what_moved_during_the_fault(aligned):
    aligned.simulate(fault={"part": "howfs", "kind": "disconnect"})
    aligned.do("expose", camera="howfs", exposure_s=0.01)
    aligned.simulate(lose_zero=["apodizer_x"], clear_faults=True)
    assert "moved" not in aligned.do("reset")
