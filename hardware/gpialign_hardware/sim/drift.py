"""How one alignment wanders with temperature, gravity and time."""

import math

import numpy as np

from gpialign_hardware.sim.chance import small_turn, vector
from gpialign_hardware.sim.state import START_TEMPERATURE_C, State

_NIGHT_C = 10.0
_NIGHT_ZENITH_RAD = math.radians(60)
_UNEXPLAINED_RMS = 0.15
_WAVES = 3


class Drift:
    """Sizes are drawn in tolerances, for a night of 10 °C and 0 to 60°."""

    def __init__(
        self, rng: np.random.Generator, flaws: np.random.Generator, tolerance: float
    ) -> None:
        """What no model has a term for comes from ``flaws``, which leaves ``rng`` to the rest."""
        self._tolerance = tolerance
        self._thermal = vector(rng, 3.6, 4.2)
        self._thermal_square = vector(rng, 0.05, 0.15)
        # Nearly across the thermal drift, so that neither warming nor cooling cancels it.
        across = 1j * self._thermal / abs(self._thermal) * small_turn(rng, 10)
        flexure = across * rng.uniform(2.0, 2.8) * float(rng.choice([-1, 1]))
        sag = vector(rng, 0.5, 1.0)
        self._per_sine = (flexure - sag) / math.sin(_NIGHT_ZENITH_RAD)
        self._per_versine = sag / (1 - math.cos(_NIGHT_ZENITH_RAD))
        amplitude = _UNEXPLAINED_RMS * math.sqrt(2 / _WAVES)
        self._waves = [
            (vector(rng, amplitude, amplitude), rng.uniform(2, 12), rng.uniform(0, math.tau))
            for _ in range(_WAVES)
        ]
        # Light mounts follow the air at once, and the heavy structure follows it late.
        self._heavy_share = flaws.uniform(0.5, 1.0)
        # While the two differ, the gradient bends the bench in a direction of its own.
        self._per_gradient = abs(self._thermal) * vector(flaws, 0.1, 0.3)
        self._play_share = flaws.uniform(0.4, 1.0)
        # Aluminium softens by 0.5 % in 10 °C, but the preload of a joint changes far more.
        self._softening = flaws.uniform(0.02, 0.05)
        # Cables and hoses pull in a way that does not follow gravity.
        self._cable_pull = abs(flexure) * vector(flaws, 0.02, 0.05)

    def at(self, state: State) -> complex:
        gradient = state.thermal_lag_c / _NIGHT_C
        warming = (state.temperature_c - START_TEMPERATURE_C) / _NIGHT_C
        warming += self._heavy_share * gradient
        zenith_rad = math.radians(state.zenith_angle_deg + self._play_share * state.flexure_lag_deg)
        flexure = self._per_sine * math.sin(zenith_rad)
        flexure += self._per_versine * (1 - math.cos(zenith_rad))
        unexplained = sum(
            swing * math.sin(math.tau * state.elapsed_h / period_h + phase)
            for swing, period_h, phase in self._waves
        )
        return self._tolerance * (
            self._thermal * warming
            + self._thermal_square * warming**2
            + self._per_gradient * gradient
            + flexure * (1 + self._softening * warming)
            + self._cable_pull * math.sin(math.tau * zenith_rad / _NIGHT_ZENITH_RAD)
            + unexplained
        )
