from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """Test processes already fill the cores."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def reference_frames():
    """Frames with known answers, which are kept beside the project and not in it."""
    folder = Path(__file__).parents[2] / "shared" / "frames"
    if not folder.is_dir():
        pytest.skip("the reference frames (../shared/frames) are absent")
    return folder
