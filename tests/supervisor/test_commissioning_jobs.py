"""How the daemon queues a commissioning, and the runs that need one. The work is a stand-in."""

import threading

import pytest

from gpialignd.alignment.validity.findings import Finding
from gpialignd.supervisor import job_factory

BARE = {"devices": {"mems": {"pupil_diameter_actuators": None}}}


@pytest.fixture
def finish(monkeypatch):
    """A commissioning waits until this is set, and reports a finding that it does not use."""
    finish = threading.Event()

    def commission(context, in_force, found):
        finish.wait(30)
        key = "devices", "mems", "pupil_diameter_actuators"
        found([Finding(key=key, value=43.2, note="")])

    monkeypatch.setattr(job_factory, "commission", commission)
    return finish


def test_a_run_that_needs_a_commissioning_may_only_wait_behind_one(unstarted, finish):
    quick = unstarted.start(**BARE)
    assert quick.refusal("run", sequence="all").code == "not_commissioned"
    first, behind = quick.send("commission"), quick.send("run", sequence="all")
    quick.ask("pause")
    quick.ask("resume")
    finish.set()
    assert quick.client.wait(behind)["error"]["message"].startswith("all needs")
    findings = quick.client.wait(first)["findings"]
    assert findings["devices"]["mems"] == {"pupil_diameter_actuators": 43.2}


def test_a_commissioning_that_names_a_position_which_a_wheel_lacks_is_refused(unstarted, finish):
    quick = unstarted.start(alignment={"sequences": {"star": {"setup": {"source": "laser"}}}})
    finish.set()
    assert "laser" in str(quick.refusal("commission"))
