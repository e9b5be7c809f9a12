"""What the file says, what was found, and which of them counts."""

import json
from contextlib import closing
from copy import deepcopy

import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.bare_rig import bare_gpi
from gpialignd.alignment.validity.findings import Finding
from gpialignd.archive.archive import Archive
from gpialignd.cli.findings_file import findings_file
from gpialignd.commissioning.contradictions import contradictions
from gpialignd.commissioning.in_force import InForce, as_dump
from gpialignd.commissioning.overlay import with_findings
from gpialignd.config.loading import load_config
from gpialignd.errors import BadInput
from tests.quick_daemon import merged

BARE = bare_gpi("telescope-pupil")
SEQUENCE = ("alignment", "sequences", "telescope-pupil")
WFS = {"center": [23.5, 23.5], "rotation_deg": 90.0, "mirrored": False}


def finding(*key, value, **more):
    return Finding(key=key, value=value, **{"sigma": 0.01, "note": "It was measured."} | more)


CENTER = finding("devices", "mems", "pupil_center", value=[35.5, 32.5], agrees=(0, 0.1))
FINDINGS = (
    CENTER,
    finding("devices", "mems", "pupil_diameter_actuators", value=43.2, agrees=(35, 44)),
    finding("devices", "mems", "bad_actuators", value=[[3, 4]]),
    finding("devices", "input_fold_tip", "approach", value=0.05, agrees=(0.02, 9)),
    finding("alignment", "correctors", "input_fold", "calibration_step", value=[1.0, 1.1]),
    finding(*SEQUENCE, "poke_um", value=0.2),
    finding(*SEQUENCE, "pupil_diameter_px", value=43.2, agrees=(41, 45)),
    finding(*SEQUENCE, "wfs", value=WFS),
    finding(*SEQUENCE, "repeatability", "fpm_wheel", value=0.1, agrees=(0.05, 9)),
    finding(*SEQUENCE, "exposure_s", value=0.01),
    finding("response", "telescope-pupil", value={"input_fold_tip": [1, 0]}),
)


def nested(key, value):
    return {key[0]: nested(key[1:], value)} if key else value


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("typed") / "bench.yaml"

    def load(changes=None):
        path.write_text(json.dumps(merged(deepcopy(BARE), changes or {})))
        return load_config(path)

    load.path = path
    return load


@pytest.fixture
def restart(tmp_path, load):
    """What is in force after a start with this file, and after any work."""

    def restart(changes=None, work=lambda in_force: None):
        typed = load(changes)
        archive = Archive(tmp_path, as_dump(typed), simulated=True, max_frames_mb=1, max_runs=100)
        with closing(archive.database):
            work(in_force := InForce(typed, archive))
        return in_force

    restart(work=lambda in_force: in_force.keep("run", FINDINGS))
    return restart


def test_findings_fill_what_is_left_out_but_not_the_exposure(load):
    config = with_findings(load(), FINDINGS)
    sequence = config.alignment.sequences["telescope-pupil"]
    assert (config.dm.center, config.dm.bad_actuators) == ((35.5, 32.5), ((3, 4),))
    assert (sequence.wfs.rotation_deg, sequence.repeatability) == (90, {"fpm_wheel": 0.1})
    assert sequence.exposure_s is None


@pytest.mark.parametrize(
    ("key", "wrong", "right"),
    [
        ("pupil_center", [36.0, 32.5], [35.55, 32.5]),
        ("pupil_diameter_actuators", 46.0, 40.0),
        ("bad_actuators", [], [[3, 4], [9, 9]]),
        ("approach", 0.0, 0.5),
        ("pupil_diameter_px", 40.0, 44.0),
        ("wfs", WFS | {"mirrored": True}, WFS | {"rotation_deg": -88.0}),
        ("fpm_wheel", 0.0, 0.3),
    ],
)
def test_a_typed_value_wins_and_a_wrong_one_is_given_with_both_numbers(load, key, wrong, right):
    (found,) = (each for each in FINDINGS if each.key[-1] == key)
    assert list(contradictions(load(nested(found.key, right)), FINDINGS)) == []
    typed = load(nested(found.key, wrong))
    (warning,) = contradictions(typed, FINDINGS)
    assert f"{key} is typed as {json.dumps(wrong)}" in warning
    assert f"found {json.dumps(found.value)}" in warning
    assert with_findings(typed, [found]) == typed


