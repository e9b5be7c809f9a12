import asyncio
import json
import signal
import threading
import time
from contextlib import closing, nullcontext
from http.client import HTTPConnection
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest
from aiohttp import ClientSession, WSCloseCode
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.browser import console
from gpialignd.cli.main import main
from gpialignd.client import Client, NoReply
from gpialignd.console.outbox import MAX_WAITING, Outbox
from gpialignd.console.relay import PageRequest, Relay
from gpialignd.protocol.keys import read_public_key


def fetch(served, path, body=None, **headers):
    """As the page would ask, but for the headers given. None leaves one out."""
    address = urlsplit(served.observer_url).netloc
    headers = {"Host": address, "Origin": f"http://{address}"} | headers
    with closing(HTTPConnection(address, timeout=30)) as connection:
        sent = {name: value for name, value in headers.items() if value is not None}
        connection.request("GET" if body is None else "POST", path, body, sent)
        response = connection.getresponse()
        return SimpleNamespace(
            status=response.status, headers=response.headers, body=response.read()
        )


def asking(served, command, **fields):
    token = served.operator_url.partition("#token=")[2]
    request = {"id": 1, "command": command, "token": token, "seen_s": time.monotonic()}
    return json.dumps(request | fields)


def answer(served, command, **fields):
    return json.loads(fetch(served, "/request", asking(served, command, **fields)).body)


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": None},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "http://other.example"},
        {"Host": "other.example", "Origin": "http://other.example"},
        {"Host": "localhost.example", "Origin": "http://localhost.example"},
    ],
)
def test_another_site_is_refused_even_with_the_token(served, client, headers):
    body = asking(served, "take_control", name="desk")
    assert fetch(served, "/request", body, **headers).status == 403
    assert fetch(served, "/socket", **headers).status == 403
    assert client.status()["control"] is None


@pytest.mark.parametrize("path", ["/", "/static/main.js"])
def test_files_need_a_known_host_and_carry_a_strict_policy(served, path):
    assert fetch(served, path, Host="other.example").status == 403
    tunnelled = fetch(served, path, Host="localhost:9000")
    assert tunnelled.status == 200
    policy = tunnelled.headers["Content-Security-Policy"]
    assert "default-src 'none'" in policy
    assert "unsafe" not in policy


@pytest.mark.parametrize(
    ("fields", "code"),
    [
        ({"token": ""}, "no_token"),
        ({"token": "wrong"}, "no_token"),
        ({"token": "é"}, "no_token"),
        ({"seen_s": -60.0}, "expired"),
    ],
)
def test_a_change_needs_the_token_and_a_page_that_is_up_to_date(served, client, fields, code):
    assert answer(served, "take_control", name="desk", **fields)["error"]["code"] == code
    assert client.status()["control"] is None
    assert answer(served, "take_control", name="desk")["result"]["owner"] == "desk"


def test_only_well_formed_requests_for_what_the_page_offers_are_passed_on(served):
    assert answer(served, "simulate")["error"]["code"] == "unknown_command"
    assert answer(served, "run", args={"sequence": 3})["error"]["code"] == "bad_request"
    for body in ("", "[]", '{"id": 1}', asking(served, "abort", name="a\nb")):
        assert fetch(served, "/request", body).status == 400


def test_a_console_with_an_observers_key_changes_nothing(tmp_path, start_daemon):
    for name in ("daemon", "wall"):
        main(["keygen", name, "--dir", str(tmp_path)])
    wall = {"public_key": read_public_key(tmp_path / "wall.key").decode(), "role": "observer"}
    security = {"secret_key_file": str(tmp_path / "daemon.key_secret"), "clients": {"wall": wall}}
    daemon, _ = start_daemon({"security": security})
    keys = ("--key", f"{tmp_path}/wall.key_secret", "--server-key", f"{tmp_path}/daemon.key")
    with console("--endpoint", daemon.endpoint, *keys) as served:
        assert answer(served, "snapshot")["result"]["state"] == "idle"
        assert answer(served, "abort", validate_only=True)["error"]["code"] == "forbidden"
        assert answer(served, "park")["error"]["code"] == "forbidden"


