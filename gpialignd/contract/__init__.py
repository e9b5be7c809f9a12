"""The tests that every driver passes, as pytest classes to subclass."""

import pytest

pytest.register_assert_rewrite(
    *(f"{__name__}.{name}" for name in ("base", "mechanisms", "mirror", "sensors"))
)

from gpialignd.contract.base import Device  # noqa: E402
from gpialignd.contract.mechanisms import AxisContract, SelectorContract  # noqa: E402
from gpialignd.contract.mirror import MirrorContract  # noqa: E402
from gpialignd.contract.sensors import (  # noqa: E402
    CameraContract,
    GaugeContract,
    WavefrontSensorContract,
)

__all__ = [
    "AxisContract",
    "CameraContract",
    "Device",
    "GaugeContract",
    "MirrorContract",
    "SelectorContract",
    "WavefrontSensorContract",
]
