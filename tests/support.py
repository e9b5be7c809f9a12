"""Helpers for tests of a running daemon."""

import math
import os
import shutil
import time

import pytest

from gpialignd.errors import GpialignError


def missing(reason):
    """Skip for want of something from the system, except where CI has promised it."""
    (pytest.fail if os.environ.get("REQUIRE_SYSTEM_PACKAGES") else pytest.skip)(reason)


def require_program(name, package):
    return shutil.which(name) or missing(f"needs {name}, from the system package {package}")


def until(condition, patience_s=30):
    """The condition's first true value."""
    end_s = time.monotonic() + patience_s
    while not (value := condition()):
        assert time.monotonic() < end_s, "the condition never came true"
        time.sleep(0.01)
    return value


def do(client, command, **args):
    """Send a command that makes a run, and return the ended run."""
    return client.wait(client.request(command, args)["run_id"], 600)


def refusal(client, command, **args):
    with pytest.raises(GpialignError) as caught:
        client.request(command, args)
    return caught.value


def simulate(client, **request):
    return client.request("simulate", {"request": request})


def true_residual(client, alignment):
    return math.hypot(*simulate(client)["misalignment"][alignment])


def hang_while_poked(client):
    """Start a run that stays in its first poked exposure, and return its id."""
    simulate(client, fault={"part": "ao_wfs", "kind": "hang", "after_calls": 4})
    run_id = client.run("telescope-pupil")
    until(lambda: simulate(client)["dm_peak_um"] > 0)
    return run_id
