"""The result of the finders that fit an ellipse."""

from dataclasses import dataclass

from gpialignd.vision.measurement import Measurement, Point, Shape


@dataclass(frozen=True)
class EllipseMeasurement(Measurement):
    semi_axes: Point
    """Major, then minor, in pixels."""
    angle_deg: float
    """The direction of the major axis, from -90 to 90."""

    def overlay(self) -> list[Shape]:
        return [
            {
                "shape": "ellipse",
                "center": self.center,
                "semi_axes": self.semi_axes,
                "angle_deg": self.angle_deg,
            },
            *super().overlay(),
        ]
