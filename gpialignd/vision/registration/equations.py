"""One step of least squares with a Gaussian prior on each parameter."""

import numpy as np

from gpialignd.vision.cleaning import Image

DAMPING = 1e-5
"""Outweighs the rounding of single precision where two rows are nearly alike."""


class Equations:
    def __init__(self, rows: Image, residuals: Image, precision: Image, parameters: Image) -> None:
        """``rows`` has one for each parameter. They and the residuals are over the noise."""
        self.rows, self._residuals, self._parameters = rows, residuals, parameters.copy()
        self._of_data = (rows @ rows.T).astype(float)
        self._of_data[np.diag_indices_from(self._of_data)] *= 1 + DAMPING
        self._pull = rows @ residuals
        self.solve(precision)
        self.unsettled = self.step

    def solve(self, precision: Image) -> None:
        self.precision, self.normal = precision, self._of_data + np.diag(precision)
        self.inverse = np.linalg.inv(self.normal)
        self.step = self.inverse @ (self._pull - precision * self._parameters)

    def residuals_after_step(self) -> Image:
        return np.asarray(self._residuals - self.step.astype(np.float32) @ self.rows)
