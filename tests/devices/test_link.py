"""A call that was revoked, however that came about, starts nothing and is not believed."""

import threading
from types import SimpleNamespace

import pytest

from gpialignd.devices.abort import Abort
from gpialignd.devices.link import Link, Permit, Pulse
from gpialignd.errors import Aborted, DeviceFault
from tests.support import until


@pytest.fixture
def driver():
    interrupted = threading.Event()
    yield SimpleNamespace(interrupted=interrupted, interrupt=interrupted.set, close=lambda: None)
    interrupted.set()


@pytest.fixture
def link(driver):
    yield (link := Link("stage", driver, Pulse()))
    link.close()


def hang(link, driver):
    """A call that is inside the driver, and stays there until it is interrupted."""
    entered = threading.Event()
    call = link.start("waiting", lambda _: (entered.set(), driver.interrupted.wait()), 600)
    assert entered.wait(30)
    return call


@pytest.mark.parametrize("revoked_by", ["abort", "deadline", "new connection"])
def test_a_revoked_permit_allows_no_command(link, revoked_by):
    abort = Abort()
    permit = Permit(link, "moving", -1 if revoked_by == "deadline" else 600, abort)
    if revoked_by == "abort":
        abort.request("stop")
    elif revoked_by == "new connection":
        link.close()
    with pytest.raises((Aborted, DeviceFault)), permit.command():
        pytest.fail("the command was let through")


def test_an_answer_from_a_connection_that_was_dropped_meanwhile_is_not_used(link):
    with pytest.raises(DeviceFault, match="disconnected"):
        Permit(link, "reading", 600, None).read(lambda _: link.close())


def test_a_call_that_misses_its_deadline_is_interrupted_and_later_ones_fail_at_once(link, driver):
    call = hang(link, driver)
    call.permit.deadline_s = 0
    with pytest.raises(DeviceFault, match="did not finish waiting"):
        call.result(Abort())
    assert driver.interrupted.wait(30)
    assert link.start("reading", lambda _: None, 600).future.done()


def test_an_abort_interrupts_the_driver(link, driver):
    call, abort = hang(link, driver), Abort()
    abort.request("stop")
    with pytest.raises(Aborted):
        call.result(abort)
    assert driver.interrupted.wait(30)


def test_a_call_that_was_aborted_while_it_waited_its_turn_never_runs(link, driver):
    hang(link, driver)
    ran, abort = [], Abort()
    abort.request("stop")
    with pytest.raises(Aborted):
        link.start("moving", ran.append, 600).result(abort)
    driver.interrupted.set()
    assert (link.start("reading", lambda _: 1, 30).result(Abort()), ran) == (1, [])


def test_a_call_that_has_ended_is_not_interrupted(link, driver):
    call = link.start("reading", lambda _: 1, 30)
    call.result(Abort())
    before = set(threading.enumerate())
    link.interrupt(call.future)
    until(lambda: set(threading.enumerate()) <= before)
    assert not driver.interrupted.is_set()


def test_a_long_wait_within_its_deadline_keeps_the_pulse_going(link, driver, monkeypatch):
    monkeypatch.setattr("gpialignd.devices.link._PULSE_INTERVAL_S", 0.01)
    call = link.start("waiting", lambda _: driver.interrupted.wait(30), 600)
    link.pulse.beat = driver.interrupt
    assert call.result(Abort())


@pytest.mark.parametrize("error", [OSError("stage lost"), DeviceFault("no reply")])
def test_whatever_a_driver_raises_is_a_fault_that_names_the_device(link, error):
    def fail(permit):
        raise error

    with pytest.raises(DeviceFault, match=f"stage failed in moving: {error}"):
        link.start("moving", fail, 30).result(Abort())


def test_a_deadline_is_noticed_when_it_passes_and_not_at_the_next_pulse(link, driver, monkeypatch):
    monkeypatch.setattr("gpialignd.devices.link._PULSE_INTERVAL_S", 600)
    with pytest.raises(DeviceFault, match="did not finish"):
        link.start("waiting", lambda _: driver.interrupted.wait(30), 0.1).result(Abort())


def test_a_call_is_interrupted_if_what_goes_on_beside_it_fails(link, driver):
    with pytest.raises(ZeroDivisionError):
        hang(link, driver).result_while(Abort(), lambda: 1 / 0)
    assert driver.interrupted.wait(30)
