"""The names, ranges and speeds of the lab bench's devices."""

import math

from gpialign_hardware.sim.specs import AxisSpec, MirrorSpec, Parts, SelectorSpec, SensorSpec

PUPIL_MM = 10.0
WAVELENGTH_UM = 1.55
APODIZER = "ripple_pupil"
DEFAULT_STOP = "six_struts"

_STAGE_MM = AxisSpec(
    travel=1.6, step=0.0005, most_backlash=0.005, speed_per_s=10, per_percent=PUPIL_MM / 100
)
_ROTATOR_DEG = AxisSpec(
    travel=12, step=0.002, most_backlash=0.02, speed_per_s=30, per_percent=math.degrees(0.02)
)
_WHEEL = SelectorSpec(("in", "out"), "in", 0.2)

PARTS = Parts(
    dm=MirrorSpec("dm", actuators=34, pupil_center=(16.8, 16.3), pupil_diameter_actuators=30.0),
    axes={
        **dict.fromkeys(("apodizer_x", "apodizer_y", "stop_x", "stop_y"), _STAGE_MM),
        "stop_rotator": _ROTATOR_DEG,
    },
    selectors={
        "apodizer_wheel": _WHEEL,
        "stop_wheel": _WHEEL,
        "source": SelectorSpec(("off", "internal"), "off", 0.03),
        "shutter": SelectorSpec(("open", "closed"), "closed", 0.03),
    },
    sensors={"viewer": SensorSpec(0.02, 0.01, buffered=True)},
)
