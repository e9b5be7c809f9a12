"""What the daemon remembers, and what it does with it."""

import json

import pytest
from astropy.io import fits

from benchmarks.night import learn_drift, worst_of_a_night
from tests.support import do, refusal, simulate, true_residual, until

pytestmark = pytest.mark.stand_in_optics

QUICK = "telescope-pupil"
SINGLE_FRAMES = {"sequences": {QUICK: {"frames": 1, "max_frames": 1}}}


@pytest.mark.stand_in_optics(False)
def test_a_run_is_archived_whole_and_replays_to_the_same_numbers(start_daemon):
    daemon, client = start_daemon({"alignment": {"sequences": {"star": {"goal": 0.04}}}})
    simulate(client, misalign={"seed": 8, "percent": 1})
    run_id = do(client, "run", sequence="star")["run_id"]
    run = client.request("get_run", {"run_id": run_id, "with_configuration": True})
    assert run["configuration"]["alignment"]["sequences"]["star"]["tolerance"] == 0.1
    assert (run["temperature_c"], run["zenith_angle_deg"]) == (10, 0)
    assert {step["kind"] for step in run["steps"]} == {"measure", "move"}
    with fits.open(daemon.state_dir / "frames" / run_id / "0001.fits") as hdus:
        assert hdus["UNPOKED"].shape == (5, 281, 281)
    replay = client.request("replay", {"run_id": run_id}, timeout_s=120)["steps"]
    assert len(replay) == sum(step["kind"] == "measure" for step in run["steps"])
    assert max(step["difference"] for step in replay) < 1e-6


def test_history_pages_from_the_newest(client):
    ids = [do(client, "flatten")["run_id"] for _ in range(5)][::-1]
    first = client.request("history", {"limit": 3})
    second = client.request("history", {"limit": 2, "before": first["next"]})
    assert [run["run_id"] for run in first["runs"] + second["runs"]] == ids


def test_set_points_and_responses_survive_a_restart_and_can_be_rolled_back(start_daemon):
    daemon, client = start_daemon({"alignment": SINGLE_FRAMES})
    assert refusal(client, "apply_set_points").code == "no_set_point"
    first = do(client, "run", sequence=QUICK)["alignments"][0]["axes"]
    assert refusal(client, "roll_back", corrector="input_fold").code == "no_set_point"
    do(client, "run", sequence=QUICK, measure_only=True)
    daemon.stop()
    daemon.start()
    simulate(client, temperature_c=6)
    run_id = do(client, "run", sequence=QUICK)["run_id"]
    steps = client.request("get_run", {"run_id": run_id})["steps"]
    assert "calibration" not in {step["purpose"] for step in steps}
    assert [point["temperature_c"] for point in client.request("set_points")["set_points"]] == [
        6,
        10,
    ]
    assert client.request("set_points", {"mode": "Y"})["set_points"] == []

    moves = simulate(client, temperature_c=10)["moves"]
    assert client.request("roll_back", {"corrector": "input_fold"})["current"]["axes"] == first
    assert simulate(client)["moves"] == moves
    assert true_residual(client, QUICK) > 0.1
    assert do(client, "apply_set_points")["state"] == "succeeded"
    assert true_residual(client, QUICK) < 0.03


def test_what_a_failed_run_had_aligned_keeps_its_set_point(start_daemon):
    _, client = start_daemon({"alignment": {"all": [QUICK, "apodizer"], **SINGLE_FRAMES}})
    simulate(client, fault={"part": "pupil_viewer", "kind": "dark"})
    assert do(client, "run", sequence="all")["state"] == "failed"
    assert [point["sequence"] for point in client.request("set_points")["set_points"]] == [QUICK]


def test_a_restart_stays_parked_and_doubts_what_other_settings_aligned(start_daemon):
    daemon, client = start_daemon({"alignment": SINGLE_FRAMES})
    do(client, "run", sequence=QUICK)
    do(client, "park")
    daemon.stop()
    config = json.loads(daemon.config_file.read_text())
    config["devices"] = {"mems": {"pupil_center": [34.5, 32.5]}}
    daemon.config_file.write_text(json.dumps(config))
    daemon.start()
    snapshot = client.request("snapshot")
    assert snapshot["state"] == "parked"
    assert "has changed since (devices.mems.pupil_center)" in snapshot["alignments"][0]["why"]


def test_tracking_holds_a_night_that_would_lose_the_alignment(start_daemon):
    alignment = {"all": [QUICK], **SINGLE_FRAMES}
    _, client = start_daemon({"alignment": alignment, "service": {"poll_interval_s": 0.02}})
    assert refusal(client, "fit_drift").code == "too_few_points"
    assert refusal(client, "track", on=True).code == "no_model"
    assert [fit["sequence"] for fit in learn_drift(client)["models"]] == [QUICK]
    assert worst_of_a_night(client, tracking=False)[QUICK] > 3
    assert worst_of_a_night(client, tracking=True)[QUICK] < 1
    assert refusal(client, "move_axis", axis="apodizer_x", by=0.01).code == "tracking"

    do(client, "select", selector="apodizer_wheel", position="APOD_K1")
    until(lambda: "and is now at APOD_K1" in " ".join(client.request("health")["reasons"]))
    do(client, "select", selector="apodizer_wheel", position="APOD_H")
    before = simulate(client, temperature_c=-20)["axes"]
    until(lambda: "far outside" in " ".join(client.request("health")["reasons"]))
    assert simulate(client)["axes"] == pytest.approx(before)
    client.abort()
    assert client.status()["tracking"] is None
