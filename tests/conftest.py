import gc
import os
from contextlib import ExitStack, closing
from functools import cache
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from benchmarks.cores import keep_to_one_core
from benchmarks.rig import Rig
from gpialignd.cli.local_daemon import simulated_config
from tests.forked_daemon import FORK_SERVER, ForkedDaemon
from tests.quick_daemon import QuickDaemon
from tests.support import do, simulate, until

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.register_profile(
    "explore", settings.get_profile("seeded"), derandomize=False, max_examples=200
)
settings.load_profile("seeded")

# Tests hang the WFS to hold a run still, and no deadline may end that early on a slow machine.
FOR_TESTS = {
    "service": {"poll_interval_s": 0.05},
    "devices": {"ao_wfs": {"timeout_s": 120}, "mems": {"timeout_s": 20}},
}


def pytest_addoption(parser):
    parser.addoption("--afresh", action="store_true", help="align for each test; copy no state")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if {"browser", "ioc"} & set(item.fixturenames):
            item.add_marker("slow")


def pytest_collection_finish(session):
    worker = os.getenv("PYTEST_XDIST_WORKER")
    if worker and not any(it.get_closest_marker("slow") for it in session.items):
        keep_to_one_core(int(worker.removeprefix("gw")))  # A browser needs more than one.
    gc.freeze()  # Or each full collection of garbage would walk every library and test.


def pytest_sessionfinish():
    FORK_SERVER.close()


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


@pytest.fixture
def rig():
    with Rig(seed=7, misalignment_percent=3) as rig:
        yield rig


def _has_stand_ins(request):
    mark = request.node.get_closest_marker("stand_in_optics")
    return mark is not None and mark.args != (False,)


@pytest.fixture
def start_daemon(tmp_path_factory, request):
    """Starts a daemon of the test's own, on a simulated bench that never sleeps unless told to."""
    with ExitStack() as stack:

        def start(sections=None, **sim):
            folder = tmp_path_factory.mktemp("daemon")
            sim = {"time_scale": 0, "memory_file": str(folder / "bench"), **sim}
            sections = FOR_TESTS | (sections or {})
            config = simulated_config(sections, **sim)
            daemon = stack.enter_context(ForkedDaemon(folder, config, _has_stand_ins(request)))
            return daemon, stack.enter_context(daemon.client("tester"))

        yield start


@pytest.fixture
def unstarted(tmp_path, monkeypatch):
    """A daemon in this process, on stand-in optics, for a test that starts it its own way."""
    with closing(QuickDaemon(tmp_path, monkeypatch)) as daemon:
        yield daemon


@pytest.fixture
def quick(unstarted):
    return unstarted.start()


@pytest.fixture(scope="session")
def prepared(tmp_path_factory):
    """Gives the folder that a function leaves a quick daemon with, and that function's result."""

    @cache
    def prepared(prepare):
        folder = tmp_path_factory.mktemp("prepared")
        with pytest.MonkeyPatch.context() as patch, closing(QuickDaemon(folder, patch)) as daemon:
            return folder, prepare(daemon.start())

    return prepared


@pytest.fixture(scope="session")
def learned(prepared):
    """The folder of a quick daemon with drift models, aligned at 8 °C and 35°."""
    return prepared(QuickDaemon.learn_drift)[0]


@pytest.fixture
def start_after(unstarted, prepared, pytestconfig):
    """Starts ``unstarted`` as a function would leave it, and gives that function's result.

    The mutation run copies no state, since it picks tests by the checks that each has reached.
    """

    def start_after(prepare):
        if pytestconfig.getoption("afresh"):
            result = prepare(unstarted.start())
        else:
            folder, result = prepared(prepare)
            unstarted.start_from(folder)
        unstarted.calls.clear()
        return result

    return start_after


@pytest.fixture
def aligned(unstarted, start_after):
    """A quick daemon after a run of ``all``."""
    start_after(QuickDaemon.align)
    return unstarted


@pytest.fixture(scope="module")
def shared_daemon(tmp_path_factory, request):
    """One for each file, since its polls would cost more over a session than its starts do."""
    config = simulated_config(FOR_TESTS, time_scale=0)
    with ForkedDaemon(tmp_path_factory.mktemp("shared"), config, _has_stand_ins(request)) as daemon:
        yield daemon


@pytest.fixture
def client(shared_daemon):
    """A client of a daemon that many tests share. It is left idle and sound for the next."""
    with shared_daemon.client("tester") as client:
        yield client
        client.abort()
        if control := client.status()["control"]:
            with shared_daemon.client(control["owner"]) as owner:
                owner.request("release_control")
        simulate(client, clear_faults=True)
        until(lambda: client.status()["run"] is None)
        for command in ("reset", "init", "put_back"):
            assert do(client, command)["state"] == "succeeded"
