"""Strategies for the steps of a history. Most rules pair a mishap with what might then go wrong."""

from typing import Any

from hypothesis import strategies as st

from benchmarks.histories.configuration import (
    AXES,
    CORRECTORS,
    GAUGES,
    POSITIONS,
    SENSOR_OF,
)
from benchmarks.histories.history import Step

Strategy = st.SearchStrategy[Any]

TRACK: Step = ["send", "track", {"on": True, "mode": "H"}]
_DAY_S = 86400.0


def _any_of(*choices: Any) -> Strategy:
    """One of these values or strategies. A choice that is given twice is twice as likely."""
    if not any(isinstance(each, st.SearchStrategy) for each in choices):
        return st.sampled_from(choices)
    strategies = [_drawn(each) for each in choices]
    return st.sampled_from(range(len(choices))).flatmap(strategies.__getitem__)


def _drawn(value: Any) -> Strategy:
    return value if isinstance(value, st.SearchStrategy) else st.just(value)


def _list(*items: Any) -> Strategy:
    return st.tuples(*map(_drawn, items)).map(list)


def _dict(**items: Any) -> Strategy:
    return _list(*items.values()).map(lambda values: dict(zip(items, values, strict=True)))


def _step(name: str, spread: Strategy, *more: Any) -> Strategy:
    return _list(spread, *more).map(lambda drawn: [name, *drawn[0], *drawn[1:]])


def _send(command: str, **args: Any) -> Strategy:
    return _list("send", command, _dict(**args))


# The apodizer is the cheapest to align, and mode H has the drift models.
_SEQUENCE = _any_of("apodizer", "apodizer", "apodizer", "star", "ao-wfs", "all")
_MODE = _any_of("H", "H", "H", "K")
_AXIS = _any_of(*CORRECTORS["stage"], *AXES)
_LASTS = _any_of(1, 2, 3)
_POSITIONS = [(name, position) for name, each in POSITIONS.items() for position in each]

_ALIGN = _list("run", _dict(sequence=_SEQUENCE, mode=_MODE))
_MEASURE = _list("run", _dict(sequence=_SEQUENCE, mode=_MODE, measure_only=True))
_CALIBRATE = _list("calibrate", _dict(sequence=_any_of("apodizer", "apodizer", "star"), mode=_MODE))
_SEQUENCES = _any_of(_ALIGN, _ALIGN, _ALIGN, _MEASURE, _CALIBRATE)
_MOVE = _list("move_axis", _dict(axis=_AXIS, by=_any_of(0.3, -0.3, 0.01, 100.0)))
_SELECT = _any_of(*(["select", {"selector": name, "position": at}] for name, at in _POSITIONS))
_POKE = _list("poke", _dict(actuators=[[4, 5]], surface_um=0.1, duration_s=_any_of(300.0, 0.005)))
_APPLY = _any_of(
    *(["apply_set_points", {"mode": mode}] for mode in "HHK"),
    *(["apply_set_points", {"mode": "H", "corrector": name}] for name in CORRECTORS),
)
_EXPOSE = _list("expose", _dict(camera=_any_of(*SENSOR_OF.values()), exposure_s=0.001))
_PLAIN = _any_of(*([name, {}] for name in ("park", "init", "reset", "flatten", "put_back")))
_WORK = _any_of(_SEQUENCES, _MOVE, _SELECT, _POKE, _APPLY, _EXPOSE, _PLAIN)

_PUSH = _list("push", _AXIS, _any_of(0.5, -0.4))
_LOSE_ZERO = _list("lose zero", _AXIS)
_TURN = _any_of(*(["turn", *each] for each in (*_POSITIONS, *((name, None) for name in POSITIONS))))
_DISTURBANCE = _any_of(_PUSH, _LOSE_ZERO, _TURN, ["knock"])
_DISTURB = _step("disturb", _DISTURBANCE)

_HOLD = _any_of("hang", "slow")
_CALL = _any_of(
    *({"call": "move", "skip": skip} for skip in (0, 1, 2, 4)),
    *({"call": "select", "skip": skip} for skip in (0, 1, 2, 4, 7)),
    *({"call": "expose", "skip": skip} for skip in (1, 2, 4, 7, 14)),
    *({"call": call, "skip": skip} for call in ("poke", "flatten") for skip in (0, 1)),
    *({"call": "read", "part": "shutter", "skip": skip} for skip in (1, 2, 3, 6)),
    *({"call": "read", "part": "stage_x", "skip": skip} for skip in (1, 3, 5)),
    *({"call": "read", "part": "temperature_c", "skip": skip} for skip in (1, 2)),
)
_EARLY_CALL = _any_of(
    *({"call": call, "skip": skip} for call in ("move", "select") for skip in (0, 0, 1)),
    *({"call": call, "skip": 0} for call in ("poke", "flatten")),
    *({"call": "read", "part": "shutter", "skip": skip} for skip in (0, 1, 2)),
)


def _trap(call: Strategy, effect: Any) -> Strategy:
    return _list(call, _dict(effect=effect, lasts=_LASTS)).map(lambda both: both[0] | both[1])


