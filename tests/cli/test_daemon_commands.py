import csv
import io
import json

import pytest
from matplotlib.image import imread

from gpialignd.cli.main import main
from tests.support import simulate

pytestmark = pytest.mark.stand_in_optics

QUICK = "telescope-pupil"


@pytest.fixture
def gpialign(shared_daemon, client, capsys, tmp_path, monkeypatch):
    """Returns the exit status and all that was printed."""
    monkeypatch.chdir(tmp_path)

    def gpialign(*words):
        status = main(["--endpoint", shared_daemon.endpoint, *words])
        printed = capsys.readouterr()
        return status, printed.out + printed.err

    return gpialign


def test_run_shows_each_step_then_the_verdict(gpialign, client):
    simulate(client, misalign={"seed": 1, "percent": 2})
    status, text = gpialign("run", QUICK, "--measure-only")
    assert (status, "OUT OF TOLERANCE" in text) == (0, True)
    status, text = gpialign("run", QUICK)
    assert status == 0
    assert text.index("(initial)") < text.index("(confirmation)") < text.index("in tolerance")
    run_id = text.split()[-1]
    assert "(confirmation)" in gpialign("show", run_id)[1]
    assert "recorded" in gpialign("replay", run_id)[1]
    assert "aligned" in gpialign("status")[1]
    assert "current" in gpialign("setpoints", "list")[1]


def test_a_failed_run_exits_with_1_and_says_what_to_do(gpialign, client):
    simulate(client, fault={"part": "ao_wfs", "kind": "dark"})
    status, text = gpialign("run", QUICK)
    assert status == 1
    assert "no_light" in text
    assert "Check the source" in text


@pytest.mark.parametrize(
    ("words", "status"),
    [
        *((words, 0) for words in ("status", "health", "history", "abort", "flatten", "simulate")),
        *((words, 0) for words in ("control take", "control release", "drift show", "track off")),
        ("move apodizer_x --by -1e-2", 0),
        ("select filter_wheel H", 0),
        ("poke 30,40 31,40 --surface-um 0.1", 0),
        ("expose howfs 0.01 --frames 2", 0),
        ("run all --validate-only", 0),
        ("pause", 1),
        ("drift fit --mode K2 --since 2026-01-31T12:00Z", 1),
        ("setpoints apply --mode K2", 1),
        ("setpoints rollback ao_pair --mode K2", 1),
        ("move apodizer_x --to 99", 1),
        ("move apodizer_x --to nan", 2),
        ("run nonsense", 2),
        ("poke 30 --surface-um 0.1", 2),
        ("run", 2),
    ],
)
def test_every_command_speaks_json_and_text_with_the_same_exit_status(gpialign, words, status):
    as_json = gpialign(*words.split(), "--json")
    assert as_json[0] == gpialign(*words.split())[0] == status
    assert bool(json.loads(as_json[1]).get("error")) == (status != 0)


def test_a_name_stays_text_in_a_spreadsheet(gpialign, tmp_path):
    name = '=HYPERLINK("x"), é'
    gpialign("--name", name, "flatten")
    assert gpialign("history", "--csv", str(tmp_path / "runs.csv"))[0] == 0
    for text in ((tmp_path / "runs.csv").read_text("utf-8-sig"), gpialign("history", "--csv")[1]):
        assert next(csv.DictReader(io.StringIO(text)))["requester"] == f"'{name}"


def test_watch_prints_what_happens(gpialign):
    gpialign("run", QUICK, "--no-wait")
    status, text = gpialign("watch", "--duration-s", "1.5")
    assert (status, "the daemon is" in text) == (0, True)


def test_no_daemon_and_a_bad_endpoint_are_clear_errors(tmp_path, capsys):
    assert main(["status", "--endpoint", "nonsense"]) == 2
    assert main(["status", "--endpoint", f"ipc://{tmp_path}/none"]) == 1
    assert "is gpialignd running" in capsys.readouterr().err


def test_the_demo_aligns_everything_and_draws_it(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    assert main(["demo", "--seed", "4", "--json", "--plot", str(tmp_path / "demo.png")]) == 0
    result = json.loads(capsys.readouterr().out)
    alignments, (before, after) = result["alignments"], result["contrast"]
    assert 0 < after["mean"] < before["mean"]
    assert [each["name"] for each in alignments] == [QUICK, "ao-wfs", "apodizer", "lyot", "star"]
    for each in alignments:
        assert each["state"] == "succeeded"
        assert max(each["true"], each["measured"]) < min(each["tolerance"], each["initial"])
    assert imread(tmp_path / "demo.png").std() > 0.1
