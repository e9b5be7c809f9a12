"""The names, ranges and speeds of the lab bench's devices."""

import math

from gpialign_hardware.sim.specs import AxisSpec, MirrorSpec, Parts, SelectorSpec, SensorSpec

PUPIL_MM = 10.0
WAVELENGTH_UM = 1.55
LOD_PER_MRAD = 1.0
WAVES_PER_MM = 0.06
APODIZER = "ripple_pupil"
DEFAULT_STOP = "six_struts"

_STAGE_MM = AxisSpec(
    travel=1.6, step=0.0005, most_backlash=0.005, speed_per_s=10, per_percent=PUPIL_MM / 100
)
_ROTATOR_DEG = AxisSpec(
    travel=12, step=0.002, most_backlash=0.02, speed_per_s=30, per_percent=math.degrees(0.02)
)
_POINTING_MRAD = AxisSpec(
    travel=15, step=0.0005, most_backlash=0.02, speed_per_s=100, per_percent=0.3
)
_FOCUS_MM = AxisSpec(travel=12, step=0.001, most_backlash=0.02, speed_per_s=20, per_percent=0.3)
_WHEEL = SelectorSpec(("in", "out"), "in", 0.2)

PARTS = Parts(
    dm=MirrorSpec("dm", actuators=34, pupil_center=(16.8, 16.3), pupil_diameter_actuators=30.0),
    axes={
        **dict.fromkeys(("apodizer_x", "apodizer_y", "stop_x", "stop_y"), _STAGE_MM),
        "stop_rotator": _ROTATOR_DEG,
        **dict.fromkeys(("pointing_tip", "pointing_tilt"), _POINTING_MRAD),
        "focus_stage": _FOCUS_MM,
    },
    selectors={
        "apodizer_wheel": _WHEEL,
        "stop_wheel": _WHEEL,
        "focal_wheel": _WHEEL,
        "source": SelectorSpec(("off", "internal"), "off", 0.03),
        "shutter": SelectorSpec(("open", "closed"), "closed", 0.03),
    },
    sensors={"viewer": SensorSpec(0.02, 0.01, buffered=True), "science": SensorSpec(0.0004, 0.001)},
)
