"""The one Micro-Manager core that all of its drivers share."""

import tempfile
import threading
import time
from collections import defaultdict
from pathlib import Path
from typing import Any

from pydantic import Field

from gpialign_hardware.micro_manager.config_file import ConfigFile, Preset, read_config_file
from gpialign_hardware.site_library import import_site_library
from gpialignd.devices.interfaces import ConfigPath, Settings
from gpialignd.errors import DeviceFault

_HOW_TO_GET = "run pip install '.[micro-manager]' in gpialignd's checkout"
_THREAD_EXIT_S = 0.5
"""Policy. An adapter's thread outlives a sequence that ends by itself, and no call joins it."""


class CoreOptions(Settings):
    config: ConfigPath
    """The site's own .cfg file."""
    adapter_paths: tuple[ConfigPath, ...] = Field(min_length=1)
    """The folders of the device adapters: usually just Micro-Manager's own."""
    may_home: bool = False
    """Leave to start adapters that cannot be promised to move nothing."""


class Core:
    """It is loaded once and outlives a reset, as loading it again could home a stage."""

    def __init__(self, options: CoreOptions) -> None:
        self.may_have_moved: str | None = None
        self.turns: dict[str, threading.Lock] = defaultdict(threading.Lock)
        """For what only one driver can use at a time."""
        self.commanded: set[str] = set()
        """The devices that have been sent somewhere since they were loaded."""
        self._options = options
        self._loading = threading.Lock()
        self._core: Any = None

    def loaded(self) -> Any:
        with self._loading:
            if self._core is None:
                self._core = self._load(read_config_file(self._options.config))
            return self._core

    def is_a(self, label: str, device_type: str) -> bool:
        """``device_type`` is as ``Stage`` in the core's ``StageDevice``."""
        wanted = getattr(self._pymmcore, f"{device_type}Device")
        return bool(self.loaded().getDeviceType(label) == wanted)

    def close(self) -> None:
        """Unload the devices once no camera's thread uses them, or the process would crash."""
        core, self._core = self._core, None
        if core is None:
            return
        if core.getCameraDevice():
            if core.isSequenceRunning():
                core.stopSequenceAcquisition()
            time.sleep(_THREAD_EXIT_S)
        core.unloadAllDevices()

    def _load(self, config: ConfigFile) -> Any:
        options = self._options
        self._pymmcore = import_site_library("pymmcore", None, _HOW_TO_GET)
        risk = f"loading {options.config.name} can home a stage, or reset a wheel or shutter"
        if config.unknown_adapters and not options.may_home:
            raise DeviceFault(
                f"{risk}, as the adapters {', '.join(config.unknown_adapters)} see fit, so nothing "
                "was loaded. If that is safe here, set backends.micro-manager.may_home: true"
            )
        self.may_have_moved = risk if options.may_home else None
        core = self._pymmcore.CMMCore()
        core.enableStderrLog(False)
        core.setDeviceAdapterSearchPaths([str(path) for path in options.adapter_paths])
        try:
            with tempfile.TemporaryDirectory() as folder:
                (copy := Path(folder, options.config.name)).write_text(config.text, "utf-8")
                core.loadSystemConfiguration(str(copy))
            for preset in config.presets:
                if self._is_wanted(core, preset):
                    core.setProperty(*preset)
        except Exception as error:
            core.unloadAllDevices()
            cause = " ".join(str(error).split())
            raise DeviceFault(f"{options.config} does not load: {cause}") from error
        core.setAutoShutter(False)  # Or every exposure would open a shutter, a dark included.
        return core

    def _is_wanted(self, core: Any, preset: Preset) -> bool:
        """A camera's presets move nothing, nor does a sign. Utilities' wire devices together."""
        if (device := preset.device) == "Core":
            return False
        is_wiring = self._options.may_home and core.getDeviceLibrary(device) == "Utilities"
        is_camera = core.getDeviceType(device) == self._pymmcore.CameraDevice
        return bool(is_wiring or is_camera or preset.name.startswith("Transpose"))
