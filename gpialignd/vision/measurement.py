"""What every finder returns, and the shapes that draw it over a frame.

Positions are ``(x, y)``, 0-based, x the column, whole numbers at pixel centres. Angles run from
+x toward +y.
"""

from dataclasses import asdict, dataclass
from typing import Any, Literal, TypedDict

Point = tuple[float, float]


def as_point(position: complex) -> Point:
    return float(position.real), float(position.imag)


class EllipseShape(TypedDict):
    shape: Literal["ellipse"]
    center: Point
    semi_axes: Point
    angle_deg: float


class LineShape(TypedDict):
    shape: Literal["line"]
    start: Point
    end: Point


class MarkerShape(TypedDict):
    shape: Literal["spot", "center"]
    center: Point


Shape = EllipseShape | LineShape | MarkerShape


@dataclass(frozen=True)
class Measurement:
    """A position in a frame. Fields hold plain Python values, so they pass through JSON."""

    center: Point
    sigma_px: float
    """Standard uncertainty of ``center`` along each axis."""

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)

    def overlay(self) -> list[Shape]:
        """The fit as shapes to draw over the frame."""
        return [{"shape": "center", "center": self.center}]
