"""What a step of tracking refuses to go by."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from gpialignd.alignment.drift import tracking
from gpialignd.alignment.validity.evidence import Knocks, Latest, SetPoint
from gpialignd.alignment.validity.response import Response
from gpialignd.errors import Refused
from tests.alignment.scenes import AXES, MILD, SEEN, unchanged, with_axis

ANCHOR = SetPoint(
    **{key: getattr(SEEN, key) for key in ("run_id", "sequence", "mode", "axes", "evidence")},
    **dict(MILD),
    time=SEEN.time.utc,
    corrector="apodizer_stage",
)
MODEL = SimpleNamespace(predict=lambda celsius, degrees: AXES | {"apodizer_x": celsius / 100})
RESPONSE = Response(10 * np.eye(2), np.eye(2))


@pytest.fixture
def plan():
    def plan(now=None, seen=SEEN, anchor=ANCHOR, response=RESPONSE, withdrawn=(), believed=None):
        now = now or unchanged()
        known = {"latest": Latest(observation=seen), "response": response, "now": now}
        believed = believed or now.conditions
        return tracking.plan_step("apodizer", MODEL, anchor, withdrawn, **known, believed=believed)

    return plan


@pytest.mark.parametrize(("celsius", "target"), [(5.1, None), (10, 0.05), (50, 0.2)])
def test_a_step_is_neither_tiny_nor_past_the_model_nor_past_the_cap(plan, celsius, target):
    step = plan(replace(unchanged(), conditions=MILD.changed(temperature_c=celsius)))
    assert step.target == (target and pytest.approx([target, 0]))
    assert step.keeps_up == (celsius != 50)


@pytest.mark.parametrize("quantity", ["temperature_c", "zenith_angle_deg"])
def test_nothing_moves_by_weather_that_is_not_known_or_not_believed(plan, quantity):
    unknown = MILD.changed(**{quantity: None})
    with pytest.raises(Refused, match="cannot be read"):
        plan(replace(unchanged(), conditions=unknown))
    with pytest.raises(Refused, match="has no temperature"):
        plan(anchor=ANCHOR.changed(**dict(unknown)))
    with pytest.raises(Refused, match="not believed"):
        plan(believed=unknown)


def test_nothing_moves_after_a_knock_or_with_other_masks_or_with_no_response(plan):
    with pytest.raises(Refused, match="a knock"):
        plan(replace(unchanged(), knocks=Knocks(count=1, last="a knock")))
    with pytest.raises(Refused, match="CLEAR"):
        plan(replace(unchanged(), selectors={"apodizer_wheel": "CLEAR"}))
    with pytest.raises(Refused, match="calibrate"):
        plan(response=None)


def test_a_good_alignment_far_from_the_set_point_is_undone_only_after_a_roll_back(plan):
    now, seen = with_axis(unchanged(), 0.1), SEEN.changed(axes=AXES | {"apodizer_x": 0.1})
    with pytest.raises(Refused, match="far from its set point"):
        plan(now, seen)
    assert plan(now, seen, withdrawn=["run"]).target == pytest.approx([0, 0])


@pytest.mark.parametrize(
    "seen",
    [
        None,
        SEEN.changed(mode="J"),
        SEEN.changed(evidence=SEEN.evidence.changed(configuration=None)),
    ],
    ids=["none", "other mode", "other configuration"],
)
def test_only_a_measurement_that_still_applies_shows_that_tracking_keeps_up(plan, seen):
    assert not plan(seen=seen).keeps_up
