"""A real daemon, driven through the page in headless Chromium."""

import re
import time
from datetime import UTC, datetime

import numpy as np
import pytest
from playwright.sync_api import expect

from benchmarks.browser import console
from gpialignd.alignment.drift.forms import TERMS
from gpialignd.protocol.wire import unpack_image
from tests.alignment import stand_ins
from tests.console.controls import QUICK, button, card, press, verdict
from tests.support import do, hang_while_poked, simulate, until

MARKUP = '<img src=x onerror="document.title=1"><b>'
TWO_HOURS_LATER = """async () => {
    const {state, watch} = await import("/static/state.js");
    watch(() => (state.heard.time = new Date(Date.now() + 7.2e6).toISOString()));
}"""
VERDICT_IF = """async ({rows, status}) => {
    const {state} = await import("/static/state.js");
    const {verdict} = await import("/static/verdict.js");
    const measured_at = state.heard.time;
    const alignments = state.status.alignments.map(
        (row) => ({...row, measured_at, state: rows[row.name] ?? "aligned",
            tracked: (status.tracked ?? []).includes(row.name)}));
    state.described.sequences.all.runs = ["apodizer"];
    state.lastRun = null;
    state.status = {...state.status, tracking: null, dm: {}, health: {reasons: []}};
    Object.assign(state.status, {run: null, interrupted: null, out_of_place: []});
    Object.assign(state.status, {alignments}, status);
    const {title, next, offers} = verdict();
    return {title, next, offer: offers[0].label};
}"""
SHOW_A_CONTRAST = """async () => {
    const {state} = await import("/static/state.js");
    const contrast = Object.entries({before: 1e-3, after: 1e-5}).map(([when, mean]) => ({
        when, mean, mean_sigma: mean / 10, unlike_mode: {apodizer_wheel: "CLEAR"},
        separations_lod: [4, 12], contrasts: [2 * mean, mean / 2]}));
    state.contrastRun = {mode: "H", finished_at: state.heard.time, contrast};
}"""
NO_CARD_OVERFLOWS = """[...document.querySelectorAll(".card :is(.body, h2)")].every(
    (each) => each.scrollWidth <= each.clientWidth)"""


def newest_run(client):
    return client.request("history", {"limit": 1})["runs"][0]


def test_an_old_result_and_a_lost_console_never_look_good(page, quick):
    quick.align()
    with console("--endpoint", quick.endpoint) as served:
        page.goto(served.operator_url)
        card(page).to_contain_text("Aligned")
        page.evaluate(TWO_HOURS_LATER)
        card(page).to_contain_text("Was aligned")
        expect(page.locator(".good")).to_have_count(0)
    verdict(page).to_have_text("No contact")
    expect(page.locator(".reason")).to_contain_text("console's server")


def test_escape_aborts_mid_run_and_flattens_the_dm(operator, client):
    run_id = hang_while_poked(client)
    expect(operator.locator(".bench figcaption")).to_contain_text("poked 0.")
    operator.get_by_label("Your name").fill("night\u200b desk")
    operator.keyboard.press("Escape")
    run = client.wait(run_id, 30)
    assert (run["state"], run["error"]["message"]) == ("aborted", "stopped by night desk")
    expect(operator.locator(".bench figcaption")).to_have_text("DM flat")


def test_abort_works_from_a_page_that_has_no_contact(page, served, client):
    page.route_web_socket("**/socket", lambda socket: None)
    page.goto(served.operator_url)
    verdict(page).to_have_text("No contact")
    run_id = hang_while_poked(client)
    press(page, "ABORT")
    expect(page.locator(".notice")).to_contain_text("took the abort")
    assert client.wait(run_id, 30)["state"] == "aborted"


def test_a_run_is_paused_and_resumed_and_a_queued_one_cancelled(operator, client):
    first = client.run("all", measure_only=True)
    client.request("pause")
    queued = client.run(QUICK)
    verdict(operator).to_have_text("Paused")
    press(operator, f"Cancel Align {QUICK}")
    assert client.wait(queued, 30)["state"] == "aborted"
    assert client.status()["state"] == "paused"
    press(operator, "Resume")
    assert client.wait(first, 60)["state"] == "succeeded"