_HOLD_A_RUN = _step("send", _SEQUENCES, _trap(_CALL, _HOLD))
_PAUSE_A_RUN = _step("send_and_pause", _SEQUENCES, _any_of(0, 2, 4, 7), _LASTS)
_PART_WAY = _any_of(_HOLD_A_RUN, _HOLD_A_RUN, _PAUSE_A_RUN)
_WEATHER = _any_of(
    *(["temperature_c", by] for by in (4.0, -4.0, 2.0, 0.4)),
    *(["zenith_angle_deg", by] for by in (25.0, -4.0)),
)
_CHANGE_WEATHER = _step("change_weather", _WEATHER)
_EDIT = _any_of(
    *("stage_in_um", "stage_rewired", "spare_apodizer", "spare_fpm", "pupil_moved"),
    *("longer_queue", "short_deadlines"),
)
_ENDING = _any_of("kill", "kill", "stop", "stop and kill")
_RESTART = _list("restart", _ENDING, _any_of(None, None, _EDIT), _any_of(None, None, _DISTURBANCE))
_ABORT = _any_of(_send("abort"), _send("abort"), _list("abort_one", _any_of(0, 1)))
_SPOIL = _list("spoil_database", _any_of("locked", "failing"), _LASTS)
_CLIENT = _any_of("desk", "sequencer")
_READ = _list(
    "read",
    _any_of("status", "health", "history", "set_points", "drift_models", "get_run", "replay"),
)
_RECOVER = ["recover"]
_STOP_IT = _any_of(_ABORT, _ABORT, _send("park"), _send("reset"), _RESTART)
_USE_NUMBERS = _any_of(_step("send", _APPLY), TRACK, _step("send", _MEASURE), _step("send", _ALIGN))
_CONTROL = _any_of(
    _ABORT,
    _send("pause"),
    _send("resume"),
    _send("track", on=_any_of(True, False), mode=_MODE),
    _send("fit_drift", mode=_MODE),
    _send("roll_back", corrector=_any_of(*CORRECTORS), mode=_MODE),
    _list("retry", _any_of(0, 1, 2)),
    _READ,
)
_ANYTHING = _any_of(_step("send", _WORK), _CONTROL, _DISTURB, _CHANGE_WEATHER, _SPOIL)

RULES: dict[str, Strategy] = {
    "work": _list(_step("send", _WORK), _ANYTHING),
    "control": _list(_CONTROL, _CONTROL),
    "realign": _list(_RECOVER, _step("send", _ALIGN)),
    "recover": _list(_RECOVER, _any_of(_send("put_back"), _step("send", _APPLY), TRACK)),
    "park": _list(
        _step("send", st.just(["park", {}]), _any_of(None, _trap(_EARLY_CALL, "fail"))),
        _any_of(_send("reset"), _DISTURB, _RESTART, _ANYTHING),
        _RECOVER,
    ),
    "stop_part_way": _list(_PART_WAY, _STOP_IT),
    "restart_part_way": _list(_PART_WAY, _RESTART, _any_of(_send("put_back"), _ANYTHING)),
    "meddle_part_way": _list(_PART_WAY, _ANYTHING),
    "hang_a_command": _list(_step("send", _WORK, _trap(_EARLY_CALL, _HOLD)), _STOP_IT),
    "hang_a_poll": _list(
        _list("set_trap", _trap(_dict(call="read", skip=_any_of(*range(12))), "hang")), _ANYTHING
    ),
    "fail_a_call": _list(_step("send", _SEQUENCES, _trap(_CALL, "fail")), _RECOVER),
    "disturb": _list(_DISTURB, _USE_NUMBERS),
    "disturb_an_exposure": _list(
        _step(
            "send",
            _any_of(_ALIGN, _MEASURE),
            _dict(call="expose", skip=_any_of(1, 2, 4, 6), disturb=_DISTURBANCE),
        )
    ),
    "apply_set_points": _list(
        _send("track", on=False),
        _any_of(_step("send", _MOVE), _DISTURB, _list("restart", _ENDING, _EDIT)),
        _step("send", _APPLY),
    ),
    "knock": _list(["disturb", "knock"], _step("send", _any_of(_MEASURE, _ALIGN))),
    "slip": _list(
        _list("disturb", "slip", _AXIS, _any_of(1, 3)), _step("send", _any_of(_CALIBRATE, _ALIGN))
    ),
    "track_weather": _list(TRACK, _CHANGE_WEATHER),
    "stop_tracking": _list(
        _step("change_weather", _WEATHER, _trap(_dict(call="move", skip=_any_of(0, 1, 3)), _HOLD)),
        _any_of(TRACK, _send("track", on=False), _ANYTHING),
        _STOP_IT,
    ),
    "cut_a_tracking_step": _list(
        _RECOVER,
        TRACK,
        _step("change_weather", _WEATHER, _trap(_dict(call="move", skip=_any_of(0, 2)), _HOLD)),
        _any_of(_send("track", on=False), _STOP_IT),
    ),
    "falsify_gauge": _list(_list("falsify_gauge", _any_of(*GAUGES), _any_of(1, 2))),
    "change_windows": _list(["change_windows"], _send("run", sequence="ao-wfs", mode="H")),
    "edit": _list(_list("restart", _ENDING, _EDIT), _USE_NUMBERS),
    "kill_between_writes": _list(_step("send_and_kill", _WORK, _any_of(0, 1, 1, 2, 3, 5, 8))),
    "step_clock": _list(
        _list("step_clock", _any_of(-30 * _DAY_S, 2 * _DAY_S, 100.0, -100.0)),
        _any_of(_READ, _ANYTHING),
    ),
    "spoil_database": _list(
        _any_of(_PART_WAY, _ANYTHING), _SPOIL, _any_of(["wake"], ["resume"], _STOP_IT, _RESTART)
    ),
    "lease": _list(
        _list("send_as", _CLIENT, "take_control", {"duration_s": 600.0}),
        _any_of(_RESTART, _step("send_as", _CLIENT.map(lambda name: [name]), "flatten", {})),
        _any_of(_list("send_as", _CLIENT, "release_control", {}), _ANYTHING),
    ),
}
