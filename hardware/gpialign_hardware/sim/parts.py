"""The names, ranges and speeds of the simulated GPI's devices."""

from gpialign_hardware.sim import gpi
from gpialign_hardware.sim.specs import AxisSpec, MirrorSpec, Parts, SelectorSpec, SensorSpec

MIRRORS = ("input_fold", "ao_m1", "ao_m2", "ifs_m1", "ifs_m2")
MOUNTS = {mirror: (f"{mirror}_tip", f"{mirror}_tilt") for mirror in MIRRORS} | {
    "apodizer": ("apodizer_x", "apodizer_y")
}
_MIRROR_MRAD = AxisSpec(travel=15, step=0.0005, most_backlash=0.02, speed_per_s=100, per_percent=1)
_STAGE_MM = AxisSpec(
    travel=1.2,
    step=0.0005,
    most_backlash=0.005,
    speed_per_s=10,
    per_percent=gpi.APODIZER_PUPIL_MM / 100,
)
AXES = {
    axis: _MIRROR_MRAD if mount in MIRRORS else _STAGE_MM
    for mount, axes in MOUNTS.items()
    for axis in axes
}

SELECTORS = {
    "apodizer_wheel": SelectorSpec(("CLEAR", *gpi.APODIZERS), "APOD_H", 0.2),
    "fpm_wheel": SelectorSpec(("SCIENCE", *gpi.HOLE_DIAMETERS_MAS), "FPM_H", 0.2),
    "lyot_wheel": SelectorSpec(("Blank", "Open", *gpi.LYOT_STOPS), "080m12_04", 0.2),
    "filter_wheel": SelectorSpec(tuple(gpi.MODES), "H", 0.2),
    "source": SelectorSpec(("off", "internal", "telescope", "flood"), "off", 0.03),
    "shutter": SelectorSpec(("open", "closed"), "closed", 0.03),
    "pupil_viewer_fold": SelectorSpec(("in", "out"), "out", 0.15),
}

SENSORS = {
    "pupil_viewer": SensorSpec(0.02, 0.01, buffered=True),
    "howfs": SensorSpec(0.01, 0.005),
    "ifs": SensorSpec(0.05, 0.02),
    "ao_wfs": SensorSpec(0.01, 0.005, kind="wfs"),
}

_MEMS = MirrorSpec(
    "mems",
    gpi.ACTUATORS,
    (gpi.PUPIL_CENTER_ACTUATOR.real, gpi.PUPIL_CENTER_ACTUATOR.imag),
    gpi.PUPIL_PITCHES,
    gpi.DEAD_ACTUATORS,
    gpi.COUPLED_ACTUATORS,
)
PARTS = Parts(_MEMS, AXES, SELECTORS, SENSORS)
