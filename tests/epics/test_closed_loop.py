"""The daemon, given only YAML, against optics and a server that it shares no code with."""

import re
import subprocess
import sys

import pytest

from tests.epics.benches import running_bench, true_residuals
from tests.support import do, until

pytestmark = pytest.mark.slow

DM = "BENCH:DM:Offset"


@pytest.fixture(scope="module")
def gpi_bench(tmp_path_factory):
    with running_bench(tmp_path_factory.mktemp("epics"), "gpi", seed=1, typed=True) as bench:
        yield bench


def is_poked(ioc):
    return ioc.get(DM + "_RBV").any()


def stall_in_a_poke(ioc, client):
    ioc.put("TEST:StallWhilePoked", 1)
    run_id = client.run("lyot")
    until(lambda: is_poked(ioc) and ioc.get("BENCH:PUPIL:cam1:Acquire_RBV"))
    return run_id


def check_alignment(ioc, client, typed):
    assert min(true_residuals(ioc, typed).values()) > 1
    run = do(client, "run", sequence="all")
    assert run["state"] == "succeeded", run["error"]
    assert max(true_residuals(ioc, typed).values()) <= 0.1
    assert not is_poked(ioc)


def test_it_commissions_and_aligns_a_bench_that_is_not_gpi(tmp_path):
    with running_bench(tmp_path, "other", seed=1) as (ioc, _, client):
        run = client.wait(client.request("commission")["run_id"])
        assert run["state"] == "succeeded", run["error"]
        assert run["findings"]["devices"]["mems"]["bad_actuators"] == [[9, 22]]
        check_alignment(ioc, client, typed=False)


def test_a_killed_ioc_fails_the_run_and_gpi_is_aligned_after_its_return(gpi_bench):
    ioc, _, client = gpi_bench
    run_id = stall_in_a_poke(ioc, client)
    poke_nm = ioc.get(DM)
    ioc.kill()
    run = client.wait(run_id, 60)
    assert (run["state"], run["error"]["code"]) == ("failed", "device_fault")
    lost = rf"mems failed in flattening: the connection to {DM}(\.\w+)? is lost"
    assert re.search(lost, run["error"]["message"])  # A write first reads the record's fields.
    assert client.status()["dm"]["poked"]

    ioc.start()
    ioc.put(DM, poke_nm)  # As autosave would.
    assert do(client, "reset")["state"] == "succeeded"
    assert not is_poked(ioc)
    check_alignment(ioc, client, typed=True)


@pytest.mark.parametrize("next_step", ["stop step", "start"])
def test_the_poke_of_a_killed_daemon_is_cleared(gpi_bench, next_step):
    ioc, daemon, client = gpi_bench
    stall_in_a_poke(ioc, client)
    daemon.kill()
    assert is_poked(ioc)
    if next_step == "stop step":
        files = ["--config", daemon.config_file, "--state-dir", daemon.state_dir]
        subprocess.run([sys.executable, "-m", "gpialignd.service", "--flatten", *files], check=True)
        assert not is_poked(ioc)
    daemon.start()
    until(lambda: client.status()["state"] == "idle")
    assert not is_poked(ioc)
