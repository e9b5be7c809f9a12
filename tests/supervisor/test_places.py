"""A corrector is always where it was found, where it was aligned, or listed as out of place."""

import pytest

from benchmarks.rig import Rig
from gpialignd.alignment.control.stored_responses import store_rows, stored_response
from gpialignd.archive.set_points import SetPoints
from gpialignd.config.schema import Config
from gpialignd.errors import DeviceFault
from tests.quick_daemon import merged


def test_a_kill_just_before_the_set_point_is_stored_leaves_the_corrector_listed(quick, monkeypatch):
    found, put = quick.simulate()["axes"], SetPoints.put

    def put_after_a_kill(set_points, point):
        quick.kill()
        put(set_points, point)

    monkeypatch.setattr(SetPoints, "put", put_after_a_kill)
    quick.align("apodizer")
    quick.restart()
    assert quick.ask("set_points")["set_points"] == []
    homes = {each["device"]: each["belongs_at"] for each in quick.ask("snapshot")["out_of_place"]}
    for axis in ("apodizer_x", "apodizer_y"):
        assert homes[axis] == pytest.approx(found[axis], abs=0.001)


def test_a_corrector_that_sticks_on_its_way_back_from_a_verdict_is_listed(unstarted):
    changes = {"alignment": {"all": ["telescope-pupil", "apodizer", "lyot"]}}
    config = Config.model_validate(merged(unstarted.config, changes))
    with Rig(config, seed=7, misalignment_percent=3) as rig:
        rig.align("all")
        found = rig.control(misalign={"seed": 1, "percent": 3})["axes"]
        # With this response the stop is aligned, and only later is its hold found to be lost.
        rows = stored_response(rig.bench, "H", "lyot").matrix[2:] * [1, 1, -1, -1]
        store_rows(rig.bench, "H", "lyot", "ifs-pointing", rows)

        def stick_on_the_way_back(message):
            if message.startswith("lyot: putting"):
                rig.control(fault={"part": "ifs_m2_tip", "kind": "stuck"})

        rig.progress = stick_on_the_way_back
        with pytest.raises(DeviceFault, match=r"must leave alone.*could not be put back"):
            rig.align("all")
        homes = {each.device: each.belongs_at for each in rig.bench.memory.out_of_place()}
        assert homes == {"ifs_m2_tip": pytest.approx(found["ifs_m2_tip"], abs=0.002)}