def test_findings_outlive_a_restart_and_a_change_that_is_not_theirs(restart):
    in_force = restart(nested((*SEQUENCE, "tolerance"), 0.3))
    assert in_force.findings == FINDINGS
    assert not any("commission" in warning for warning in in_force.warnings)


@pytest.mark.parametrize(
    ("key", "value", "dropped"),
    [
        (("devices", "input_fold_tip", "unit"), "urad", {"approach", "calibration_step"}),
        (("devices", "input_fold_tilt", "limits"), [-1, 1], {"calibration_step"}),
        (("devices", "mems", "max_poke_um"), 0.1, {"poke_um"}),
        (("devices", "mems", "pupil_diameter_actuators"), 40, {"pupil_diameter_px"}),
        (("devices", "fpm_wheel", "options", "part"), "lyot_wheel", {"fpm_wheel"}),
    ],
)
def test_a_finding_is_dropped_with_what_it_rests_on(restart, key, value, dropped):
    in_force = restart(nested(key, value))
    assert {each.key[-1] for each in FINDINGS if each not in in_force.findings} == dropped


def test_findings_of_a_sequence_that_has_gone_are_dropped(restart, monkeypatch):
    own = BARE["alignment"]["sequences"]["telescope-pupil"] | {"recipe": "telescope-pupil"}
    monkeypatch.setitem(BARE["alignment"], "sequences", {"beam": own})
    in_force = restart({"alignment": {"all": ["beam"]}})
    assert in_force.config.dm.center == (35.5, 32.5)
    assert "all needs beam.wfs" in in_force.warnings[-1]


def test_work_that_fails_leaves_the_old_findings_in_force(restart):
    def fail(in_force):
        with pytest.raises(ZeroDivisionError), in_force.on_trial():
            assert in_force.config.dm.bad_actuators == ()
            in_force.try_out([CENTER.changed(value=[30, 30])])
            _ = 1 / 0

    assert restart(work=fail).config.dm.center == (35.5, 32.5)


def test_a_centre_that_is_the_same_within_its_errors_is_not_changed(restart):
    in_force = restart()
    assert in_force.steadied(CENTER.changed(value=[35.52, 32.49])).value == [35.5, 32.5]
    assert in_force.steadied(CENTER.changed(value=[35.6, 32.5])).value == [35.6, 32.5]


@given(note=st.text(), unit=st.text(), name=st.sampled_from(["a b.yaml", "#x", "null", "é: 1"]))
def test_a_written_file_means_what_was_found_whatever_its_texts(load, note, unit, name):
    typed, base = load(), load.path.with_name(name)
    base.write_bytes(load.path.read_bytes())
    details = [each.changed(note=note, unit=unit).model_dump(mode="json") for each in FINDINGS]
    run = {"run_id": "1", "simulated": True, "mode": note, "finding_details": details}
    path = load.path.parent / "found" / "found.yaml"
    path.parent.mkdir(exist_ok=True)
    path.write_text(findings_file(run, path, base), encoding="utf-8")
    assert as_dump(load_config(path)) == as_dump(with_findings(typed, FINDINGS))


def test_a_relative_path_starts_at_the_file_that_holds_it(load, tmp_path):
    load({"service": {"state_dir": "state"}})
    (path := tmp_path / "more.yaml").write_text(f"version: 1\nextends: {load.path}\n")
    assert load_config(path).service.state_dir == load.path.with_name("state")


@pytest.mark.parametrize(("base", "words"), [("a.yaml", "extend itself"), ("b", "no file")])
def test_a_file_cannot_extend_itself_or_nothing(tmp_path, base, words):
    (path := tmp_path / "a.yaml").write_text(f"version: 1\nextends: {base}\n")
    with pytest.raises(BadInput, match=f"a.yaml:2: extends: .*{words}"):
        load_config(path)
