import json
import socket
import stat
from contextlib import suppress

import pytest
import zmq

from gpialignd.cli.main import main as gpialign
from gpialignd.client import Client, NoReply
from gpialignd.protocol.keys import read_public_key
from gpialignd.service.main import main as gpialignd
from tests.support import do, refusal


@pytest.mark.parametrize("option", ["--command-endpoint", "--telemetry-endpoint"])
@pytest.mark.parametrize("host", ["*", "0.0.0.0", "[::]", "eth0", "192.0.2.1", "127.0.0.1.example"])
def test_an_address_beyond_loopback_needs_curve(option, host, capsys):
    assert gpialignd(["--check", option, f"tcp://{host}:5730"]) == 2
    assert "CURVE" in capsys.readouterr().err


def test_the_handshakeless_framing_that_a_web_request_could_pass_for_is_refused(shared_daemon):
    request = b'{"id": 1, "command": "status"}'
    port = int(shared_daemon.endpoint.rpartition(":")[2])
    with socket.create_connection(("127.0.0.1", port), timeout=2) as plain:
        plain.sendall(bytes([1, 0, len(request) + 1, 0]) + request)
        heard = b""
        with suppress(TimeoutError, ConnectionError):
            while chunk := plain.recv(4096):
                heard += chunk
    assert b"result" not in heard


def test_keygen_keeps_the_secret_private_and_overwrites_nothing(tmp_path, capsys):
    assert gpialign(["keygen", "console", "--dir", str(tmp_path), "--json"]) == 0
    key = json.loads(capsys.readouterr().out)["public_key"]
    assert stat.S_IMODE((tmp_path / "console.key_secret").stat().st_mode) == 0o600
    assert gpialign(["keygen", "console", "--dir", str(tmp_path)]) == 2
    assert gpialign(["keygen", "../console", "--dir", str(tmp_path)]) == 2
    assert read_public_key(tmp_path / "console.key").decode() == key


def test_each_key_has_its_role_and_strangers_hear_nothing(tmp_path, start_daemon):
    for name in ("daemon", "operator", "observer", "stranger"):
        gpialign(["keygen", name, "--dir", str(tmp_path)])
    clients = {
        role: {"public_key": read_public_key(tmp_path / f"{role}.key").decode(), "role": role}
        for role in ("operator", "observer")
    }
    security = {"secret_key_file": str(tmp_path / "daemon.key_secret"), "clients": clients}
    daemon, keyless = start_daemon({"security": security})

    def connect(name):
        key_file, server = tmp_path / f"{name}.key_secret", tmp_path / "daemon.key"
        return Client(daemon.endpoint, name="desk", key_file=key_file, server_key_file=server)

    with connect("operator") as operator, connect("observer") as observer:
        assert do(operator, "flatten")["requester"] == "operator/desk"
        assert len(observer.request("history")["runs"]) == 1
        for command in ("abort", "flatten", "take_control", "simulate"):
            assert refusal(observer, command).code == "forbidden"
        with zmq.Context.instance().socket(zmq.SUB) as plain, observer.subscribe() as stream:
            plain.linger = 0
            plain.subscribe("")
            plain.connect(daemon.telemetry_endpoint)
            assert stream.receive(10)
            assert not plain.poll(700)
    with connect("stranger") as stranger:
        for outsider in (stranger, keyless):
            with pytest.raises(NoReply):
                outsider.request("status", timeout_s=0.5)
