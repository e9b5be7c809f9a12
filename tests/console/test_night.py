"""A whole night from the page alone. The test itself plays only the weather and the mishaps.

With SCREENSHOTS set to a folder, each scene is saved there at three sizes.
"""

import os
import re
from pathlib import Path

import pytest
from astropy.io import fits
from playwright.sync_api import expect

from benchmarks.browser import console
from gpialignd.cli.local_daemon import SIMULATED_LAB, LocalDaemon
from gpialignd.config.document import read_document
from tests.console.controls import button, card, choose, confirm, press, verdict
from tests.quick_daemon import NIGHT
from tests.support import simulate, true_residual, until

SIZES = ((1920, 1080), (1024, 768), (1280, 720))
LONG_MS = 240_000
FITS_ITS_WINDOW = """[document.documentElement, document.querySelector("main")].every(
    (each) => each.scrollWidth <= each.clientWidth && each.scrollHeight <= each.clientHeight + 1)"""


@pytest.fixture
def daemon(tmp_path):
    """Two of the simulated GPI's sequences, with little typed that commissioning can find."""
    config = read_document(SIMULATED_LAB.with_name("simulated-gpi.yaml")).data
    alignment = config["alignment"]
    kept = ("sensor", "corrector", "setup", "unmasked", "tolerance")
    sequences = {
        name: {key: it for key, it in alignment["sequences"][name].items() if key in kept}
        for name in ("telescope-pupil", "apodizer")
    }
    correctors = {
        name: {"axes": alignment["correctors"][name]["axes"]}
        for name in ("input_fold", "apodizer_stage")
    }
    alignment |= {"sequences": sequences, "correctors": correctors, "measurements": {}, "all": None}
    config["service"] = {"poll_interval_s": 0.05}
    config["devices"]["pupil_viewer"]["timeout_s"] = 120
    memory = {"memory_file": str(tmp_path / "bench")}
    config["backends"]["sim"] |= {"time_scale": 0, "misalignment_percent": 1} | memory
    with LocalDaemon(tmp_path, config) as running:
        yield running


def look(page, scene):
    for width, height in SIZES:
        page.set_viewport_size({"width": width, "height": height})
        until(lambda: page.evaluate(FITS_ITS_WINDOW))
        if folder := os.environ.get("SCREENSHOTS"):
            page.wait_for_timeout(200)
            page.screenshot(path=Path(folder, f"{scene}-{width}.png"))


def run_to_its_end(page, name):
    ended = page.locator(".events li", has_text=re.compile("(succeeded|failed)"))
    last = ended.first.inner_text() if ended.count() else ""
    press(page, name)
    expect(ended.first).not_to_have_text(last, use_inner_text=True, timeout=LONG_MS)
    expect(button(page, "Reset").first).to_be_enabled()


def commission(page):
    verdict(page).to_have_text("Not commissioned")
    page.locator(".banner .primary").click()
    confirm(page, "Start commissioning")
    expect(page.locator(".progress")).to_contain_text(re.compile(r"Step \d of 7"))
    verdict(page).to_have_text("Not aligned", timeout=LONG_MS)
    expect(page.locator(".stages article.good")).to_have_count(7)
    for stage in page.locator(".stages article").all():
        expect(stage).to_contain_text("needs nothing" if "λ/D" in stage.inner_text() else "·")
    expect(page.locator(".evidence frame-view")).to_be_visible()
    look(page, "commissioned")
    page.locator(".stages .row", has_text="apodizer_x · approach").click()
    expect(page.locator(".evidence .point").first).to_be_visible()
    look(page, "backlash")


def watch_a_nudge(page, world):
    press(page, "Camera")
    light = {"pupil_viewer_fold": "in", "fpm_wheel": "SCIENCE", "source": "internal"}
    for selector, position in (light | {"shutter": "open"}).items():
        choose(page, selector, position)
    page.get_by_label("Camera", exact=True).and_(page.locator("select")).select_option(
        "pupil_viewer"
    )
    page.get_by_label("Exposure in seconds").fill("0.02")
    press(page, "Poked − flat")
    press(page, "Start the live view")
    expect(page.locator("frame-view")).to_have_count(2)
    expect(page.locator(".camera .about")).to_contain_text(re.compile(r"0\.02 s.*% saturated"))
    page.get_by_label("Nudge by").fill("0.1")
    press(page, "Move apodizer_x by 0.1")
    expect(page.locator("frame-view").last).to_contain_text("change since: Move apodizer_x by 0.1")
    look(page, "camera")
    press(page, "Live")
    until(lambda: world.status()["live_view"] is None)
    expect(page.locator(".events")).to_contain_text(re.compile(r"moved apodizer_x from \S+ to"))
    choose(page, "shutter", "closed")
    choose(page, "pupil_viewer_fold", "out")
    expect(page.locator(".banner .primary")).to_have_text("Restore mode H")
    run_to_its_end(page, "Restore mode H")


