import subprocess
import sys
from pathlib import Path

from benchmarks.soak import PRIVATE_MOUNTS
from tests.support import missing

STAND_IN_SOAK = "tests.service.stand_in_soak"


def test_a_short_fault_campaign_breaches_nothing():
    if subprocess.run(" ".join([*PRIVATE_MOUNTS, "true"]), shell=True).returncode:
        missing("needs unshare, from util-linux, and the right to make a mount namespace")
    command = [*PRIVATE_MOUNTS, sys.executable, "-m", STAND_IN_SOAK, "--private", "--quick"]
    soak = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert soak.returncode == 0, soak.stdout + soak.stderr
    assert "false successes" in soak.stdout