def test_an_observer_sees_everything_and_is_refused(page, served, client):
    page.goto(served.observer_url)
    expect(page.locator(".role")).to_have_text("Observer")
    button(page, "Align lyot").click(force=True)
    expect(page.locator(".notice")).to_contain_text("An observer can change nothing")
    run_id = client.run("all", measure_only=True)
    client.request("pause")
    verdict(page).to_have_text("Paused")
    press(page, "ABORT")
    expect(page.locator(".notice")).to_contain_text("ABORT REFUSED")
    assert client.status()["run"]["run_id"] == run_id


def test_markup_in_a_name_stays_text_and_control_is_kept(operator, client):
    operator.get_by_label("Your name").fill(MARKUP)
    press(operator, "Take control")
    expect(operator.locator(".holder")).to_have_text(f"{MARKUP} has control")
    expect(operator.locator(".events")).to_contain_text(f"{MARKUP} took control")
    expect(operator.locator("img")).to_have_count(1)
    operator.reload()
    first = client.status()["control"]
    assert first["owner"] == MARKUP
    until(lambda: client.status()["control"]["expires_at"] > first["expires_at"])
    press(operator, "Release control")
    until(lambda: client.status()["control"] is None)
    client.request("take_control")
    expect(button(operator, "Align lyot")).to_have_attribute("title", "tester has control.")


def test_a_measurement_that_succeeds_out_of_tolerance_never_looks_good(operator, client):
    simulate(client, misalign={"seed": 1, "percent": 2})
    press(operator, f"Measure {QUICK}")
    expect(operator.locator(".events li").first).to_contain_text(f"measure {QUICK} succeeded")
    card(operator).to_contain_text("Misaligned")
    verdict(operator).to_have_text("Not aligned")
    press(operator, "History")
    expect(operator.locator(".summary .head")).to_contain_text("out of tolerance")
    expect(operator.locator("frame-view")).to_have_count(2)


def test_a_fault_says_what_to_press(operator, client):
    simulate(client, fault={"part": "ao_wfs", "kind": "disconnect"})
    press(operator, f"Measure {QUICK}")
    verdict(operator).to_have_text("Fault")
    expect(operator.locator(".reason")).to_contain_text("power and connection, then reset")
    simulate(client, clear_faults=True)
    operator.locator(".banner .primary").click()
    expect(operator.locator(".reason")).to_contain_text("reset since")
    press(operator, "Park")
    assert newest_run(client)["command"] == "reset"
    button(operator, "Confirm: Park").press("Enter")
    verdict(operator).to_have_text("Parked")
    operator.locator(".banner .primary").click()
    until(lambda: client.status()["state"] == "idle")


def test_the_banner_advises_only_what_can_help(operator):
    def advice(rows, **status):
        return operator.evaluate(VERDICT_IF, {"rows": rows, "status": status})

    held = {"reasons": ["tracking is holding still: too cold"]}
    assert advice({"apodizer": "stale"}, tracked=["apodizer"])["title"] == "Tracking"
    assert advice({"apodizer": "stale"}, tracking="H")["title"] == "Unconfirmed"
    assert advice({}, out_of_place=[{"device": "shutter"}])["offer"] == "Put back"
    assert "holding still" in advice({"apodizer": "stale"}, tracking="H", health=held)["next"]
    assert advice({}, tracking="H", health=held)["title"] == "Aligned, but"
    assert advice({}, dm={"poked": True})["offer"] == "Flatten the DM"
    assert advice({"apodizer": "unknown"})["offer"] == "Align all"
    assert advice({"lyot": "unknown", "apodizer": "stale"})["offer"] == "Align lyot"
    assert advice({"lyot": "stale"})["offer"] == "Measure lyot"


def test_an_expired_link_says_that_it_cannot_abort_until_the_new_one_is_opened(page, served):
    page.goto(f"{served.observer_url}#token=of-an-earlier-console")
    expect(page.locator(".role")).to_contain_text("Link expired")
    expect(page.locator(".notice")).to_contain_text("cannot abort")
    page.goto(served.operator_url)
    expect(page.locator(".notice, .role")).to_have_count(0)


def test_a_reversed_axis_leads_to_calibrating_and_then_to_aligning(operator, client):
    simulate(client, misalign={"seed": 5, "percent": 1})
    assert do(client, "run", sequence=QUICK)["state"] == "succeeded"
    for part in ("input_fold_tip", "input_fold_tilt"):
        simulate(client, fault={"part": part, "kind": "reversed"})
    simulate(client, misalign={"seed": 6, "percent": 1})
    assert do(client, "run", sequence=QUICK)["error"]["code"] == "diverged"
    advised = operator.locator(".banner .primary")
    expect(advised).to_have_text(f"Calibrate {QUICK}")
    simulate(client, clear_faults=True)
    advised.click()
    expect(operator.locator(".reason")).to_contain_text("calibrated since")
    expect(advised).to_contain_text("Align")


