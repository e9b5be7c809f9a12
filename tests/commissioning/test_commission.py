"""From a bare file to an aligned bench."""

import json
import math

import pytest

from benchmarks.bare_rig import BareRig, bare_gpi
from gpialignd.cli.local_daemon import LocalDaemon, simulated_lab_config
from gpialignd.cli.main import main
from gpialignd.config.loading import load_config
from gpialignd.errors import GpialignError
from tests.support import do, refusal, simulate, true_residual, until

BEAM = "telescope-pupil"


def lab_with_only_its_stop(**dm):
    document = simulated_lab_config()
    alignment = document["alignment"]
    alignment["sequences"] = {"stop": alignment["sequences"]["stop"]}
    del alignment["sequences"]["stop"]["rotation_tolerance_deg"]
    alignment |= {"all": ["stop"], "correctors": {"stop_stage": {"axes": ["stop_x", "stop_y"]}}}
    document["devices"]["dm"] |= dm
    return document


def test_a_daemon_commissions_itself_and_remembers(tmp_path, capsys):
    document = bare_gpi(BEAM, keep=["pupil_center"])
    document["backends"]["sim"] = {"time_scale": 0, "memory_file": str(tmp_path / "bench")}
    with LocalDaemon(tmp_path, document) as daemon, daemon.client("tester") as client:

        def gpialign(*words):
            status = main(["--endpoint", daemon.endpoint, *map(str, words)])
            return status, "".join(capsys.readouterr())

        def bench():
            return [simulate(client)[key] for key in ("axes", "selectors", "dm_peak_um")]

        found = bench()
        assert refusal(client, "run", sequence="all").code == "not_commissioned"
        assert "run commission" in client.request("health")["reasons"][0]
        status, text = gpialign("commission", "--write", daemon.config_file)
        assert (status, "own configuration" in text, client.status()["run"]) == (2, True, None)

        aborted = client.request("commission")["run_id"]
        behind = client.run("all")
        until(lambda: "axes" in (client.status()["run"]["progress"] or ""), patience_s=300)
        client.abort(aborted)
        assert client.wait(behind)["error"]["code"] == "not_commissioned"
        assert bench() == found

        status, text = gpialign("commission", "--write", tmp_path / "found.yaml")
        assert (status, "stage 4 of 7, axes" in text, bench()) == (0, True, found)
        run = client.request("history")["runs"][0]
        dm = run["findings"]["devices"]["mems"]
        assert dm["pupil_diameter_actuators"] == pytest.approx(43.2, abs=0.05)
        assert {(53, 41), (24, 49), (27, 27)} <= set(map(tuple, dm["bad_actuators"]))
        assert load_config(tmp_path / "found.yaml").dm.diameter == dm["pupil_diameter_actuators"]
        assert gpialign("report", run["run_id"], "-o", tmp_path / "report.html")[0] == 0
        seen = [each for each in run["finding_details"] if each["value"] is not None]
        assert (tmp_path / "report.html").read_text().count("<img") == len(seen) > 7
        assert all(each["sigma"] > 0 for each in seen)

        daemon.kill()
        daemon.start()
        aligned = do(client, "run", sequence="all")
        assert aligned["state"] == "succeeded"
        assert true_residual(client, BEAM) < 0.06
        steps = client.request("get_run", {"run_id": aligned["run_id"]})["steps"]
        assert "calibration" not in {step["purpose"] for step in steps}
        assert client.request("health") == {"level": "good", "reasons": []}
        assert "assumed" not in json.dumps(client.status()["assumed"])


def test_a_steered_beam_gives_no_centre_so_one_is_asked_for_before_an_axis_moves():
    with BareRig(bare_gpi(BEAM)) as rig:
        with pytest.raises(GpialignError, match=r"mems\.pupil_center .* is a choice") as caught:
            rig.commission()
        assert caught.value.code == "cannot_see"
        assert "move" not in {step.kind for step in rig.steps}
        assert rig.instrument.dm.settings.bad_actuators == ()


def test_the_edge_of_a_hole_that_a_corrector_moves_is_not_taken_for_the_beams():
    """On GPI the pupil viewer sees the beam only through the Lyot wheel's open hole."""
    document = bare_gpi("lyot")
    lyot = document["alignment"]["sequences"]["lyot"]
    del lyot["hold"], document["alignment"]["measurements"]
    document["alignment"]["correctors"]["ifs_pair"]["axes"] = ["ifs_m1_tip", "ifs_m1_tilt"]
    with BareRig(document) as rig, pytest.raises(GpialignError, match="moves with a corrector"):
        rig.commission()


def test_the_lab_finds_its_centre_and_warns_of_a_typed_one_that_is_half_an_actuator_out():
    document = lab_with_only_its_stop(pupil_center=[17.3, 16.3])
    with BareRig(document, bench="lab", seed=3) as rig:
        center = rig.commission()["devices"]["dm"]["pupil_center"]
        assert math.dist(center, (16.8, 16.3)) < 0.02
        assert rig.instrument.dm.settings.center == (17.3, 16.3)
        (warning,) = rig.in_force.warnings
        assert f"typed as [17.3, 16.3], but commissioning found {center}" in warning


def test_a_science_camera_alone_commissions_a_focus_from_far_out_and_puts_it_back():
    document = simulated_lab_config()
    alignment = document["alignment"]
    alignment |= {"all": None, "sequences": {"focus": alignment["sequences"]["focus"]}}
    with BareRig(document, bench="lab", seed=3, misalignment_percent=8, flaws=["backlash"]) as rig:
        assert rig.true_residual("focus") > 0.15
        found, bench = rig.commission(), rig._simulator.bench
        assert rig.control()["axes"]["focus_stage"] == 0
        assert found["devices"]["focus_stage"]["approach"] > bench._screws.backlash["focus_stage"]
        true_px = bench.true_pixels("science")["lod_px"]
        assert rig.findings["lambda_over_d.focus"].value == pytest.approx(true_px * 30 / 34, 0.02)
        rig.align("all", rig.mode)
        assert rig.true_residual("focus") < 0.005
