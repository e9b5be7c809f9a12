"""Axes that only count their steps, which are longer one way, as Picomotors' are."""

import pytest
from pydantic import ValidationError

from gpialignd.devices.settings import AxisSettings

AXES = ("apodizer_x", "apodizer_y")
COUNTED = {name: {"approach": 0, "encoder": False} for name in AXES}


def make_uneven(bench, excess, long_way):
    screws = bench._screws
    screws.backlash.update(dict.fromkeys(AXES, 0))
    screws._excess.update(dict.fromkeys(AXES, excess))
    screws._long_way.update(zip(AXES, long_way, strict=True))


@pytest.mark.parametrize("long_way", [(1, 1), (1, -1), (-1, -1)])
@pytest.mark.parametrize("excess", [0.2, 0.8])
def test_the_loop_converges_and_takes_no_step_for_a_knock(make_rig, excess, long_way):
    rig = make_rig(devices=COUNTED)
    make_uneven(rig._simulator.bench, excess, long_way)
    rig.align("stop")
    assert rig.bench.memory.known.knocks.count == 0
    for seed in range(4):
        rig.control(misalign={"seed": seed, "percent": 2})
        rig.align("stop")
        assert rig.true_residual("apodizer") < 0.03
        assert rig.results["stop"].corrections <= 4


@pytest.fixture
def counted(unstarted):
    quick = unstarted.start(devices=COUNTED)
    quick.before("apodizer_x", "move", lambda bench: make_uneven(bench, 0.5, (1, 1)))
    quick.align()
    assert quick.state_of("apodizer") == "aligned"
    return quick


def test_back_at_its_count_it_is_not_aligned_until_it_is_measured(counted):
    for by in (0.1, -0.1):
        assert counted.do("move_axis", axis="apodizer_x", by=by)["state"] == "succeeded"
    assert counted.truth("apodizer") > 0.25
    assert counted.state_of("apodizer") == "stale"
    assert "apodizer_x has no encoder" in counted.row("apodizer")["why"]
    counted.align("apodizer")
    assert counted.state_of("apodizer") == counted.state_of("telescope-pupil") == "aligned"


def test_its_set_point_is_never_driven_to(counted):
    counted.do("move_axis", axis="apodizer_x", by=0.1)
    counted.calls.clear()
    assert counted.refusal("apply_set_points", corrector="apodizer_stage").code == "no_encoder"
    run = counted.do("apply_set_points")
    assert run["state"] == "succeeded"
    # The two pairs have never been aligned, so they have no set point.
    assert list(run["not_applied"]) == ["ao_pair", "ifs_pair", "apodizer_stage"]
    assert "encoder" in run["not_applied"]["apodizer_stage"]
    assert not [call for call in counted.calls if call[0] in AXES]


def test_it_gets_no_drift_model(counted):
    fitted = counted.learn_drift()
    assert [fit["sequence"] for fit in fitted["models"]] == ["telescope-pupil"]
    assert "no encoder" in fitted["refused"]["apodizer"]


def test_it_can_have_no_approach():
    axis = {"kind": "axis", "driver": "sim", "limits": [0, 9], "readback_tolerance": 0.1}
    with pytest.raises(ValidationError, match="leave it out"):
        AxisSettings(**axis, encoder=False, approach=1)
