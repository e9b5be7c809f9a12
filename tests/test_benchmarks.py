"""The benchmarks ask what they claim to, and can fall short."""

import json
from collections import Counter

import numpy as np
import pytest
from astropy.io import fits

from benchmarks import hardware_time, night, reference_frames
from benchmarks.mutation.__main__ import choose, parse
from benchmarks.mutation.checks import Check
from tests.sim.rig import PUPIL_PATH, lit_bench


@pytest.mark.parametrize("pace", [night.FINE, night.COARSE])
def test_no_step_of_the_night_looks_like_a_false_reading(pace):
    hours, zeniths_deg = np.transpose([(0, 0), *night.pointings(pace)])
    assert (hours[-1], zeniths_deg.max()) == (10, 60)
    assert np.diff(hours).min() > 0
    assert np.abs(np.diff(zeniths_deg)).max() < 5
    assert np.abs(np.diff([night.air_c(hour) for hour in hours])).max() < 0.5


def test_a_moment_out_of_tolerance_between_two_looks_spoils_the_night(start_daemon, monkeypatch):
    _, client = start_daemon({"alignment": {"all": ["telescope-pupil"]}})

    def pointings(pace):
        yield 0.01, 0
        for by in (1, -1):
            client.request("simulate", {"request": {"move": {"part": "input_fold_tip", "by": by}}})
        yield from [(0.02, 0), (0.04, 0)]

    monkeypatch.setattr(night, "pointings", pointings)
    verdict = night.judge_a_night(client, False, night.COARSE)["telescope-pupil"]
    assert verdict == (pytest.approx(2, rel=0.2), pytest.approx(0.75))


def test_absent_reference_frames_are_skipped_with_the_reason(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("REFERENCE_FRAMES", str(tmp_path / "absent"))
    assert reference_frames.run(quick=False) == []
    assert str(tmp_path / "absent") in capsys.readouterr().out


def test_reference_frames_give_their_error_and_a_wrong_find_falls_short(tmp_path, monkeypatch):
    bench, folder = lit_bench(PUPIL_PATH), tmp_path / "set"
    folder.mkdir()
    fits.writeto(folder / "ring.fits", bench.expose("pupil_viewer").data)
    x, y = bench.true_pixels("pupil_viewer")["apodizer"]
    case = {"args": ["apodizer", "ring.fits"]}
    cases = [case | {"group": "a", "center": [x + 3, y + 4]}, case | {"group": "b", "refuse": True}]
    (folder / "cases.json").write_text(json.dumps(cases))
    monkeypatch.setenv("REFERENCE_FRAMES", str(tmp_path))
    cells = {(each.name, each.column): each for each in reference_frames.run(quick=False)}
    assert cells["set: a", "rms error"].value == pytest.approx(5, abs=0.5)
    short = [cell for cell, figure in cells.items() if not figure.holds]
    assert short == [("set: b", "wrongly found or refused")]


@pytest.mark.parametrize(("slowest_s", "holds"), [(150, True), (151, False)])
def test_the_slowest_knock_may_take_half_as_long_again_as_the_median(slowest_s, holds):
    cases = ("from cold", "after a 2 % knock", "with nothing moved")
    benches = [
        hardware_time.Timed({case: Counter(wheels=seconds) for case in cases}, [], [1])
        for seconds in (90, 100, slowest_s)
    ]
    short = [(it.name, it.column) for it in hardware_time.figures(benches) if not it.holds]
    assert short == ([] if holds else [("slowest over the median", "after a 2 % knock")])


CHECKS = [Check(number, f"{number // 10}.py", 1, "guard", "if wrong") for number in range(100)]


def chosen(arguments):
    return [check.number for check in choose(CHECKS, parse(arguments.split()))]


def test_a_sample_of_mutations_depends_only_on_its_seed():
    assert chosen("") == list(range(100))
    assert chosen("--sample 20") == chosen("--sample 20") != chosen("--sample 20 --seed 2")
    assert len(set(chosen("--sample 20"))) == 20
    assert chosen("--sample 500") == list(range(100))


def test_mutations_of_changed_files_come_first_and_others_make_up_a_sample(monkeypatch):
    changed = {"old": ["README.md", "gpialignd/3.py"], "new": []}
    monkeypatch.setattr("benchmarks.source.changed_since", changed.get)
    assert chosen("--since old") == list(range(30, 40))
    assert chosen("--since new") == []
    assert set(chosen("--since old --sample 4")) < set(range(30, 40))
    assert set(chosen("--since old --sample 15")) > set(range(30, 40))
    assert len(chosen("--since new --sample 15")) == 15
