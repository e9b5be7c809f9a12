"""One loop serves one, two or three quantities."""

import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpialignd.alignment.validity.quantities import Quantity, capped
from gpialignd.cli.main import main as gpialign
from gpialignd.report.page import render_report
from gpialignd.supervisor.drift_fitting import why_poor
from tests.alignment import stand_ins
from tests.alignment.stand_ins import DEG_PER_PERCENT, TURNED, read_mask
from tests.support import until


@pytest.fixture
def start(unstarted, monkeypatch):
    def start(recipe=None, **stop):
        stand_ins.install(monkeypatch, **recipe or {})
        unstarted.config = stand_ins.configured(unstarted.config, **stop)
        return unstarted.start()

    return start


def turn_deg(daemon):
    return DEG_PER_PERCENT * daemon.simulate()["misalignment"]["telescope-pupil"][0]


def failure(daemon):
    return daemon.do("run", sequence="stop")["error"]


def with_stop(**changes):
    return {"alignment": {"sequences": {"stop": changes}}}


def test_three_axes_correct_the_offset_and_the_rotation(start):
    daemon = start(**TURNED)
    assert abs(turn_deg(daemon)) > 0.5
    run = daemon.align("stop")
    assert (daemon.truth("apodizer") < 0.03, abs(turn_deg(daemon)) < 0.03) == (True, True)
    (result,), row = run["alignments"], daemon.row("stop")
    step = daemon.ask("get_run", run_id=run["run_id"])["steps"][-1]
    assert (len(result["offset"]), result["rotation_tolerance_deg"]) == (2, 0.2)
    assert result["rotation_deg"] == step["rotation_deg"] == row["rotation_deg"]
    assert result["rotation_sigma_deg"] == row["rotation_sigma_deg"] > 0
    assert daemon.state_of("stop") == "aligned"


def test_the_command_line_and_the_report_show_the_rotation(start, capsys):
    daemon = start(**TURNED)
    run_id = daemon.align()["run_id"]
    for words in (["status"], ["show", run_id], ["history", "--csv"]):
        assert gpialign(["--endpoint", daemon.endpoint, *words]) == 0
        assert re.search(
            r"  rotation +[+-]0\.0\d+ ± \S+ +0\.2 +deg|,rotation_deg,", capsys.readouterr().out
        )
    page = render_report("run", daemon.ask("get_run", run_id=run_id), {})
    assert page.count("<td>rotation") == 1


def test_one_axis_corrects_one_quantity_and_nothing_speaks_of_rotation(start):
    daemon = start()
    run = daemon.align("focus")
    assert abs(daemon.simulate()["misalignment"]["telescope-pupil"][1]) < 0.03
    assert len(run["alignments"][0]["offset"]) == 1
    assert "rotation" not in str((daemon.ask("get_run", run_id=run["run_id"]), daemon.row("focus")))
    assert daemon.ask("replay", run_id=run["run_id"])["steps"][-1]["difference"] == 0


def test_two_axes_only_check_the_rotation_and_say_that_it_is_out(start):
    daemon = start(rotation_tolerance_deg=0.2)
    (result,) = daemon.do("run", sequence="stop", measure_only=True)["alignments"]
    assert not result["within_tolerance"]
    error = failure(daemon)
    assert (error["code"], error["message"][:20]) == ("rotation_out", "the rotation of stop")


@pytest.mark.parametrize(("kind", "code"), [("reversed", "diverged"), ("slipping", "stuck_axis")])
def test_a_rotator_that_misbehaves_is_named(start, kind, code):
    daemon = start(**TURNED)
    daemon.align("stop")
    daemon.do("move_axis", axis="input_fold_tip", by=1)
    daemon.simulate(fault={"part": "input_fold_tip", "kind": kind})
    error = failure(daemon)
    assert (error["code"], "the rotation of" in error["message"]) == (code, True)


def test_a_rotation_tolerance_that_is_added_or_tightened_takes_back_a_result(start, monkeypatch):
    def unturned(*given):
        return replace(read_mask(*given), rotation_deg=None, rotation_sigma_deg=None)

    daemon = start({"analyse": unturned})
    daemon.align("stop")
    daemon.restart(**with_stop(rotation_tolerance_deg=90))
    assert daemon.state_of("stop") == "stale"
    assert failure(daemon)["code"] == "no_rotation"
    stand_ins.install(monkeypatch)
    daemon.align("stop")
    assert daemon.state_of("stop") == "aligned"
    daemon.restart(**with_stop(rotation_tolerance_deg=0.2))
    assert (daemon.state_of("stop"), "rotation" in daemon.row("stop")["why"]) == (
        "misaligned",
        True,
    )


def test_a_jump_of_the_rotation_alone_is_a_knock(start):
    by_deg = [0]

    def turned(*given):
        true = read_mask(*given)
        return replace(true, rotation_deg=true.rotation_deg + by_deg[0])

    daemon = start({"analyse": turned}, **TURNED)
    daemon.align("stop")
    daemon.align("focus")
    daemon.do("run", sequence="stop", measure_only=True)
    by_deg[0] = 1
    daemon.do("run", sequence="stop", measure_only=True)
    assert "the rotation of stop has jumped" in daemon.row("focus")["why"]


def test_tracking_follows_the_rotation_while_its_model_is_good_enough(start):
    daemon = start(**TURNED).restart(alignment={"all": ["stop"]})
    (fit,) = daemon.learn_drift()["models"]
    assert fit["rotation_tolerance_deg"] == 0.2
    daemon.simulate(temperature_c=0, zenith_angle_deg=5)
    assert abs(turn_deg(daemon)) > 2
    daemon.do("run", sequence="focus", measure_only=True)  # A run believes the weather at once.
    daemon.ask("track", on=True)
    until(lambda: abs(turn_deg(daemon)) < 0.4)
    daemon.restart(**with_stop(rotation_tolerance_deg=0.001))
    assert daemon.refusal("track", on=True).code == "poor_model"


@given(st.lists(st.floats(-100, 100), min_size=3, max_size=3))
def test_each_quantity_has_its_own_cap_and_keeps_its_direction(change):
    offset, turn = (
        Quantity("", "%", slice(0, 2), 1, 0.1, 2),
        Quantity("", "", slice(2, 3), 1, 0.1, 10),
    )
    step = capped(np.array(change), [offset, turn])
    for each in (offset, turn):
        assert each.size(step) == pytest.approx(min(each.size(np.array(change)), each.max_step))
    assert (step * change >= 0).all()


def test_a_wider_tolerance_of_the_rotation_does_not_excuse_a_poor_model(make_rig):
    model = SimpleNamespace(cross_validated_error=0.3)
    fit = SimpleNamespace(sequence="stop", unit="%", tolerance=0.25, model=model)
    fit.rotation_tolerance_deg = 0.02
    assert "too much for a tolerance of 0.25" in why_poor(fit, make_rig(**TURNED).bench.settings)