def change_mode(page, world):
    page.get_by_label("Mode", exact=True).select_option("K1")
    look(page, "choosing-a-mode")
    run_to_its_end(page, "Set mode K1")
    expect(page.locator(".reason")).to_contain_text(
        "Mode K1 had no usable set point for input fold"
    )
    look(page, "new-mode")
    assert simulate(world)["selectors"]["apodizer_wheel"] == "APOD_K1"


def align(page, world):
    run_to_its_end(page, "Align all")
    verdict(page).to_have_text("Aligned")
    assert true_residual(world, "apodizer") < 0.25


def survive_a_kill(page, world, daemon):
    simulate(world, fault={"part": "pupil_viewer", "kind": "hang", "after_calls": 2})
    press(page, "Align all")
    expect(page.locator(".progress")).to_contain_text(
        re.compile("Step 2 of 3: Apodizer · (about|tak)")
    )
    until(lambda: simulate(world)["selectors"]["pupil_viewer_fold"] == "in")
    look(page, "running")
    daemon.kill()
    verdict(page).to_have_text("No contact")
    expect(page.locator(".good")).to_have_count(0)
    expect(button(page, "Align all")).to_be_disabled()
    daemon.start()
    verdict(page).to_have_text("Interrupted")
    look(page, "interrupted")
    run_to_its_end(page, "Put back")
    assert simulate(world)["selectors"]["pupil_viewer_fold"] == "out"


def track(page, world):
    press(page, "Set points")
    page.get_by_label("Fit from (UTC)").fill(
        world.request("snapshot")["time"][:19].removesuffix(":00")
    )
    press(page, "Live")
    for celsius, degrees in NIGHT:
        simulate(world, temperature_c=celsius, zenith_angle_deg=degrees)
        run_to_its_end(page, "Align all")
    press(page, "Set points")
    press(page, "Fit drift")
    expect(page.locator(".drift .about")).to_contain_text("Cross-validated error")
    press(page, "Start tracking")
    simulate(world, temperature_c=6.3, zenith_angle_deg=38)
    verdict(page).to_have_text("Tracking")
    look(page, "tracking")
    press(page, "Live")
    expect(page.locator(".events")).to_contain_text("tracking moved apodizer_stage")


def keep_the_log(page):
    press(page, "History")
    page.get_by_label("Filter by outcome").select_option("interrupted")
    expect(page.locator(".runs li")).to_have_count(1)
    page.get_by_label("Filter by outcome").select_option("succeeded")
    page.get_by_label("Filter by sequence").select_option("all")
    expect(page.locator(".moved")).to_contain_text("apodizer x")
    expect(page.locator("frame-view").first).to_be_visible()
    look(page, "history")
    saved = []
    for link in ("Save report", "FITS"):
        with page.expect_download() as download:
            page.get_by_role("link", name=link).click()
        saved.append(download.value.path())
    assert "In tolerance" in saved[0].read_text()
    assert fits.getval(saved[1], "OBSMODE") == "K1"


def test_a_night_from_commissioning_to_parking(page, daemon):
    with console("--endpoint", daemon.endpoint) as served, daemon.client("the world") as world:
        page.goto(served.operator_url)
        expect(page.locator(".simulated")).to_be_visible()
        assert "token" not in page.url
        commission(page)
        press(page, "Live")
        align(page, world)
        look(page, "aligned")
        watch_a_nudge(page, world)
        change_mode(page, world)
        align(page, world)

        simulate(world, misalign={"seed": 4, "percent": 1.5})
        run_to_its_end(page, "Measure apodizer")
        card(page, "apodizer").to_contain_text("Misaligned")
        look(page, "knocked")
        survive_a_kill(page, world, daemon)
        align(page, world)

        track(page, world)
        confirm(page, "Park")
        verdict(page).to_have_text("Parked")
        keep_the_log(page)
        runs = world.request("history", {"limit": 1000})["runs"]
    assert {run["requester"] for run in runs} == {"console"}
