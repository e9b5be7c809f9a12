"""How the structure trails the air's temperature and the telescope's slews."""

import math

from gpialign_hardware.sim.state import State

THERMAL_TIME_H = 1.0
"""An aluminium plate 25 mm thick, in nearly still air on both sides, takes about this long."""
MOST_FLEXURE_LAG_DEG = 3.0
"""Bolted joints slip under load. This opens a loop of up to a tenth of a 60° slew's flexure."""
_SLIP_DEG = 10.0
"""After a reversal, the joints go most of the way over within this much slewing."""


def change_weather(
    state: State,
    temperature_c: float | None = None,
    zenith_angle_deg: float | None = None,
    elapsed_h: float | None = None,
) -> None:
    """Whatever is None stays as it is."""
    air_c = state.temperature_c if temperature_c is None else temperature_c
    if elapsed_h is not None:
        state.thermal_lag_c = _thermal_lag_c(
            state.thermal_lag_c, air_c - state.temperature_c, elapsed_h - state.elapsed_h
        )
        state.elapsed_h = elapsed_h
    elif temperature_c is not None:
        state.thermal_lag_c = 0.0  # With no time given, the bench has had as long as it needs.
    state.temperature_c = air_c
    if zenith_angle_deg is not None:
        slew_deg = zenith_angle_deg - state.zenith_angle_deg
        limit_deg = -math.copysign(MOST_FLEXURE_LAG_DEG, slew_deg)
        slipped = -math.expm1(-abs(slew_deg) / _SLIP_DEG)
        state.flexure_lag_deg += slipped * (limit_deg - state.flexure_lag_deg)
        state.zenith_angle_deg = zenith_angle_deg


def _thermal_lag_c(lag_c: float, warming_c: float, passed_h: float) -> float:
    """Exact for air that changes at a steady rate, so the size of the steps does not matter."""
    if passed_h < 0:
        return 0.0  # A clock that is set back begins another history, from a settled bench.
    times = passed_h / THERMAL_TIME_H
    unfollowed = -math.expm1(-times) / times if times else 1.0
    return lag_c * math.exp(-times) - warming_c * unfollowed
