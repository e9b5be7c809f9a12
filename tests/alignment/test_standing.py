"""The rule for "aligned": any one doubt is enough, and tracking excuses only its own."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpialignd.alignment.results import Conditions
from gpialignd.alignment.settings import EnvironmentSettings
from gpialignd.alignment.validity.evidence import FailedRun, Knocks, Latest
from gpialignd.alignment.validity.standing import doubt_as_measured, standing
from gpialignd.records import Failure
from tests.alignment.scenes import (
    MILD,
    SEEN,
    after_hours,
    unchanged,
    with_axis,
    with_settings,
    without_an_encoder,
)

GOOD, BAD = Latest(observation=SEEN), Latest(observation=SEEN.changed(offset=(0.3, 0)))
TRACKABLE = {
    "moved": (lambda now: with_axis(now, 0.1), "has moved"),
    "moving": (lambda now: with_axis(now, route=(0, 0.1)), "has moved"),
    "cooled": (lambda now: replace(now, conditions=MILD.changed(temperature_c=3)), "5.0 °C"),
}
OTHERS = {
    "sequence gone": (lambda now: with_settings(now, sequences={}), "no longer has"),
    "mode gone": (lambda now: with_settings(now, modes={}), "no longer has"),
    "slip": (lambda now: with_axis(now, mishaps=1, last_mishap="slipped"), "apodizer_x slipped"),
    "response": (lambda now: with_axis(now, response_changes=1), "no longer moves"),
    "binning": (lambda now: replace(now, frame_sizes={"pupil_viewer": (8, 8)}), "16x16 to 8x8"),
    "knock": (lambda now: replace(now, knocks=Knocks(count=1, last="a knock")), "a knock"),
    "mode": (lambda now: replace(now, mode="J"), "mode H"),
    "mask": (lambda now: replace(now, selectors={"apodizer_wheel": "CLEAR"}), "CLEAR"),
    "no mask": (lambda now: replace(now, selectors={"apodizer_wheel": None}), "between"),
    "fault": (lambda now: replace(now, is_watched=False), "fault"),
    "gauge": (lambda now: replace(now, conditions=MILD.changed(temperature_c=None)), "not known"),
    "clock": (lambda now: replace(now, time=after_hours(-1)), "future"),
    "age": (lambda now: replace(now, time=after_hours(25)), "24 h"),
}
CHANGES = TRACKABLE | OTHERS


def test_a_fresh_result_on_an_unchanged_bench_speaks_for_itself():
    failure = FailedRun(run_id="run", time="", error=Failure(code="failed", message="no light"))
    states = [
        standing(latest, unchanged()).state
        for latest in (GOOD, BAD, Latest(), GOOD.changed(failure=failure))
    ]
    assert states == ["aligned", "misaligned", "unknown", "failed"]


@pytest.mark.parametrize("name", CHANGES)
def test_each_change_alone_makes_a_result_stale_and_is_named(name):
    change, words = CHANGES[name]
    verdict = standing(GOOD, change(unchanged()))
    assert (verdict.state, verdict.tracked) == ("stale", False)
    assert words in verdict.why
    assert standing(GOOD, change(unchanged()), is_followed=True).tracked == (name in TRACKABLE)


@given(st.lists(st.sampled_from(list(TRACKABLE))), st.sampled_from(list(OTHERS)), st.booleans())
def test_what_tracking_explains_never_hides_another_doubt(trackable, other, is_followed):
    now = unchanged()
    for name in (*trackable, other):
        now = CHANGES[name][0](now)
    verdict = standing(GOOD, now, is_followed)
    assert (verdict.state, verdict.tracked) == ("stale", False)


def test_a_bad_result_is_stale_once_the_corrector_moves_but_never_tracked():
    verdict = standing(BAD, with_axis(unchanged(), 0.1), is_followed=True)
    assert (verdict.state, verdict.tracked) == ("stale", False)
    assert "has moved" in verdict.why


def test_a_bench_without_gauges_can_be_aligned():
    now = with_settings(unchanged(), environment=EnvironmentSettings())
    assert standing(GOOD, replace(now, conditions=Conditions())).state == "aligned"


@pytest.mark.parametrize(
    ("has_encoder", "was_loose", "moves", "state"),
    [
        (False, False, 0, "aligned"),
        (False, False, 2, "stale"),
        (True, False, 2, "aligned"),
        (True, True, 2, "stale"),
    ],
)
def test_back_at_its_readback_it_is_aligned_only_if_that_fixes_the_optic(
    has_encoder, was_loose, moves, state
):
    now = with_axis(unchanged(), moves=moves, ended_upward=True)
    seen = SEEN.changed(axes={"apodizer_x": 0.0}, loose=("apodizer_x",) if was_loose else ())
    now = now if has_encoder else without_an_encoder(now)
    assert standing(Latest(observation=seen), now).state == state


def test_a_bad_result_is_not_blamed_on_weather_that_has_not_changed():
    assert doubt_as_measured(BAD.observation, unchanged()) is None
