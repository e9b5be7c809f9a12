"""The pages under docs/drivers are run as they are written."""

import math
import re
import socketserver
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from gpialignd.cli.local_daemon import LocalDaemon
from gpialignd.service.main import main as gpialignd
from tests.drivers.rig import repeating
from tests.support import do, until

PAGES = Path(__file__).parents[2] / "docs" / "drivers"


class AcmeController(socketserver.ThreadingTCPServer):
    daemon_threads = True
    position = target = 0.0

    def step(self):
        left = self.target - self.position
        self.position = self.target - math.copysign(max(abs(left) - 0.02, 0), left)


class AcmeLines(socketserver.StreamRequestHandler):
    def handle(self):
        stage = self.server
        for line in self.rfile:
            word, *target = line.decode().split()
            if word in ("MOVE", "STOP"):
                stage.target = float(target[0]) if target else stage.position
            replies = {"POS?": stage.position, "BUSY?": int(stage.position != stage.target)}
            self.wfile.write(f"{replies.get(word, 'OK')}\n".encode())


@pytest.fixture
def controller():
    with AcmeController(("127.0.0.1", 0), AcmeLines) as server, repeating(server.step, 0.003):
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        yield server
        server.shutdown()


def python(*words):
    ran = subprocess.run([sys.executable, "-m", *words], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stdout + ran.stderr
    return ran.stdout


def test_the_guides_plug_in_installs_passes_the_contract_and_serves_a_daemon(
    controller, tmp_path, monkeypatch
):
    guide = (PAGES / "plug-ins.md").read_text().replace("5025", str(controller.server_address[1]))
    package, site = tmp_path / "acme-stage", tmp_path / "site"
    package.mkdir()
    for name, code in re.findall(r"^`(\S+)`:\n\n```\w+\n(.*?)^```", guide, re.M | re.S):
        (package / name).write_text(code)
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir"]
    python("pip", "--isolated", "install", *offline, "--target", site, package)
    (package / "acme_stage.py").unlink()
    monkeypatch.setenv("PYTHONPATH", str(site))
    assert "6 passed" in python("pytest", package)

    with LocalDaemon(tmp_path, package / "bench.yaml") as daemon, daemon.client("tester") as client:
        until(lambda: client.status()["state"] == "idle")
        assert do(client, "move_axis", axis="focus", to=0.3)["state"] == "succeeded"
    assert controller.position == 0.3


@pytest.mark.parametrize("driver", ["indi", "bmc", "milk", "fits-folder", "micro-manager"])
def test_each_example_checks_without_the_sites_library_or_files(driver, tmp_path, capsys):
    (example,) = re.findall(r"```yaml\n(.*?)```", (PAGES / f"{driver}.md").read_text(), re.S)
    config = tmp_path / "bench.yaml"
    example = example.replace("\n  dm:", "\n  mems:")  # In place of the simulator's.
    config.write_text(f"version: 1\nextends: simulated-gpi\n{example}")
    assert gpialignd(["--check", "--config", str(config)]) == 0, capsys.readouterr().err
    assert f"driver: {driver}" in capsys.readouterr().out
