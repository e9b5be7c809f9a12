"""The benchmarks ask what they claim to, and can fall short."""

import json

import numpy as np
import pytest
from astropy.io import fits

from benchmarks import night, reference_frames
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
    error, _, wrong = reference_frames.run(quick=False)
    assert (error.value, wrong.holds) == (pytest.approx(5, abs=0.5), False)
