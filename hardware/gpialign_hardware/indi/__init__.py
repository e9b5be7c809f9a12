"""Devices behind an INDI server."""

from gpialign_hardware.indi.camera import IndiCamera
from gpialign_hardware.indi.mechanisms import IndiAxis, IndiGauge, IndiSelector
from gpialignd.devices.interfaces import Backend


class IndiBackend(Backend):
    """Each device has a connection of its own, so a large image delays no other device."""

    drivers = (IndiCamera, IndiAxis, IndiSelector, IndiGauge)
