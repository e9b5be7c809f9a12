import pytest

from benchmarks.browser import console


@pytest.fixture(scope="session")
def served(shared_daemon):
    """A console in front of the daemon that many tests share."""
    with console("--endpoint", shared_daemon.endpoint) as running:
        yield running
