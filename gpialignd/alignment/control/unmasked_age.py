"""When the unmasked frames no longer match the light, and must be taken again."""

import math

from gpialignd.alignment.acquisition.imager import Imager
from gpialignd.alignment.recipes.base import Reading

_NOTICED_SHIFT, _SPOILT_OF_TOLERANCE = 0.05, 1 / 6
"""Tuned on the simulated GPI: a shift in percent of the pupil, and the sigma that it may cause."""


class UnmaskedAge:
    """Follows how far the beam has moved since, and what that does to one measurement's sigma."""

    def __init__(self, imager: Imager, tolerance: float) -> None:
        self._imager, self._tolerance = imager, tolerance
        self._usual_sigma, self._most_shift = 0.0, math.inf

    @property
    def is_known_to_be_old(self) -> bool:
        """Whether any measurement that shares them has seen the beam move too far for this one."""
        unmasked = self._imager.unmasked
        return unmasked is not None and unmasked.beam_shift > self._most_shift

    def note(self, reading: Reading) -> None:
        """Tell the measurements that share the frames how far the beam has moved."""
        self._most_shift = reading.most_beam_shift
        if unmasked := self._imager.unmasked:
            unmasked.beam_shift = reading.beam_shift

    def has_spoilt(self, reading: Reading, is_shaking: bool) -> bool:
        """Whether sigma has grown as the beam moved. Fine structure soon stops dividing out."""
        if reading.beam_shift <= _NOTICED_SHIFT:
            self._usual_sigma = reading.sigma
            return False
        most_sigma = max(2 * self._usual_sigma, _SPOILT_OF_TOLERANCE * self._tolerance)
        return not is_shaking and reading.sigma > most_sigma
