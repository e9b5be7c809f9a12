import json

import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from gpialignd.protocol.requests import parse_request
from gpialignd.protocol.wire import BadRequest, decode
from tests.server.malformed import malformed_messages
from tests.support import simulate

json_values = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=6,
)


@given(st.dictionaries(st.sampled_from(["axis", "to", "by", "x"]), json_values))
def test_a_move_that_parses_has_one_finite_target(args):
    text = json.dumps({"id": 1, "command": "move_axis", "args": {"axis": "a", **args}})
    try:
        command = parse_request(decode(text.encode())).command
    except BadRequest as refusal:
        assert refusal.code == "bad_request" and len(str(refusal).split()) > 2
    else:
        (target,) = (value for value in (command.to, command.by) if value is not None)
        assert abs(target) < float("inf")


def test_ten_thousand_malformed_messages_each_get_an_error_and_move_nothing(shared_daemon, client):
    before, history = simulate(client), client.request("history", {"limit": 1})
    with zmq.Context.instance().socket(zmq.DEALER) as dealer:
        dealer.rcvtimeo, dealer.linger = 30_000, 0
        dealer.connect(shared_daemon.endpoint)
        for frames in malformed_messages(10_000):
            dealer.send_multipart(frames)
            reply = json.loads(dealer.recv_multipart()[-1])
            assert reply["ok"] is False, frames
            assert reply["error"]["code"] != "internal", frames
        assert not dealer.poll(50)
    assert (simulate(client), client.request("history", {"limit": 1})) == (before, history)


@pytest.mark.parametrize(("kind", "prefix"), [(zmq.REQ, []), (zmq.DEALER, []), (zmq.DEALER, [b""])])
def test_every_kind_of_client_socket_gets_its_reply(shared_daemon, kind, prefix):
    with zmq.Context.instance().socket(kind) as socket:
        socket.rcvtimeo, socket.linger = 30_000, 0
        socket.connect(shared_daemon.endpoint)
        for payload, ok in ((b"", False), (b'{"id": "a1", "command": "status"}', True)):
            socket.send_multipart([*prefix, payload])
            *envelope, reply = socket.recv_multipart()
            assert (envelope, json.loads(reply)["ok"]) == (prefix, ok)
        assert json.loads(reply)["id"] == "a1"
