"""What the tests of several drivers share."""

import importlib
import sys
import threading
from contextlib import closing, contextmanager
from pathlib import Path

from gpialignd.devices.lookup import find_backend, find_driver

STAND_INS = Path(__file__).with_name("stand_ins")


@contextmanager
def connected(name, kind, options, backend_options=None):
    backend, driver = find_backend(name), find_driver(name, kind)
    shared = backend(backend.Options.model_validate(backend_options))
    with closing(driver(driver.Options.model_validate(options), shared)) as device:
        device.connect()
        yield device


@contextmanager
def stand_in(module):
    """A fresh import of a site's library, forgotten afterwards."""
    path = list(sys.path)
    sys.path.append(str(STAND_INS))
    try:
        yield importlib.import_module(module)
    finally:
        sys.path[:] = path
        for name in [name for name in sys.modules if f"{module}.".startswith(f"{name}.")]:
            del sys.modules[name]


@contextmanager
def repeating(action, interval_s):
    """Something else on the bench, which carries on by itself."""
    stop = threading.Event()

    def repeat():
        while not stop.wait(interval_s):
            action()

    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
