"""A wheel that has turned away and come back holds its mask a little elsewhere."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from gpialignd.alignment.recipes.base import COVERAGE_SIGMAS
from gpialignd.alignment.recipes.catalogue import recipe_of
from gpialignd.alignment.settings import AlignmentSettings, SequenceSettings
from gpialignd.alignment.validity.evidence import Observation
from gpialignd.alignment.validity.quantities import Quantity, quantities_of


@dataclass(frozen=True)
class Reseating:
    """What the return of some wheels does to one sequence's reading."""

    sequence: SequenceSettings
    wheels: Collection[str]

    def sigma(self, quantity: Quantity) -> float:
        """The old seat and the new one each scatter."""
        return math.sqrt(2) * math.hypot(*self._scatters(quantity).values())

    def spoils(self, quantity: Quantity, residual: float, sigma: float = 0.0) -> bool:
        spread = self.sigma(quantity)
        return (
            spread > 0
            and residual + COVERAGE_SIGMAS * math.hypot(sigma, spread) > quantity.tolerance
        )

    def loosest(self, quantity: Quantity) -> tuple[str, float]:
        return max(self._scatters(quantity).items(), key=lambda each: each[1])

    def _scatters(self, quantity: Quantity) -> dict[str, float]:
        own = self.sequence
        known = own.rotation_repeatability_deg if quantity.part.start else own.repeatability
        return {wheel: scatter for wheel, scatter in known.items() if wheel in self.wheels}


def reseating(
    seen: Observation, seats: Mapping[str, int], settings: AlignmentSettings
) -> Reseating:
    """Since a reading. One that was stored without the counts may have been reseated."""
    moved = [wheel for wheel, moves in seats.items() if seen.seats.get(wheel) != moves]
    return Reseating(settings.sequences[seen.sequence], moved)


def unsure_since_reseated(
    seen: Observation, seats: Mapping[str, int], settings: AlignmentSettings, judged_as: str
) -> str | None:
    """Why a reading no longer shows that the tolerances of the sequence ``judged_as`` are met."""
    since = reseating(seen, seats, settings)
    for each in quantities_of(settings, judged_as):
        if since.spoils(each, each.residual(seen), each.sigma(seen)):
            wheel, scatter = since.loosest(each)
            return (
                f"{wheel} has turned since, and returns only to {scatter:g} {each.unit} rms, "
                f"which is too loose for a tolerance of {each.tolerance:g}"
            )
    return None


def wheels_of(settings: AlignmentSettings, sequence: str) -> list[str]:
    """The selectors whose seats could matter to a sequence: those that hold a mask for it."""
    own = settings.sequences[sequence]
    named = [
        *own.unmasked,
        *own.setup,
        *(it for mode in settings.modes.values() for it in mode.setup),
    ]
    lights = {*settings.lights(), *settings.park} - set(own.unmasked)
    if recipe_of(settings, sequence).sensor_kind == "wfs" and not own.unmasked:
        named = list(own.setup)  # It sees none of the coronagraph's masks.
    return [wheel for wheel in dict.fromkeys(named) if wheel not in lights]


def too_loose(
    settings: AlignmentSettings, sequence: str, wheels: Collection[str]
) -> Quantity | None:
    """The quantity, if any, that would no longer be sure once these wheels had turned."""
    turned = Reseating(settings.sequences[sequence], wheels)
    return next(
        (it for it in quantities_of(settings, sequence) if turned.spoils(it, it.goal)), None
    )


def loose_wheels(settings: AlignmentSettings) -> list[str]:
    warnings = []
    for name, own in settings.sequences.items():
        wheels = {*own.repeatability, *own.rotation_repeatability_deg}
        if each := too_loose(settings, name, wheels):
            wheel, scatter = Reseating(own, wheels).loosest(each)
            warnings.append(
                f"{wheel} returns only to {scatter:g} {each.unit} rms, which is too loose for "
                f"{each.prefix}{name} and its tolerance of {each.tolerance:g}"
            )
    return warnings


def assumptions(settings: AlignmentSettings) -> list[str]:
    unknown = dict.fromkeys(
        wheel
        for name, own in settings.sequences.items()
        for wheel in wheels_of(settings, name)
        if wheel not in own.repeatability
    )
    said = f"The seating of {', '.join(unknown)} is assumed to be exact until commissioning."
    return [said] if unknown else []
