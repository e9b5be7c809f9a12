from contextlib import ExitStack

import pytest

from tests.drivers.rig import connected
from tests.epics.iocs import Ioc


@pytest.fixture(scope="session")
def ioc():
    with Ioc("tests.epics.device_ioc") as ioc:
        yield ioc


@pytest.fixture
def connect(ioc):
    with ExitStack() as stack:
        yield lambda kind, network=None, **options: stack.enter_context(
            connected("epics", kind, options, ioc.options | (network or {}))
        )


@pytest.fixture
def change(ioc):
    """Sets a PV for the length of the test."""
    with ExitStack() as stack:
        yield lambda name, value: stack.enter_context(ioc.changed(name, value))
