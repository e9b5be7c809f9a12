"""The measurement that a four-axis corrector must leave alone while it corrects another."""

import numpy as np

from gpialignd.alignment.probe import Probe
from gpialignd.alignment.recipe import CLEAR_SIGMAS, Vector
from gpialignd.errors import GpialignError


class Hold:
    def __init__(self, probe: Probe, sequence: str) -> None:
        self.probe = probe
        self.slip: Vector = np.zeros(2)
        """How far the corrections have moved it."""
        self._sequence = sequence
        self._held: Vector | None = None

    @property
    def needs_trimming(self) -> bool:
        return bool(np.linalg.norm(self.slip) > self.probe.settings.tolerance / 2)

    def take_hold(self) -> None:
        """Hold it where it is now, less any slip, unless it is held already."""
        if self._held is None:
            self._held = np.subtract(self.probe.measure("hold").offset, self.slip)

    def let_go(self) -> None:
        """What the bench drifts during a pause is not the corrector's doing."""
        self._held = None
        self.probe.forget_dark()

    def after_correction(self, was_large: bool) -> None:
        # A trim too small to matter is not worth a change of set-up.
        if was_large or self.needs_trimming:
            assert self._held is not None
            self.slip = np.subtract(self.probe.measure("hold").offset, self._held)
            self.check(tolerances=CLEAR_SIGMAS)
        else:
            self.slip = np.zeros(2)

    def check(self, tolerances: float = 1.0) -> None:
        if (size := np.linalg.norm(self.slip)) > tolerances * self.probe.settings.tolerance:
            raise GpialignError(
                f"aligning {self._sequence} moved {self.probe.name} by {size:.3g} "
                f"{self.probe.recipe.unit}, which it must leave alone",
                code="hold_lost",
            )
