"""The live view, which uses the devices only while nothing else wants them."""

import time

import numpy as np
import pytest
from scipy.ndimage import median_filter

from gpialignd.devices.abort import Abort
from gpialignd.errors import Aborted
from gpialignd.protocol.wire import utc_now
from gpialignd.supervisor import live_view
from tests.support import do, simulate, until

VIEW = {"camera": "pupil_viewer", "exposure_s": 0.02}


def pokes(quick):
    return [call for call in quick.calls if call[1] == "write" and call[2].any()]


def contrast_of(difference):
    """Of what is a few pixels wide, and so not of the rows' bias or a cosmic ray."""
    return np.ptp(median_filter(difference - np.median(difference, axis=1, keepdims=True), 3))


def test_it_shows_the_frame_its_levels_and_the_effect_of_a_poke(start_daemon):
    _, client = start_daemon()
    light = {"pupil_viewer_fold": "in", "fpm_wheel": "SCIENCE", "source": "internal"}
    for selector, position in (light | {"shutter": "open"}).items():
        do(client, "select", selector=selector, position=position)
    runs = client.request("history", {"limit": 1})

    def next_frame(view, **args):
        client.request("live_view", VIEW | args)
        while True:
            data = (message := stream.receive(30)).data
            if (data["view"], data["exposure_s"]) == (view, (VIEW | args)["exposure_s"]):
                return data, np.frombuffer(message.pixels, "<f4").reshape(data["shape"])

    with client.subscribe("live") as stream:
        about, image = next_frame("image")
        assert about["peak"] == image.max()
        # Only hot pixels may saturate. They are 0.4 %, and flicker, so about a quarter do.
        assert about["saturated_share"] == pytest.approx(np.mean(image >= 4095))
        assert about["saturated_share"] < 0.002
        _, change = next_frame("poked", poked=True)
        noise = next_frame("image")[1] - image
        assert (
            3 * contrast_of(noise) < contrast_of(change) and abs(change.mean()) < image.mean() / 10
        )
        assert next_frame("image", exposure_s=2)[0]["saturated_share"] > 0.02
    client.request("live_view")
    until(lambda: simulate(client)["dm_peak_um"] == 0)
    assert client.request("history", {"limit": 1}) == runs, "it filled the archive"


def test_a_run_does_not_wait_for_its_frame(start_daemon):
    _, client = start_daemon(time_scale=1)
    client.request("live_view", {"camera": "howfs", "exposure_s": 10})
    time.sleep(0.2)
    assert client.wait(client.request("flatten")["run_id"], 8)["state"] == "succeeded"


def test_it_stops_unless_it_is_renewed(quick, monkeypatch):
    quick.ask("live_view", **VIEW, poked=True)
    until(lambda: len(pokes(quick)) > 1)
    assert quick.ask("renew_live_view") == {"on": True}
    monkeypatch.setattr(live_view, "UNWATCHED_S", 0)
    assert quick.ask("renew_live_view") == {"on": False}
    quick.polled()
    quick.calls.clear()
    time.sleep(0.3)
    assert not quick.calls and not quick.status()["dm"]["poked"]


@pytest.mark.parametrize("command", ["abort", "park"])
def test_a_renewal_cannot_undo_what_ended_it(quick, command):
    quick.ask("live_view", **VIEW, poked=True)
    until(lambda: pokes(quick))
    quick.do(command) if command == "park" else quick.ask(command)
    assert quick.ask("renew_live_view") == {"on": False}
    until(lambda: quick.simulate()["dm_peak_um"] == 0)
    assert quick.status()["live_view"] is None


def test_it_is_refused_while_parked_and_past_the_cameras_limit(unstarted):
    quick = unstarted.start(devices={"pupil_viewer": {"max_exposure_s": 1}})
    assert quick.refusal("live_view", **VIEW | {"exposure_s": 2}).code == "limit"
    quick.do("park")
    assert quick.refusal("live_view", **VIEW).code == "parked"


