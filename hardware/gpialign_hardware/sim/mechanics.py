"""How flawed mechanisms differ from what their readbacks say. Offsets are in % of the pupil."""

import cmath
from functools import lru_cache

from gpialign_hardware.sim.chance import stream, vector
from gpialign_hardware.sim.flaws import Flaws
from gpialign_hardware.sim.specs import Parts
from gpialign_hardware.sim.state import State

_BACKLASH_PERCENT = 0.6
_STEP_EXCESS = 0.12
_SEATING_RMS_PERCENT = 0.3
_CREEP_PERCENT_PER_MOVE = 0.001
_CREEP_RADIUS_PERCENT = 1.0


class Screws:
    """What lies between each motor and its optic."""

    def __init__(self, seed: int, parts: Parts, flaws: Flaws) -> None:
        rng = stream(seed, "backlash")
        self.backlash = {
            axis: max(
                rng.uniform(0.4, 1) * spec.most_backlash,
                flaws.size("backlash", axis) * _BACKLASH_PERCENT * spec.per_percent,
            )
            for axis, spec in parts.axes.items()
        }
        self._excess = {
            axis: flaws.size("uneven_steps", axis) * _STEP_EXCESS for axis in parts.axes
        }
        ways = flaws.stream("uneven_steps")
        self._long_way = {axis: float(ways.choice([-1, 1])) for axis in parts.axes}

    def step_gain(self, axis: str, by: float) -> float:
        return 1 + self._excess[axis] * (by * self._long_way[axis] > 0)


class Mounts:
    """How masks move unbidden. It follows from the state's counts, so a run can be repeated."""

    def __init__(self, flaws: Flaws) -> None:
        self._flaws = flaws
        self._seat = lru_cache(maxsize=8)(self._draw_seat)
        self._circle = lru_cache(maxsize=8)(self._draw_circle)

    def seat(self, state: State, wheel: str) -> complex:
        return self._seat(wheel, state.arrivals.get(wheel, 0))

    def creep(self, state: State, name: str) -> complex:
        """Round a wide circle: steady within a run, and bounded over a night."""
        radius, rad_per_move = self._circle(name)
        return radius * (cmath.rect(1, rad_per_move * state.moves) - 1)

    def _draw_seat(self, wheel: str, arrival: int) -> complex:
        rms = self._flaws.size("wheel_seating", wheel) * _SEATING_RMS_PERCENT
        if not (rms and arrival):
            return 0j
        return complex(*self._flaws.stream("wheel_seating", f"{wheel} {arrival}").normal(0, rms, 2))

    def _draw_circle(self, name: str) -> tuple[complex, float]:
        radius = _CREEP_RADIUS_PERCENT
        speed = self._flaws.size("drift", name) * _CREEP_PERCENT_PER_MOVE
        return vector(self._flaws.stream("drift", name), radius, radius), speed / radius
