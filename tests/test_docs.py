"""The manual's commands and examples work, and its tables and links are complete."""

import re
import shlex
import subprocess
import sys
import tomllib
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
import yaml
from astropy.io import fits
from pydantic import BaseModel

from benchmarks.night import learn_drift
from docs.make_reference import reference
from gpialign_hardware.sim import Bench, SimOptions
from gpialign_hardware.sim.lab.masks import design
from gpialignd.alignment import settings as alignment_settings
from gpialignd.alignment.advice import ADVICE
from gpialignd.cli.main import main as gpialign
from gpialignd.config import schema
from gpialignd.devices import settings as device_settings
from gpialignd.protocol.commands import COMMANDS
from gpialignd.service.main import main as gpialignd
from tests.support import do

pytestmark = pytest.mark.stand_in_optics

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
ONE_QUICK_SEQUENCE = {
    "alignment": {
        "all": ["telescope-pupil"],
        "sequences": {"telescope-pupil": {"frames": 1, "max_frames": 1, "goal": 0.1}},
    }
}


def read(page):
    return (ROOT / "docs" / page).read_text()


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", read(page), re.DOTALL | re.MULTILINE)


def run_commands(page, only=lambda line: True, **placeholders):
    lines = [line for block in blocks(page, "sh") for line in block.splitlines()]
    lines = [line for line in lines if only(line)]
    assert lines
    for line in lines:
        program, *words = (placeholders.get(word, word) for word in shlex.split(line, True))
        assert {"gpialign": gpialign, "gpialignd": gpialignd}[program](words) == 0, line


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    (tmp_path / "config").symlink_to(ROOT / "config")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))


def test_the_operating_commands_run(start_daemon, monkeypatch):
    daemon, client = start_daemon(ONE_QUICK_SEQUENCE)
    monkeypatch.setenv("GPIALIGN_ENDPOINT", daemon.endpoint)
    learn_drift(client)
    run_id = do(client, "run", sequence="all")["run_id"]
    run_commands("operating.md", only=lambda line: "contrast" not in line, RUN=run_id)


@pytest.mark.stand_in_optics(False)
def test_the_operating_commands_that_need_a_star_run(start_daemon, monkeypatch):
    daemon, _ = start_daemon(ONE_QUICK_SEQUENCE)
    monkeypatch.setenv("GPIALIGN_ENDPOINT", daemon.endpoint)
    run_commands("operating.md", only=lambda line: "contrast" in line)


@pytest.mark.parametrize("page", ["configuration.md", "deployment.md", "drivers.md"])
def test_the_set_up_commands_run_and_their_files_pass_the_check(page):
    run_commands(page)
    for block in blocks(page, "yaml"):
        Path("site.yaml").write_text(block)
        assert gpialignd(["--check", "--config", "site.yaml"]) == 0


def test_the_report_commands_run(shared_daemon, client, monkeypatch):
    monkeypatch.setenv("GPIALIGN_ENDPOINT", shared_daemon.endpoint)
    run_id = do(client, "flatten")["run_id"]
    run_commands("console.md", only=lambda line: line.startswith("gpialign report"), RUN=run_id)
    assert Path("night.html").read_text().count(run_id) > 0


def test_the_measuring_commands_run():
    bench, pokes = Bench(SimOptions()), np.zeros((64, 64))
    fits.writeto("dark.fits", bench.expose("pupil_viewer").data)
    bench.select(source="internal", shutter="open")
    fits.writeto("cube.fits", bench.expose("ifs").data)
    bench.select(pupil_viewer_fold="in", fpm_wheel="SCIENCE", lyot_wheel="Open")
    for name in ("frame.fits", "unpoked.fits"):
        fits.writeto(name, bench.expose("pupil_viewer").data)
    bench.select(apodizer_wheel="CLEAR")
    fits.writeto("open.fits", bench.expose("pupil_viewer").data)
    bench.select(apodizer_wheel="APOD_H")
    fits.writeto("design.fits", design("gpi_apodizer"))
    pokes[np.ix_([24, 41], [27, 44])] = 0.15
    bench.write_dm(pokes)
    fits.writeto("poked.fits", bench.expose("pupil_viewer").data)
    run_commands("measure.md")
    bench.select(apodizer_wheel="CLEAR", lyot_wheel="080m12_04")
    fits.writeto("stop.fits", bench.expose("pupil_viewer").data)
    (notebook,) = blocks("vision.md", "python")
    exec(notebook, {})


def test_the_protocol_examples_run(shared_daemon, client, monkeypatch):
    monkeypatch.setenv("GPIALIGN_ENDPOINT", shared_daemon.endpoint)
    sequencer, with_our_client = blocks("protocol.md", "python")
    assert "gpialignd" not in sequencer
    printed = [
        subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
        for code in (sequencer, with_our_client)
    ]
    assert float(printed[0]) < 0.25
    assert printed[1].split()[::2] == [b"succeeded", b"idle"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_make_targets_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
    for target in re.findall(r"(?:^|`)make (\w+)", page.read_text(), re.MULTILINE):
        assert f"\n{target}:" in (ROOT / "Makefile").read_text()


def test_every_command_argument_failure_and_setting_is_documented():
    wanted = {
        "protocol.md": [
            name for each in COMMANDS.values() for name in (each.name, *each.model_fields)
        ],
        "operating.md": [code for code in ADVICE if code != "aborted"],
        "configuration.md": [
            field
            for module in (schema, alignment_settings, device_settings)
            for model in vars(module).values()
            if isinstance(model, type) and issubclass(model, BaseModel)
            for field in model.model_fields
        ],
    }
    for page, names in wanted.items():
        assert [name for name in names if not re.search(rf"[`.]{name}[`.]", read(page))] == []


def test_the_architecture_page_shows_the_layers_that_are_enforced():
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]
    table = read("architecture.md").split("| part | job |")[1].split("\n\n")[0]
    rows = [re.findall(r"`(\w+)`", row.split("|")[1]) for row in table.splitlines()[2:]]
    layers = [layer.split(" | ") for layer in contracts["contracts"][0]["layers"]]
    assert list(map(sorted, rows)) == list(map(sorted, layers))


def test_the_reference_is_what_the_docstrings_say():
    assert read("reference.md") == reference(), "run make reference"


def test_the_citation_is_of_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == version("gpialignd")