def test_it_leaves_an_engineers_poke_alone(quick):
    quick.do("poke", actuators=[[30, 30]], surface_um=0.1, duration_s=100)
    quick.calls.clear()
    with quick.client.subscribe("live") as stream:
        quick.ask("live_view", **VIEW, poked=True)
        assert [stream.receive(30).data["view"] for _ in range(2)] == ["image"] * 2
    assert not quick.calls


def test_a_camera_that_fails_ends_it_with_a_fault(quick):
    quick.simulate(fault={"part": "pupil_viewer", "kind": "disconnect"})
    quick.ask("live_view", **VIEW)
    until(lambda: quick.status()["state"] == "fault")
    assert quick.status()["live_view"] is None


def test_flatten_ends_a_view_that_pokes_and_health_warns_until_then(quick):
    quick.ask("live_view", **VIEW, poked=True)
    assert "live view is poking" in quick.warnings()
    quick.do("flatten")
    assert (quick.status()["live_view"], quick.warnings()) == (None, "")


def test_a_view_that_lapses_during_an_exposure_starts_no_poke(unpolled, monkeypatch):
    held = unpolled.hold("pupil_viewer", "expose")
    unpolled.ask("live_view", **VIEW, poked=True)
    held.reached()
    monkeypatch.setattr(live_view, "UNWATCHED_S", 0)
    held.wake()
    time.sleep(0.3)
    assert not pokes(unpolled)


@pytest.fixture
def view(unpolled):
    """The daemon's live view, switched on but left for the test to drive."""
    held = unpolled.hold("shutter", "selected")
    unpolled.send("select", selector="shutter", position="closed")
    held.reached()  # The supervisor's thread waits here.
    view = unpolled.daemon._supervisor.live_view
    view.start(live_view.View(**VIEW, poked=False), Abort())
    return view


def test_an_abort_ends_a_view_and_one_that_was_asked_for_before_it(view):
    view.start(view.view, abort := Abort())
    abort.request("stop")
    assert view.view is None
    view.show(Abort())
    with pytest.raises(Aborted):
        view.start(live_view.View(**VIEW, poked=False), abort)


@pytest.mark.parametrize("command", ["live_view", "abort"])
def test_an_abort_or_a_request_with_no_camera_stops_the_live_view_at_once(view, unpolled, command):
    exposing = view.prepare()
    unpolled.ask(command)
    assert (view.view, exposing.requested) == (None, True)


@pytest.mark.parametrize(("bytes_per_s", "interval_s"), [(20e6, 100), (1, 1024)])
def test_frames_are_paced_by_time_and_by_their_size(view, monkeypatch, bytes_per_s, interval_s):
    monkeypatch.setattr(live_view, "_LEAST_INTERVAL_S", 100)
    monkeypatch.setattr(live_view, "_MOST_BYTES_PER_S", bytes_per_s)
    monkeypatch.setattr(live_view, "UNWATCHED_S", 100)
    view.show(Abort())
    assert interval_s - 30 < view.wait_s <= interval_s


def test_its_frames_do_not_wait_for_a_poll_and_none_is_dated_in_the_future(unpolled):
    with unpolled.client.subscribe("live") as stream:
        unpolled.ask("live_view", **VIEW | {"exposure_s": 10})
        for _ in range(3):
            assert stream.receive(10).data["exposed_at"] <= utc_now()


def test_a_poke_that_the_dm_has_no_room_for_ends_it(unpolled):
    dm = unpolled.daemon._instrument.dm
    dm.flat_um = np.full(dm.settings.shape, dm.settings.max_surface_um)
    unpolled.ask("live_view", **VIEW, poked=True)
    until(lambda: unpolled.status()["live_view"] is None, live_view.UNWATCHED_S / 2)


def test_a_view_that_slips_in_behind_a_park_is_ended(unpolled):
    unpolled.do("park")
    supervisor = unpolled.daemon._supervisor
    supervisor.live_view.start(live_view.View(**VIEW, poked=False), Abort())
    supervisor._show_live_view()
    assert supervisor.live_view.view is None
