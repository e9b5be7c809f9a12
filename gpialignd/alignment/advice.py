"""What an operator should do about each way that a run can end badly."""

from gpialignd.errors import GpialignError
from gpialignd.records import Failure

_RECALIBRATE = "Calibrate this sequence, then run it again."
_BACKLASH = "Backlash can look like this, so give each axis an approach, or run commission."
ADVICE = {
    "aberrated": (
        "Align the Lyot stop and the focus first, and check the DM's pupil_center. Then take any "
        "coma or other aberration out of the optics or the DM's flat, or raise tolerance."
    ),
    "aborted": "Run it again when ready.",
    "cannot_see": "Type the named key in the configuration, restart, and commission again.",
    "device_fault": "Check the device's power and connection, then reset.",
    "diverged": f"The corrector no longer responds as measured. {_RECALIBRATE} {_BACKLASH}",
    "frame_size": (
        "Give the camera its old window back. Or check those numbers, "
        "and give the camera's new frame_size in the configuration."
    ),
    "hold_lost": f"An axis may be slipping. {_RECALIBRATE}",
    "internal": "This is a bug in gpialignd. Keep the log for a report, then reset.",
    "interrupted": "Use put-back to restore what it found, then run it again.",
    "light_in_dark": "Find what lights the camera while the beam is blocked, then run it again.",
    "light_changed": "Steady the source, and let unmasked change nothing but the mask.",
    "limit": "The corrector is out of travel. Apply a known set point, or call an engineer.",
    "loose_wheel": "Align that sequence alone and last, or have the wheel's detent mended.",
    "no_encoder": "Align that sequence, which puts its corrector in place by measuring.",
    "no_light": "Check the source, the shutter and the masks, then run it again.",
    "no_response": f"Have the named axis checked, then calibrate. {_BACKLASH}",
    "no_rotation": "Leave out rotation_tolerance_deg if the mask looks the same at any angle.",
    "not_commissioned": "Run commission, which finds what the configuration leaves out.",
    "not_found": "Look at the run's frames: is the right mask in, and the beam on the sensor?",
    "not_parked": "Find out what changed it. Then park again and reset, or just reset to carry on.",
    "out_of_tolerance": _RECALIBRATE,
    "recipe_failed": "The recipe has a bug. Give its author this message and the run's frames.",
    "rotation_out": "No axis turns this mask. Have it turned in its mount, then run it again.",
    "saturated": "Dim the source, or shorten exposure_s in the configuration.",
    "mode_changed": "Check which mode the bench is in, then ask again.",
    "setup_changed": "Find out who else is moving the instrument, then run it again.",
    "shaking": "Stop what shakes the bench or stirs its air, or raise max_frames or exposure_s.",
    "stale_frames": "Restart the camera's server, then reset.",
    "stale_set_point": "Align it again, which stores a new set point.",
    "stuck_axis": f"Have the named mechanism checked, then reset. {_BACKLASH}",
    "too_noisy": "Brighten the source, or raise exposure_s or max_frames in the configuration.",
    "undone": "Run it again. If it recurs, something drifts or a mirror disturbs another.",
    "wrong_exposure": "Type the camera's true min_exposure_s and max_exposure_s, and restart.",
    "wrong_size": "Correct the named key in the configuration, and restart the daemon.",
}


def explain(error: GpialignError) -> Failure:
    advice = ADVICE.get(error.code, "Put that right, then try again.")
    return Failure.of(error).changed(advice=advice)
