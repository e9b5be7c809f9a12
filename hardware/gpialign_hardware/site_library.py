"""Libraries that only the site has. They load on connecting, so a file can be checked anywhere."""

import importlib
import sys
import threading
from pathlib import Path
from types import ModuleType

from gpialignd.errors import DeviceFault

_SEARCH_PATH = threading.Lock()
"""Devices connect at once, and Python raises a KeyError if two threads clear its caches."""


def import_site_library(module: str, sdk_path: Path | None, how_to_get: str) -> ModuleType:
    with _SEARCH_PATH:
        if sdk_path is not None and str(sdk_path) not in sys.path:
            sys.path.append(str(sdk_path))
        importlib.invalidate_caches()  # It may have been installed since the last attempt.
    try:
        return importlib.import_module(module)
    except (ImportError, OSError) as error:
        raise DeviceFault(f"cannot import {module} ({error}); {how_to_get}") from error
