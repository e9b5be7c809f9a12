"""What an operator should do about each way that a run can end badly."""

from typing import Any

from gpialignd.errors import GpialignError

_RECALIBRATE = "Calibrate this sequence, then run it again."
ADVICE = {
    "aborted": "Run it again when ready.",
    "device_fault": "Check the device's power and connection, then reset.",
    "diverged": f"The corrector no longer responds as measured. {_RECALIBRATE}",
    "hold_lost": f"An axis may be slipping. {_RECALIBRATE}",
    "internal": "This is a bug in gpialignd. Keep the log for a report, then reset.",
    "interrupted": (
        "Masks, light and mirrors are where the run left them. "
        "Put the masks and light right, reset, then run it again."
    ),
    "limit": "The corrector is out of travel. Apply a known set point, or call an engineer.",
    "no_light": "Check the source, the shutter and the masks, then run it again.",
    "no_response": "Have the named axis checked, then calibrate.",
    "not_found": "Look at the run's frames: is the right mask in, and the beam on the sensor?",
    "out_of_tolerance": _RECALIBRATE,
    "saturated": "Dim the source, or shorten exposure_s in the configuration.",
    "setup_changed": "Find out who else is moving the instrument, then run it again.",
    "stale_frames": "Restart the camera's server, then reset.",
    "stuck_axis": "Have the named mechanism checked, then reset.",
    "too_noisy": "Brighten the source, or raise exposure_s or max_frames in the configuration.",
    "undone": "Run it again. If it recurs, something drifts or a mirror disturbs another.",
}


def explain(error: GpialignError | dict[str, Any]) -> dict[str, Any]:
    fields = error if isinstance(error, dict) else error.as_dict()
    return fields | {"advice": ADVICE.get(fields["code"], "Put that right, then try again.")}
