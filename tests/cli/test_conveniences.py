import json
import subprocess
from importlib.metadata import version
from pathlib import Path
from unittest.mock import Mock

import pytest
from astropy.io import fits

from gpialignd.cli.following import follow
from gpialignd.cli.main import main
from gpialignd.client import NoReply
from gpialignd.service.main import main as gpialignd


@pytest.fixture
def gpialign(shared_daemon, client, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GPIALIGN_ENDPOINT", shared_daemon.endpoint)

    def gpialign(words, status=0):
        assert main(words.split()) == status
        return "".join(capsys.readouterr())

    return gpialign


def test_expose_saves_the_picture_and_gives_its_levels(gpialign):
    printed = gpialign("expose pupil_viewer 0.03 -o a.fits")
    assert f"peak {fits.getdata('a.fits').max():.6g};" in printed and "saturated" in printed
    assert fits.getval("a.fits", "EXPTIME") == 0.03
    run = json.loads(gpialign("expose howfs 0.01 --json"))
    assert Path(run["file"]).name == f"{run['run_id']}.fits" and Path(run["file"]).exists()
    assert run["run_id"] in gpialign("show last")
    gpialign("expose howfs 0.01 -o absent/a.fits", status=2)
    assert run["run_id"] in gpialign("show last"), "it exposed with nowhere to save"


def test_devices_lists_the_names_that_other_commands_take(gpialign):
    rows = {line.split()[0]: line for line in gpialign("devices").splitlines()}
    assert "open, closed" in rows["shutter"] and " mm " in rows["apodizer_x"]


def test_mode_says_what_it_moved(gpialign):
    assert "moved fpm_wheel from FPM_H to FPM_K1" in gpialign("mode K1")
    gpialign("mode H")
    assert gpialign("history --command set_mode --mode K1").count("set_mode K1") == 1


@pytest.mark.parametrize(
    ("words", "meant"),
    [("stauts", "status"), ("run all --mesure-only", "--measure-only"), ("run lyto", "lyot")],
)
def test_a_misspelling_gets_a_hint(gpialign, words, meant):
    assert f"did you mean '{meant}'?" in gpialign(words, status=2)


@pytest.mark.parametrize(("program", "name"), [(main, "gpialign"), (gpialignd, "gpialignd")])
def test_both_programs_give_their_version(program, name, capsys):
    with pytest.raises(SystemExit, match="0"):
        program(["--version"])
    assert capsys.readouterr().out == f"{name} {version('gpialignd')}\n"


def test_bash_completes_a_command(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--completion", "bash"])
    typed = 'COMP_WORDS=(gpialign put); COMP_CWORD=1; _shtab_gpialign; echo "${COMPREPLY[@]}"'
    script = f"{capsys.readouterr().out}\n{typed}"
    ran = subprocess.run(["bash"], input=script, capture_output=True, text=True)
    assert ran.stdout == "put-back\n"


def test_ctrl_c_still_aborts_after_the_daemon_has_been_quiet():
    client = Mock(**{"wait.side_effect": [NoReply("quiet"), KeyboardInterrupt, "its end"]})
    assert follow(client, "its id") == "its end"
    client.abort.assert_called_once_with("its id")
