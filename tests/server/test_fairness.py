"""No reader, slow disk or wrong clock can keep the operator from the daemon."""

import json
import threading
from contextlib import ExitStack

import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from gpialignd.protocol.requests import parse_request
from gpialignd.protocol.wire import decode
from gpialignd.server import unread
from gpialignd.server.front import _id_if_plain_status
from gpialignd.server.later import MAX_PENDING_FOR_EACH, MAX_PENDING_REPLIES
from tests.support import until


@pytest.fixture
def connect(quick):
    with ExitStack() as sockets:

        def connect(**options):
            socket = sockets.enter_context(zmq.Context.instance().socket(zmq.DEALER))
            for name, value in {"linger": 0, "rcvtimeo": 30_000, **options}.items():
                setattr(socket, name, value)
            socket.connect(quick.endpoint)
            return socket

        yield connect


def send_many(socket, count, command, **args):
    """Returns once the daemon has read them all, with the replies so far."""
    for number in range(count):
        socket.send_json({"id": number, "command": command, "args": args})
    socket.send_json({"id": "last", "command": "health"})
    return list(iter(lambda: (it := socket.recv_json())["id"] != "last" and it, False))


def test_one_client_cannot_take_all_the_waits_nor_can_many_that_have_left(quick, connect):
    held = quick.hold("howfs", "expose")
    run_id = quick.send("expose", camera="howfs", exposure_s=0.01)
    refused = send_many(connect(), MAX_PENDING_FOR_EACH + 3, "wait", run_id=run_id, timeout_s=999)
    assert [reply["error"]["code"] for reply in refused] == ["busy"] * 3
    for _ in range(MAX_PENDING_REPLIES // MAX_PENDING_FOR_EACH):
        send_many(connect(), MAX_PENDING_FOR_EACH, "wait", run_id=run_id, timeout_s=999)
    assert len(quick.daemon._server._pending._pending) == MAX_PENDING_REPLIES
    assert quick.client.wait(run_id, 0.05)["state"] == "running"
    assert quick.ask("history")["runs"][0]["run_id"] == run_id
    assert quick.ask("take_control")["owner"] == "tester"
    held.wake()


def test_unread_replies_are_limited_in_bytes(quick, connect, monkeypatch):
    monkeypatch.setattr(unread, "MAX_UNREAD_BYTES", 200_000)
    quick.do("poke", actuators=[[30, 40]], surface_um=0.1, duration_s=300)
    deaf = connect(rcvhwm=1, rcvbuf=4096)
    for number in range(400):
        deaf.send_json({"id": number, "command": "snapshot"})
    deaf.send_json({"id": "last", "command": "take_control", "client": "deaf"})
    until(lambda: quick.ask("snapshot")["control"])
    replies = [deaf.recv_json() for _ in range(401)]
    assert [reply["id"] for reply in replies] == [*range(400), "last"]
    assert {reply["error"]["code"] for reply in replies if not reply["ok"]} == {"busy"}
    assert replies[-1]["ok"]


def test_abort_and_status_go_on_while_the_disk_hangs(quick, connect, monkeypatch):
    quick.do("poke", actuators=[[30, 40]], surface_um=0.1, duration_s=300)
    archive, disk = quick.daemon._archive, threading.Event()
    for owner, name in ((archive.database, "rows"), (archive.database, "_commit")):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *it, go=original: disk.wait() and go(*it))
    other = connect()
    try:
        for command in ("history", "flatten", "take_control"):
            other.send_json({"id": command, "command": command, "client": "other"})
        assert send_many(other, 0, "") == []
        quick.client.abort()
        until(lambda: not quick.status()["dm"]["poked"])
        assert quick.ask("snapshot")["state"] == "idle"
    finally:
        disk.set()


@pytest.mark.parametrize("command", ["status", "health", "snapshot", "history", "abort", "flatten"])
def test_only_a_change_can_come_too_late(connect, command):
    socket = connect()
    socket.send_json({"id": 1, "command": command, "deadline": 1e9})
    assert socket.recv_json()["ok"] == (command != "flatten")


def test_status_is_never_older_than_the_last_reply(quick):
    for _ in range(20):
        quick.do("poke", actuators=[[30, 40]], surface_um=0.1, duration_s=300)
        assert (quick.status()["state"], quick.status()["dm"]["poked"]) == ("idle", True)
        quick.do("flatten")
        assert not quick.status()["dm"]["poked"]


ANYTHING = st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.just({})


@given(
    st.fixed_dictionaries(
        {"id": st.text() | ANYTHING, "command": st.just("status")},
        optional=dict.fromkeys(["args", "client", "deadline", "validate_only", "x"], ANYTHING),
    )
)
def test_the_front_answers_only_what_the_daemon_would(message):
    body = json.dumps(message).encode()
    if id := _id_if_plain_status(body):
        assert parse_request(decode(body)).envelope.id == json.loads(id)
    else:
        assert message != {"id": 1, "command": "status"}
