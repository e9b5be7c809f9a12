"""A bench that was aligned a moment ago, as plain values, for tests of the pure rules."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import cache

from gpialignd.alignment.results import Conditions
from gpialignd.alignment.validity.dependencies import Configurations
from gpialignd.alignment.validity.evidence import AxisNow, BenchNow, Evidence, Knocks, Observation
from gpialignd.config.loading import load_config
from gpialignd.devices.axis_history import AxisHistory
from gpialignd.protocol.clock import Moment

MILD = Conditions(temperature_c=5, zenith_angle_deg=30)
AXES = {"apodizer_x": 0.0, "apodizer_y": 0.0}


def after_hours(hours):
    return Moment(utc=(datetime(2025, 1, 1, tzinfo=UTC) + timedelta(hours=hours)).isoformat())


SEEN = Observation(
    run_id="run",
    sequence="apodizer",
    mode="H",
    offset=(0.01, 0),
    sigma=0.001,
    axes=AXES,
    conditions=MILD,
    time=after_hours(0),
    knocks=0,
    evidence=Evidence(
        configuration="same",
        frame_sizes={"pupil_viewer": (16, 16)},
        mishaps=dict.fromkeys(AXES, 0),
        response_changes=dict.fromkeys(AXES, 0),
        masks={"apodizer_wheel": "APOD_H"},
    ),
)


@cache
def unchanged():
    config = load_config()
    return BenchNow(
        settings=config.alignment,
        configurations=Configurations("same", {"same": config.model_dump(mode="json")}),
        time=after_hours(0),
        mode="H",
        axes={name: AxisNow(at, 0.001, AxisHistory(position=at)) for name, at in AXES.items()},
        selectors={"apodizer_wheel": "APOD_H"},
        frame_sizes={"pupil_viewer": (16, 16)},
        conditions=MILD,
        knocks=Knocks(),
    )


def with_axis(now, position=0.0, **history):
    return replace(
        now, axes=now.axes | {"apodizer_x": AxisNow(position, 0.001, AxisHistory(**history))}
    )


def with_settings(now, **changes):
    return replace(now, settings=now.settings.model_copy(update=changes))


def without_an_encoder(now):
    counted = replace(now.axes["apodizer_x"], has_encoder=False)
    return replace(now, axes=now.axes | {"apodizer_x": counted})