def test_a_late_page_shows_the_last_frame_with_its_true_values(page, served, client):
    run = do(client, "run", sequence=QUICK, measure_only=True)
    frames = client.request("get_frames", {"run_id": run["run_id"], "step": run["step_count"]})
    image = unpack_image(frames["views"]["intensity"])
    page.goto(served.observer_url)
    view = page.locator("frame-view").first
    box = view.locator("canvas").bounding_box()
    pixel = min(box["width"], box["height"]) / len(image)
    # Right of the middle and above it, since y runs upward.
    at = {"x": box["width"] / 2 + 10.5 * pixel, "y": box["height"] / 2 - 5.5 * pixel}
    view.locator("canvas").hover(position=at)
    expect(view.locator(".readout")).to_contain_text("x 34, y 29:")
    for key in ("+", "ArrowUp"):
        view.locator("canvas").press(key)
    expect(button(view, "Show the whole frame")).to_have_text("1.4×")
    place, value = view.locator(".readout").inner_text().split(": ")
    assert (place, float(value)) == ("x 34, y 30", pytest.approx(image[30, 34], rel=1e-4))


def test_a_mirror_is_nudged_and_a_set_point_rolled_back_and_applied(operator, client):
    def position():
        return client.request("snapshot")["devices"]["input_fold_tip"]["position"]

    places = []
    for seed in (2, 3):
        simulate(client, misalign={"seed": seed, "percent": 1})
        assert do(client, "run", sequence=QUICK)["state"] == "succeeded"
        places.append(position())
    press(operator, "Nudge")
    operator.get_by_label("Nudge by").fill("0.2")
    press(operator, "Move input_fold_tip by 0.2")
    card(operator).to_contain_text("Stale")
    until(lambda: position() == pytest.approx(places[1] + 0.2, abs=0.005))
    press(operator, "Set points")
    for name in ("Roll back input_fold", "Apply the set point of input_fold"):
        press(operator, name)
        button(operator, f"Confirm: {name}").press("Enter")
        expect(operator.locator(".point.withdrawn").first).to_be_visible()
    until(lambda: position() == pytest.approx(places[0], abs=0.005))
    press(operator, "Start tracking")
    expect(operator.locator(".notice")).to_contain_text("Refused: mode H has no drift models")


def test_the_page_evaluates_every_term_of_a_drift_model_as_the_daemon_does(operator):
    model = {"terms": list(TERMS), "coefficients": {"x": list(range(1, len(TERMS) + 1))}}
    values = [term(np.float64(3.5), np.float64(40)) for term in TERMS.values()]
    predicted = operator.evaluate(
        """async (model) => (await import("/static/setpoints/model.js"))
            .predict(model, "x", {temperature_c: 3.5, zenith_angle_deg: 40})""",
        model,
    )
    assert predicted == pytest.approx(np.dot(values, model["coefficients"]["x"]))


def test_the_keyboard_works_a_control_and_keeps_its_place(operator):
    button(operator, f"Align {QUICK}").focus()
    operator.keyboard.press("Tab")
    operator.keyboard.press("Enter")
    expect(operator.locator(".events li").first).to_contain_text(f"measure {QUICK} succeeded")
    expect(button(operator, f"Measure {QUICK}")).to_be_focused()


def test_abort_is_in_view_on_every_tab_at_every_size(operator):
    for tab in ("History", "Set points", "Camera", "Commission", "Live"):
        press(operator, tab)
        expect(button(operator, tab)).to_have_attribute("aria-pressed", "true")
        for width, height in ((1920, 1080), (800, 600), (1280, 720)):
            operator.set_viewport_size({"width": width, "height": height})
            expect(button(operator, "ABORT")).to_be_in_viewport(ratio=1)
            expect(button(operator, "Align all")).to_be_in_viewport(ratio=1)


