"""Libraries that only the site has. They load on connecting, so a file can be checked anywhere."""

import importlib
import sys
from pathlib import Path
from types import ModuleType

from gpialignd.errors import DeviceFault


def import_site_library(module: str, sdk_path: Path | None, how_to_get: str) -> ModuleType:
    if sdk_path is not None and str(sdk_path) not in sys.path:
        sys.path.append(str(sdk_path))
    importlib.invalidate_caches()  # It may have been installed since the last attempt.
    try:
        return importlib.import_module(module)
    except (ImportError, OSError) as error:
        raise DeviceFault(f"cannot import {module} ({error}); {how_to_get}") from error
