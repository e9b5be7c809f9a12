"""The raw contrast: its value, its place in runs and reports, and the warning that it can raise."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from benchmarks.contrast import contrast_errors
from benchmarks.focal_masks import lab_config, place_star
from benchmarks.rig import Rig
from gpialign_hardware.sim.drivers import SimCamera
from gpialignd.alignment.control import contrast
from gpialignd.alignment.control.contrast import measure_contrast
from gpialignd.alignment.control.photometry import Scale
from gpialignd.alignment.validity.contrast_records import Contrast
from gpialignd.cli.main import main
from gpialignd.errors import Aborted, DeviceFault, GpialignError, NotFound
from gpialignd.protocol.wording import contrast_in_words
from gpialignd.supervisor import contrast_watch
from gpialignd.vision.contrast import peak_near
from gpialignd.vision.measurement import Measurement
from tests.support import do, simulate


@pytest.mark.parametrize("mask", ["spot", "vortex"])
def test_against_the_bare_star_it_is_the_simulators_and_nothing_moves(mask):
    with Rig(lab_config(), bench="lab", seed=12, focal_mask=mask, misalignment_percent=0) as rig:
        for offset_lod in (0.1, 0.3):
            place_star(rig, offset_lod)
            mean_error, ring_errors = contrast_errors(rig, "coronagraph")
            assert np.abs([mean_error, *ring_errors]).max() < 0.2
        assert len(ring_errors) > 4  # The brighter halo stands clear however the bias drifts.
        assert not any(rig.control()["axes"].values())


def test_against_satellite_spots_it_is_the_simulators():
    with Rig(seed=12, misalignment_percent=0) as rig:
        mean_error, ring_errors = contrast_errors(rig, "J")
        assert np.abs([mean_error, *ring_errors]).max() < 0.2


@given(st.floats(-0.5, 0.5), st.floats(-0.5, 0.5), st.floats(2, 6))
def test_a_peak_is_found_between_pixels(x, y, lod_px):
    rows, columns = np.indices((61, 61)) - 30
    phases = np.pi * np.hypot(columns - x, rows - y) / lod_px + 1e-9
    image = (2 * special.j1(phases) / phases) ** 2
    assert peak_near(image, 31 + 30j, lod_px) == pytest.approx(1, abs=0.04)


def test_the_command_prints_and_draws_it_and_leaves_the_bench(
    shared_daemon, client, tmp_path, capsys
):
    found = simulate(client)
    assert main(["--endpoint", shared_daemon.endpoint, "contrast"]) == 0
    assert "against the satellite spots" in capsys.readouterr().out
    assert [simulate(client)[it] == found[it] for it in ("axes", "selectors")] == [True, True]
    run_id = client.request("history")["runs"][0]["run_id"]
    report = tmp_path / "report.html"
    assert main(["--endpoint", shared_daemon.endpoint, "report", run_id, "-o", str(report)]) == 0
    assert report.read_text().count("<img") == 2
    assert "holds no frames" not in report.read_text()
    assert "contrast" not in do(client, "flatten")


@pytest.fixture
def contrasts(monkeypatch):
    """Each measurement gives the next of these, or raises it."""
    waiting = []

    def measure(context, when):
        if isinstance(mean := waiting.pop(0), Exception):
            raise mean
        return Contrast(when=when, sequence="star", mean=mean, mean_sigma=0.04 * mean)

    monkeypatch.setattr(contrast_watch, "measure_contrast", measure)
    return waiting


def test_health_warns_of_a_contrast_that_is_clearly_worse_only_while_aligned(quick, contrasts):
    contrasts += [1e-3, 1e-6, 2e-6, 4e-6, 4e-6]
    run = quick.align(contrast=True)
    assert [(it["when"], it["mean"]) for it in run["contrast"]] == [
        ("before", 1e-3),
        ("after", 1e-6),
    ]
    quick.do("contrast")
    assert quick.warnings() == ""
    quick.do("contrast")
    quick.restart().polled()
    assert f"last contrast was 4.0e-06, against 1.0e-06 in run {run['run_id']}" in quick.warnings()
    quick.do("move_axis", axis="apodizer_x", by=0.1)
    assert "contrast" not in quick.warnings()
    quick.align()
    assert "contrast" in quick.warnings()
    quick.do("contrast", forget_best=True)
    assert quick.warnings() == ""


def test_a_poor_contrast_from_before_the_alignment_is_no_warning(quick, contrasts):
    contrasts += [1e-6, 1e-3]
    quick.do("contrast")
    quick.do("contrast")
    quick.align()
    assert quick.warnings() == ""


def test_a_contrast_that_cannot_be_measured_fails_no_alignment(quick, contrasts):
    contrasts += [NotFound("no spots"), 1e-6, NotFound("no spots")]
    before, after = quick.align(contrast=True)["contrast"]
    assert (before["error"]["code"], after["error"]) == ("not_found", None)
    assert quick.do("contrast")["state"] == "failed"


def test_a_new_scale_starts_a_new_best(quick, contrasts):
    contrasts += [1e-6, 9e-6]
    quick.align()
    quick.do("contrast")
    quick.restart(alignment={"modes": {"H": {"satellite_ratio": 1.5e-3}}}).do("contrast")
    assert quick.warnings() == ""


def test_it_says_which_masks_were_not_the_modes():
    with Rig(lab_config(), bench="lab", seed=12, misalignment_percent=0) as rig:
        words = contrast_in_words(measure_contrast(rig.context("coronagraph"), "now").model_dump())
        assert words.endswith("with apodizer_wheel out, unlike the mode")


def test_light_that_comes_and_goes_between_the_repeats_is_named(monkeypatch):
    expose, darks = SimCamera.expose, []

    def fading(camera, exposure_s):
        if camera._bench.selected("shutter") == "closed":
            darks.append(exposure_s)
        return expose(camera, exposure_s / (20 if len(darks) > 2 else 1))

    monkeypatch.setattr(SimCamera, "expose", fading)
    with (
        Rig(seed=12, frame_buffer_depth=0) as rig,
        pytest.raises(GpialignError, match="came and went"),
    ):
        measure_contrast(rig.context(), "now")


def test_with_nothing_to_scale_it_by_it_is_refused(unstarted):
    quick = unstarted.start(alignment={"modes": {"H": {"satellite_ratio": None}}})
    assert "satellite_ratio" in str(quick.refusal("contrast"))
    assert "needs a scale" in str(quick.refusal("run", sequence="all", contrast=True))


@pytest.mark.parametrize(
    ("level", "peak", "lod_px", "code"),
    [(5, 0, 3, "not_found"), (5, 1e6, 20, "not_found"), (-5, 1e6, 3, "light_in_dark")],
    ids=["no peak", "no ring", "below the dark"],
)
def test_a_halo_that_gives_no_true_contrast_is_refused(rig, monkeypatch, level, peak, lod_px, code):
    is_near = np.hypot(*np.indices((101, 101)) - 50) < 50
    repeats = list(np.random.default_rng(0).normal(level, 1, (4, 101, 101)) * is_near)
    scale = Scale(Measurement((50, 50), 0.1), lod_px, peak, 0.1)
    monkeypatch.setattr(contrast, "_halo", lambda imager: repeats)
    monkeypatch.setattr(contrast, "_by_the_grid", lambda image, mode: scale)
    with pytest.raises(GpialignError) as caught:
        measure_contrast(rig.context(), "now")
    assert caught.value.code == code


@pytest.mark.parametrize(
    "error",
    [Aborted("stop"), DeviceFault("no camera"), GpialignError("moved", code="setup_changed")],
)
def test_what_would_stop_an_alignment_stops_it_during_its_contrast_too(quick, contrasts, error):
    contrasts.append(error)
    run = quick.do("run", sequence="all", contrast=True)
    assert (run["error"]["code"], run["alignments"]) == (error.code, [])


def test_a_best_contrast_below_zero_counts_as_its_sigma(quick, monkeypatch):
    means = [-2e-6, 6e-6]

    def measure(context, when):
        return Contrast(when=when, sequence="star", mean=means.pop(0), mean_sigma=1e-6)

    monkeypatch.setattr(contrast_watch, "measure_contrast", measure)
    quick.align()
    for _ in range(2):
        quick.do("contrast")
    assert quick.warnings() == ""


def test_a_contrast_of_a_sequence_that_is_gone_warns_of_nothing(quick, contrasts):
    contrasts += [1e-6, 9e-6]
    quick.align()
    for _ in range(2):
        quick.do("contrast")
    del quick.daemon._supervisor._bench.settings.sequences["star"]
    assert "contrast" not in quick.warnings()
