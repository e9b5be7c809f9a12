"""Which camera an areaDetector plugin takes its frames from."""

from collections.abc import Sequence

from gpialign_hardware.epics.connection import Connection
from gpialignd.errors import DeviceFault

_LONGEST_CHAIN = 16


class PortChain:
    def __init__(self, ioc: Connection, prefix: str, cam: str, plugins: Sequence[str]) -> None:
        """``plugins`` names those that are not called after their ports."""
        self._ioc, self._prefix, self._cam, self._named = ioc, prefix, cam, plugins
        self._plugin_of: dict[str, str] = {}

    def plugins_from(self, last: str) -> list[str]:
        """Those that a frame of the camera passes through. Any client can rewire them."""
        ioc, chain = self._ioc, [last]
        if not (wanted := ioc.text(self._cam + "PortName_RBV")):
            return chain
        while (port := ioc.text(chain[-1] + "NDArrayPort_RBV")) not in (wanted, ""):
            if len(chain) == _LONGEST_CHAIN or (plugin := self._find(port)) is None:
                raise DeviceFault(
                    f"{chain[-1]}NDArrayPort is {port}, not {wanted}: its frames may be another "
                    "camera's. If that port is a plugin of this camera, list it under plugins"
                )
            chain.append(plugin)
        return chain

    def _find(self, port: str) -> str | None:
        if port not in self._plugin_of:
            # ADCore's own start-up script has ROI1: for ROI1, and Proc1: for PROC1.
            for name in (*self._named, f"{port}:", f"{port.capitalize()}:"):
                plugin = self._prefix + name
                own, source = plugin + "PortName_RBV", plugin + "NDArrayPort_RBV"
                self._ioc.open(optional=[own, source, plugin + "MinCallbackTime_RBV"])
                if self._ioc.has(source) and self._ioc.text(own) == port:
                    self._plugin_of[port] = plugin
                    break
        return self._plugin_of.get(port)
