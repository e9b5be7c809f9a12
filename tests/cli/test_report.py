import base64
import io
import json
import re
import shutil

import pytest
from matplotlib.image import imread

from gpialignd.cli.main import main
from tests.support import do, simulate

pytestmark = pytest.mark.stand_in_optics

QUICK = "telescope-pupil"


@pytest.fixture
def report(shared_daemon, client, tmp_path):
    def report(run):
        path = tmp_path / "report.html"
        words = ["--endpoint", shared_daemon.endpoint, "report", run["run_id"], "-o", str(path)]
        assert main(words) == 0
        return path.read_text(encoding="utf-8")

    return report


def pictures(page):
    sources = re.findall(r'\b(?:src|href)="([^"]*)"', page)
    assert all(source.startswith("data:image/png;base64,") for source in sources)
    return [imread(io.BytesIO(base64.b64decode(each.partition(",")[2]))) for each in sources]


def test_a_report_holds_its_table_pictures_and_moves_and_outlives_the_frames(
    report, client, shared_daemon
):
    simulate(client, misalign={"seed": 4, "percent": 2})
    with shared_daemon.client("<script>x</script>") as marked_up:
        run = do(marked_up, "run", sequence=QUICK)
    page, (result,) = report(run), run["alignments"]
    assert "<h1>In tolerance" in page
    assert "SIMULATED" in page
    assert f"{result['residual']:.4f} ± {result['sigma']:.4f}" in page
    assert f"{result['axes']['input_fold_tip']:.4f}" in page
    assert "<script" not in page
    assert "&lt;script&gt;x" in page
    assert [picture.std() > 0 for picture in pictures(page)] == [True] * 3

    shutil.rmtree(next(shared_daemon.state_dir.rglob(run["run_id"])))
    page = report(run)
    assert "holds no frames" in page
    assert len(pictures(page)) == 1


def test_a_measurement_out_of_tolerance_is_not_reported_as_good(report, client):
    simulate(client, misalign={"seed": 1, "percent": 2})
    page = report(do(client, "run", sequence=QUICK, measure_only=True))
    assert "<h1>Out of tolerance" in page
    assert "✓" not in page


def test_a_failed_run_shows_its_cause_its_advice_and_the_frames_that_failed(report, client):
    simulate(client, fault={"part": "pupil_viewer", "kind": "dark"})
    run = do(client, "run", sequence="apodizer")
    page = report(run)
    assert "<h1>Failed" in page
    assert run["error"]["message"] in page
    assert run["error"]["advice"] in page
    assert len(pictures(page)) == 3


def test_runs_that_align_nothing_have_reports_too(report, client):
    assert "by hand" in report(do(client, "move_axis", axis="apodizer_x", by=0.01))
    page = report(do(client, "expose", camera="howfs", exposure_s=0.01))
    assert len(pictures(page)) == 1
    assert "camera: howfs" in page


def test_the_file_is_named_after_the_run_and_errors_write_none(
    client, shared_daemon, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    words = ["--endpoint", shared_daemon.endpoint, "report"]
    run_id = do(client, "flatten")["run_id"]
    assert main([*words, "no-such-run"]) == 1
    assert main([*words, run_id, "-o", "absent/report.html"]) == 2
    assert not list(tmp_path.iterdir())
    assert main([*words, run_id, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["report"] == f"{run_id}.html"
    assert (tmp_path / f"{run_id}.html").exists()