def test_an_abort_passes_requests_that_are_stuck():
    released = threading.Event()

    def request(command, args, validate_only):
        if command != "abort" or validate_only:
            released.wait(60)
        return {}

    async def abort_behind_others(relay):
        def ask(command, **fields):
            asked = PageRequest(id=1, command=command, seen_s=time.monotonic(), **fields)
            return asyncio.create_task(relay.answer(asked))

        stuck = [ask(command) for command in ("history", "park") * 10]
        stuck += [ask("abort", validate_only=True) for _ in range(10)]
        assert (await ask("abort"))["ok"]
        assert not any(each.done() for each in stuck)
        released.set()
        await asyncio.gather(*stuck)

    daemon = nullcontext(SimpleNamespace(request=request))
    with closing(Relay(lambda name: daemon, lambda token: True)) as relay:
        asyncio.run(abort_behind_others(relay))


def test_a_page_that_stalls_holds_up_no_other_and_then_gets_the_present(served, client):
    async def next_messages(socket):
        await socket.send_str("ready")
        batch = await socket.receive_bytes(timeout=30)
        return json.loads(batch[4 : 4 + int.from_bytes(batch[:4], "little")])["messages"]

    async def watch():
        origin = served.observer_url.rstrip("/")
        async with (
            ClientSession(origin, headers={"Origin": origin}) as session,
            session.ws_connect("/socket") as stalled,
            session.ws_connect("/socket") as quick,
        ):
            await next_messages(quick)
            for _ in range(3):
                last = client.run("telescope-pupil", measure_only=True)
            while not any(
                each["data"].get("finished_at") and each["data"]["run_id"] == last
                for each in await next_messages(quick)
            ):
                pass
            owed = await next_messages(stalled)
            assert {each["data"]["run_id"] for each in owed if each["topic"] == "frame"} == {last}
            await quick.send_str("not a request")
            assert (await quick.receive(timeout=30)).data == WSCloseCode.POLICY_VIOLATION

    asyncio.run(watch())


@given(st.lists(st.sampled_from(["heartbeat", "frame", "step"]), min_size=1), st.integers(1, 300))
def test_a_slow_page_is_owed_only_the_newest_and_learns_what_it_missed(topics, repeats):
    outbox = Outbox()
    sent = [
        SimpleNamespace(topic=topic, seq=seq, boot_id="b", data={"run_id": "r", "step": seq // 2})
        for seq, topic in enumerate(topics * repeats)
    ]
    for message in sent:
        outbox.put(message, missed=False)
    taken, missed = outbox.take()
    kept = [each.topic for each in taken]
    assert len(taken) <= MAX_WAITING
    assert kept.count("heartbeat") <= 1
    assert kept.count("frame") <= 2
    assert taken[-1] == sent[-1]
    assert missed or kept.count("step") == topics.count("step") * repeats


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_the_demo_takes_its_daemon_and_its_files_with_it(stop, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    with console("--demo") as served, Client(served.endpoint) as client:
        assert answer(served, "snapshot")["result"]["simulated"]
        assert list(tmp_path.iterdir())
        served.process.send_signal(stop)
        assert served.process.wait(30) == 0
        with pytest.raises(NoReply):
            client.request("status", timeout_s=0.2)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--host", "console.invalid"], "--unencrypted-network"),
        (["--host", "*"], "one name or address"),
        (["--port", "70000"], "--port"),
        (["--demo"], "its own daemon"),
        (["--endpoint", "nonsense"], "not an endpoint"),
    ],
)
def test_bad_options_are_refused_with_the_cause(options, cause, shared_daemon, capsys):
    assert main(["--endpoint", shared_daemon.endpoint, "console", *options]) == 2
    assert cause in capsys.readouterr().err


def test_a_port_in_use_is_named(served, capsys):
    port = str(urlsplit(served.observer_url).port)
    assert main(["console", "--endpoint", served.endpoint, "--port", port]) == 2
    assert f"cannot listen on 127.0.0.1 port {port}" in capsys.readouterr().err
