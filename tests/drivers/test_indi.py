import os
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from xml.etree.ElementTree import fromstring
from xml.sax.saxutils import quoteattr

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from gpialign_hardware.frame_checks import check_exposure_time
from gpialign_hardware.indi.mechanisms import IndiAxis, IndiSelector
from gpialign_hardware.indi.session import parse_number
from gpialignd.errors import DeviceFault
from tests.drivers.rig import connected
from tests.support import require_program


@pytest.mark.slow
def test_the_drivers_pass_against_indiserver_and_its_simulators(tmp_path):
    require_program("indiserver", "indi-bin")
    isolated = [require_program("unshare", "util-linux"), "-rn" if os.geteuid() else "-n"]
    if refusal := subprocess.run([*isolated, "true"], capture_output=True, text=True).stderr:
        reason = f"needs a network namespace, as indiserver listens everywhere: {refusal}"
        (pytest.fail if os.environ.get("REQUIRE_SYSTEM_PACKAGES") else pytest.skip)(reason)
    cases = Path(__file__).with_name("indi_simulators.py")
    words = ["-q", "-p", "no:cacheprovider", f"--basetemp={tmp_path}", str(cases)]
    ran = subprocess.run(
        [*isolated, sys.executable, "-m", "pytest", *words], capture_output=True, text=True
    )
    assert ran.returncode == 0, ran.stdout + ran.stderr


@contextmanager
def scripted_stage(after_a_command, device="stage", state="Idle"):
    """A stage with MagAO-X's kind of names, for what the simulators never do."""
    heard = []

    def report(verb, state, current, message=""):
        one = "def" if verb == "def" else "one"
        return (
            f'<{verb}NumberVector device={quoteattr(device)} name="position" state="{state}" '
            f'message="{message}"><{one}Number name="current">{current}</{one}Number>'
            f'<{one}Number name="target">0</{one}Number></{verb}NumberVector>'
        ).encode()

    def serve():
        now, to_come = (state, 0), []
        with server.accept()[0] as link, link.makefile("rb") as lines, suppress(OSError):
            for line in lines:
                heard.append(fromstring(line))
                if heard[-1].tag == "newNumberVector":
                    link.sendall(report("set", *now))  # A poll from before the command.
                    now, *to_come = after_a_command
                    continue
                link.sendall(report("def", *now))
                while to_come:
                    time.sleep(0.03)
                    link.sendall(report("set", *(now := to_come.pop(0))).replace(b"deg", b"\xb0"))

    with socket.create_server(("127.0.0.1", 0)) as server:
        thread = threading.Thread(target=serve, daemon=True)
        thread.start()
        options = {"host": "127.0.0.1", "port": server.getsockname()[1], "device": device}
        names = {"position": "position.current", "target": "position.target"}
        with connected("indi", "axis", options | names | {"tolerance": 0.1}) as axis:
            axis.options = axis.options.model_copy(update={"patience_s": 0.1})
            yield axis, heard
        thread.join()


@pytest.mark.parametrize(
    ("state", "reports"),
    [
        ("Idle", [("Ok", 0), ("Busy", 2), ("Ok", 5)]),
        ("Idle", [("Busy", 5), ("Busy", 6), ("Idle", 5)]),
        ("Alert", [("Busy", 0), ("Ok", 5)]),
    ],
    ids=["Ok before it starts", "passing the target", "an old alert"],
)
def test_a_move_ends_only_at_rest_on_the_target(state, reports):
    with scripted_stage(reports, state=state) as (axis, _):
        axis.move(5)
        reported = axis._session.properties["position"]
        assert (reported.state, reported.number("current")) == reports[-1]


@pytest.mark.parametrize(
    ("reports", "why"),
    [
        ([("Busy", 0), ("Alert", 2, "stalled at 2 deg")], "Alert: stalled at 2"),
        ([("Busy", 0), ("Ok", 2)], "stopped short of 5"),
    ],
)
def test_a_move_that_fails_says_why(reports, why):
    with scripted_stage(reports) as (axis, _), pytest.raises(DeviceFault, match=why):
        axis.move(5)


@given(st.text("<>&'\"/=é a", min_size=1))
def test_a_name_stays_text_in_the_xml(device):
    with scripted_stage([("Ok", 5)], device) as (axis, heard):
        axis.move(5)
    assert {message.get("device") for message in heard} == {device}
    (command,) = (message for message in heard if message.tag != "getProperties")
    assert [(one.get("name"), one.text) for one in command] == [("target", "5.0")]


@pytest.mark.parametrize(
    ("text", "value"), [(" 1.5e3\n", 1500), ("-0:30", -0.5), ("12:15:36", 12.26), ("1 30", 1.5)]
)
def test_numbers_may_be_sexagesimal(text, value):
    assert parse_number(text) == pytest.approx(value)


@pytest.mark.parametrize(
    ("driver", "options", "why"),
    [
        (IndiAxis, {"position": "ANGLE", "tolerance": 1}, "PROPERTY.ELEMENT"),
        (IndiSelector, {"names": "a\0b"}, "printable"),
        (IndiSelector, {"positions": {"in": 1, "out": 1}}, "same slot"),
        (IndiSelector, {"positions": {"in": "IN"}}, "slot numbers"),
    ],
)
def test_bad_options_are_refused(driver, options, why):
    with pytest.raises(ValidationError, match=why):
        driver.Options(device="a", **options)


@pytest.mark.parametrize(("taken_s", "is_taken"), [(0.105, True), (0.2, False), (0, False)])
def test_an_exposure_time_may_be_rounded_but_not_replaced(taken_s, is_taken):
    with nullcontext() if is_taken else pytest.raises(DeviceFault, match=r"not 0\.1 s"):
        assert check_exposure_time(0.1, taken_s, "EXPTIME") is None
