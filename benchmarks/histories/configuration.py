"""The stand-in bench's configuration, and the edits that can be made to it between two starts."""

from dataclasses import dataclass
from typing import Any

from gpialignd.alignment.settings import AlignmentSettings
from gpialignd.config.schema import Config

DRIVER = "stand-in"
CORRECTORS = {"stage": ("stage_x", "stage_y"), "pair": ("m1_tip", "m1_tilt", "m2_tip", "m2_tilt")}
CORRECTOR_OF = {"ao-wfs": "pair", "apodizer": "stage", "star": "pair"}
SENSOR_OF = {"ao-wfs": "wfs", "apodizer": "viewer", "star": "ifs"}
AXES = (*CORRECTORS["stage"], *CORRECTORS["pair"])
WHEELS = ("apodizer_wheel", "fpm_wheel")
POSITIONS = {
    "apodizer_wheel": ("APOD_H", "APOD_K", "APOD_SPARE"),
    "fpm_wheel": ("FPM_H", "FPM_K", "FPM_SPARE", "open"),
    "shutter": ("open", "closed"),
    "source": ("telescope", "internal", "flood", "off"),
}
GAUGES = ("temperature_c", "zenith_angle_deg")
MODES = ("H", "K")
DARK = {"shutter": "closed"}
PARK = {"shutter": "closed", "source": "off"}
OWN_MASKS = {"ao-wfs": {}, "apodizer": {"fpm_wheel": "open"}, "star": {}}
"""What each measurement puts in the beam in place of the mode's masks."""

TOLERANCE = 0.25
APPROACH = 0.02
READBACK_TOLERANCE = 0.001
FRAME_PX = 8
STALE_AFTER = {"temperature_c": 1.5, "zenith_angle_deg": 10.0, "hours": 24.0}
MAX_RATE_PER_S = {"temperature_c": 150.0, "zenith_angle_deg": 1200.0}
"""A night passes in milliseconds here, so the weather is allowed to be that much faster."""


@dataclass(frozen=True)
class Edits:
    """Each flag is one difference from the original file."""

    short_deadlines: bool = False
    """With these a held driver call times out. Without them it keeps the daemon waiting."""
    stage_in_um: bool = False
    stage_rewired: bool = False
    spare_apodizer: bool = False
    spare_fpm: bool = False
    pupil_moved: bool = False
    longer_queue: bool = False

    @property
    def deadline_s(self) -> float:
        return 0.04 if self.short_deadlines else 300.0

    def masks(self, mode: str) -> dict[str, str]:
        return {
            "apodizer_wheel": f"APOD_{'SPARE' if self.spare_apodizer and mode == 'H' else mode}",
            "fpm_wheel": f"FPM_{'SPARE' if self.spare_fpm and mode == 'H' else mode}",
        }

    def part(self, device: str) -> str:
        """The part of the bench that a configured device drives."""
        swapped = {"stage_x": "stage_y", "stage_y": "stage_x"} if self.stage_rewired else {}
        return swapped.get(device, device)

    def scale(self, axis: str) -> float:
        """The number of the controller's units in one of the bench's."""
        return 1000.0 if self.stage_in_um and axis in CORRECTORS["stage"] else 1.0


def make_config(edits: Edits, socket_stem: str) -> Config:
    service = {
        "command_endpoint": f"ipc://{socket_stem}.commands",
        "telemetry_endpoint": f"ipc://{socket_stem}.telemetry",
        "poll_interval_s": 0.004,
        "max_queued_runs": 4 if edits.longer_queue else 2,
    }
    sections = {"service": service, "devices": _devices(edits), "alignment": _alignment(edits)}
    return Config.model_validate({"version": 1, "backends": {DRIVER: {}}, **sections})


def _devices(edits: Edits) -> dict[str, Any]:
    devices: dict[str, dict[str, Any]] = {
        "dm": {
            "kind": "dm",
            "actuators": (16, 16),
            "pupil_center": (8.0, 8.0) if edits.pupil_moved else (7.5, 7.5),
            "pupil_diameter_actuators": 11.0,
            "max_poke_um": 0.3,
            "max_surface_um": 1.5,
            "max_neighbour_um": 0.6,
        },
        "wfs": {"kind": "wfs"},
        "viewer": {"kind": "camera"},
        "ifs": {"kind": "camera"},
        **{name: {"kind": "selector"} for name in POSITIONS},
        **{name: {"kind": "gauge"} for name in GAUGES},
    }
    for axis in AXES:
        scale = edits.scale(axis)
        devices[axis] = {
            "kind": "axis",
            "unit": "mm" if scale == 1 else "um",
            "limits": (-20 * scale, 20 * scale),
            "readback_tolerance": READBACK_TOLERANCE * scale,
            "approach": APPROACH * scale,
        }
    shared = {"driver": DRIVER, "timeout_s": edits.deadline_s}
    return {
        name: device | shared | {"options": {"part": edits.part(name)}}
        for name, device in devices.items()
    }


def _alignment(edits: Edits) -> dict[str, Any]:
    particular: dict[str, dict[str, Any]] = {
        "ao-wfs": {
            "hold": "star",
            "poke_um": 0.1,
            "pupil_diameter_px": 6.0,
            "wfs": {"center": (3.5, 3.5)},
        },
        "apodizer": {"poke_um": 0.1},
        "star": {"hold": "ao-wfs", "flood": {"source": "flood"}},
    }
    shared = {"exposure_s": 0.001, "frames": 1, "max_frames": 1, "goal": 0.02, "max_step": 4.0}
    alignment: dict[str, Any] = {
        "dark": DARK,
        "park": PARK,
        "environment": {name: name for name in GAUGES},
        "stale_after": STALE_AFTER,
        "correctors": {
            name: {"axes": axes, "calibration_step": 0.3 * edits.scale(axes[0])}
            for name, axes in CORRECTORS.items()
        },
        "modes": {
            mode: {"setup": edits.masks(mode), "satellite_radius_lod": 20.0} for mode in MODES
        },
        "sequences": {
            name: {
                "sensor": SENSOR_OF[name],
                "corrector": CORRECTOR_OF[name],
                "setup": {"source": "internal", "shutter": "open", **OWN_MASKS[name]},
                "tolerance": TOLERANCE,
                **shared,
                **settings,
            }
            for name, settings in particular.items()
        },
    }
    if "max_rate" in AlignmentSettings.model_fields:
        alignment["max_rate"] = {f"{name}_per_s": rate for name, rate in MAX_RATE_PER_S.items()}
    return alignment
