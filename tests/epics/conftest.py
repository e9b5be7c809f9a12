import pytest

from tests.epics.iocs import Ioc


@pytest.fixture(scope="session")
def ioc():
    with Ioc("tests.epics.device_ioc") as ioc:
        yield ioc
