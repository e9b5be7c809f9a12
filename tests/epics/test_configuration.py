"""Options and examples, none of which needs an IOC."""

import subprocess
import sys

import pytest
from pydantic import ValidationError

from gpialign_hardware.epics import EpicsBackend
from gpialignd.devices.lookup import find_driver
from gpialignd.errors import DeviceFault
from tests.epics.iocs import ROOT

CHECK_OFFLINE = """
import sys
sys.modules.update(epics=None, pymmcore=None, bmc=None, pyMilk=None)
def forbid_sockets(event, _):
    if event.startswith("socket."):
        raise SystemExit(event)
sys.addaudithook(forbid_sockets)
from gpialignd.service.main import main
sys.exit(main(["--check", "--config", sys.argv[1]]))
"""


@pytest.mark.parametrize("example", ["epics-bench.yaml", "mixed-bench.yaml"])
def test_an_example_is_checked_with_no_network_and_no_vendors_library(example):
    command = [sys.executable, "-c", CHECK_OFFLINE, ROOT / "config" / example]
    checked = subprocess.run(command, capture_output=True, text=True)
    assert checked.returncode == 0, checked.stderr
    assert "driver: epics" in checked.stdout


def test_without_pyepics_the_fault_says_how_to_install_it(ioc, monkeypatch):
    monkeypatch.setitem(sys.modules, "epics", None)
    gauge = find_driver("epics", "gauge")
    backend = EpicsBackend(EpicsBackend.Options(**ioc.options))
    with pytest.raises(DeviceFault, match=r"pip install '\.\[epics\]'"):
        gauge(gauge.Options(pv="elevation"), backend).connect()


@pytest.mark.parametrize(
    "address", ["", "a.example b.example", "a.example:0", "a.example:65536", "a..example", ":5064"]
)
def test_a_malformed_address_is_refused(address):
    with pytest.raises(ValidationError, match="neither host nor host:port"):
        EpicsBackend.Options(addresses=[address])


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("axis", {}, "either motor or set_point"),
        ("axis", {"motor": "m1.VAL"}, "with no field"),
        ("gauge", {"pv": "two words"}, "pattern"),
        ("gauge", {"pv": "t", "scale": 0}, "must not be zero"),
    ],
)
def test_options_that_cannot_work_are_refused(kind, options, message):
    with pytest.raises(ValidationError, match=message):
        find_driver("epics", kind).Options(**options)