def test_a_rotation_and_an_offset_of_one_number_are_shown(page, unstarted, monkeypatch):
    stand_ins.install(monkeypatch)
    unstarted.config = stand_ins.configured(unstarted.config, **stand_ins.TURNED)
    unstarted.start().align()
    with console("--endpoint", unstarted.endpoint) as running:
        page.goto(running.operator_url)
        card(page, "stop").to_contain_text(re.compile(r"rotation −?0\.0\d+ ± \S+°, tol\. 0\.2°"))
        card(page, "focus").not_to_contain_text("rotation")
        page.locator("[data-alignment=focus] .name").click()
        expect(page.locator("p.about").first).to_contain_text(re.compile(r"· −?0\.0\d+ waves"))


def test_a_dozen_sequences_of_any_name_and_a_contrast_fit_a_small_window(page, unstarted):
    sequences = unstarted.config["alignment"]["sequences"]
    copy = sequences["apodizer"] | {"recipe": "apodizer"}
    names = [f"second_stage_mask-{number}" for number in range(7)]
    unstarted.start(alignment={"sequences": dict.fromkeys(names, copy)})
    with console("--endpoint", unstarted.endpoint) as served:
        page.set_viewport_size({"width": 1024, "height": 768})
        page.goto(served.operator_url)
        expect(page.locator(".card")).to_have_count(12)
        press(page, f"Align {names[-1]}")
        card(page, names[-1]).to_contain_text("Aligned")
        page.evaluate(SHOW_A_CONTRAST)
        curves = page.locator(".curves")
        expect(curves).to_contain_text("Mean after 1.0e−5 ± 1e−6, with apodizer wheel CLEAR")
        curves.scroll_into_view_if_needed()
        before, after = (curves.locator(f".series-{it} .point").first for it in (0, 1))
        assert before.bounding_box()["y"] < after.bounding_box()["y"]
        expect(button(page, "ABORT")).to_be_in_viewport(ratio=1)
        assert page.evaluate(NO_CARD_OVERFLOWS)


def test_escape_in_a_text_box_leaves_tracking_on(page, learned, unstarted):
    quick = unstarted.start_from(learned)
    quick.ask("track", on=True)
    with console("--endpoint", quick.endpoint) as served:
        page.goto(served.operator_url)
        expect(button(page, "Stop tracking")).to_be_visible()
        page.get_by_label("Your name").press("Escape")
        held = quick.hold("ao_wfs", "expose")
        run_id = quick.send("run", sequence=QUICK)
        verdict(page).to_have_text("Aligning")
        page.get_by_label("Your name").press("Escape")
        expect(page.locator(".notice")).to_contain_text("took the abort")
        held.wake()
        assert (quick.client.wait(run_id)["state"], quick.status()["tracking"]) == ("aborted", "H")
        card(page).to_contain_text("Aborted. Its moves were undone.")
        page.keyboard.press("Escape")
        until(lambda: quick.status()["tracking"] is None)


def test_escape_in_the_exposure_box_stops_the_poking_and_sends_nothing(page, quick):
    with console("--endpoint", quick.endpoint) as served:
        page.goto(served.operator_url)
        for name in ("Camera", "Poked − flat", "Start the live view"):
            press(page, name)
        verdict(page).to_have_text("DM not flat")
        box = page.get_by_label("Exposure in seconds")
        sent = box.input_value()
        box.press_sequentially("7")
        box.press("Escape")
        expect(button(page, "Start the live view")).to_be_visible()
        expect(box).to_have_value(sent)
        assert quick.status()["live_view"] is None


def test_a_poor_fit_is_flagged_and_is_mended_by_fitting_from_a_date(page, learned, unstarted):
    quick = unstarted.start_from(learned)
    quick.simulate(misalign={"seed": 9, "percent": 2})
    time.sleep(1)
    since = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S")
    assert QUICK in quick.learn_drift()["poor"]
    with console("--endpoint", quick.endpoint) as served:
        page.goto(served.operator_url)
        press(page, "Set points")
        expect(page.locator(".drift .trouble")).to_contain_text("Poor fit")
        page.get_by_label("Fit from (UTC)").fill(since.removesuffix(":00"))
        press(page, "Fit drift")
        expect(page.locator(".drift .trouble")).to_have_count(0)


def test_choosing_a_position_moves_nothing_until_it_is_set(operator, client):
    before = client.request("history", {"limit": 1})
    operator.get_by_label("filter_wheel", exact=True).select_option("J")
    expect(operator.locator(".bench .pending")).to_contain_text("H →")
    assert client.request("history", {"limit": 1}) == before
