"""Where a design lies in a frame, and how freely a fit may change that."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gpialignd.vision.mask.design import Design
from gpialignd.vision.mask.view import View
from gpialignd.vision.registration.fit import Freedom
from gpialignd.vision.registration.warp import Linear, Warp

_ANY_LIGHT = (0.5, 0.5, 0.1)
_LIGHT_LEFT_BY_UNMASKED = (0.003, 0.003)
_MOST_ELONGATION = 1.25


@dataclass(frozen=True)
class Placement:
    center: complex
    to_frame: Linear

    @classmethod
    def of(cls, warp: Warp, design: Design) -> Self:
        return cls(warp.pixel_of(design.center), warp.to_frame_at(warp.origin))

    def warp(self, design: Design) -> Warp:
        radius_px = design.radius * self.to_frame.mean_scale
        return Warp.placing(design.center, self.center, self.to_frame, radius_px)

    def is_plausible(self, scale: float) -> bool:
        least, most = self.to_frame.scales
        return scale / 2 < least and most < min(2 * scale, _MOST_ELONGATION * least)

    def nearest_to(self, expected: Linear, design: Design) -> "Placement":
        """Of the placements that look the same, the one that is turned least from ``expected``."""

        def distance(to_frame: Linear) -> tuple[bool, float]:
            turn = expected.inverse().after(to_frame)
            return turn.is_mirrored, abs(turn.rotation_deg)

        twins = [self.to_frame.after(each) for each in design.symmetries or [Linear(1)]]
        return Placement(self.center, min(twins, key=distance))


def freedom(view: View, design: Design) -> Freedom:
    """A round design starts unturned, and stays so."""
    any_way = 0.1 + 0.1j
    warp = np.array([any_way, 0.1 + 1e-6j if design.is_round else any_way, any_way])
    return Freedom(warp, _ANY_LIGHT if view.unmasked is None else _LIGHT_LEFT_BY_UNMASKED)
