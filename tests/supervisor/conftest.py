import pytest


@pytest.fixture
def unpolled(unstarted):
    """A quick daemon that never polls, so that no poll can make up for a check that is missing."""
    return unstarted.start(service={"poll_interval_s": 3600})
