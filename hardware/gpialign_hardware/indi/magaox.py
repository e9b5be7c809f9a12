"""What MagAO-X's devices add to INDI. A device without these properties is not affected.

The names are those of its MagAOXApp and stdMotionStage (github.com/magao-x/MagAOX).
"""

from collections.abc import Mapping

from gpialign_hardware.indi.session import Property
from gpialignd.errors import DeviceFault

_UNUSABLE = {
    *("FAILURE", "ERROR", "UNINITIALIZED", "INITIALIZED", "NODEVICE", "POWEROFF", "POWERON"),
    *("NOTCONNECTED", "NOTHOMED", "SHUTDOWN"),
}


def fsm_state(properties: Mapping[str, Property]) -> str:
    """Empty if the device has none. In some states its numbers are old, or mean nothing."""
    if (fsm := properties.get("fsm")) is None or "state" not in fsm.members:
        return ""
    if (state := fsm.text("state")) in _UNUSABLE:
        raise DeviceFault(f"its fsm is {state}")
    return state


def is_moving(properties: Mapping[str, Property]) -> bool:
    """OPERATING means a move on a stage or a wheel. A camera is in it for as long as it runs."""
    return fsm_state(properties) in ("HOMING", "OPERATING") and stop_switch(properties) is not None


def stop_switch(properties: Mapping[str, Property]) -> str | None:
    """Every stage and wheel has one."""
    has_one = "fsm" in properties and "stop" in properties
    return "stop.request" if has_one and "request" in properties["stop"].members else None


def slot_behind(switch: str, properties: Mapping[str, Property]) -> Property | None:
    """``filterName`` shows the nearest slot, and only ``filter`` shows how near that is."""
    number = properties.get(switch.removesuffix("Name")) if switch.endswith("Name") else None
    return number if number and number.kind == "Number" and "current" in number.members else None
