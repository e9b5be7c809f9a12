"""``focal-mask`` and ``focus`` on the simulated lab bench."""

import cmath
import math
from contextlib import ExitStack

import pytest

from benchmarks.focal_masks import lab_config, place_star, true_offset
from benchmarks.rig import Rig
from gpialign_hardware.sim.sensors.suite import Sensors
from gpialignd.alignment.acquisition.light_path import LightPath
from gpialignd.alignment.control.observer import Observer
from gpialignd.config.schema import Config
from gpialignd.errors import GpialignError
from tests.quick_daemon import merged

MODE, STAR = "coronagraph", "focal-mask"
STILL = ("aberration", "amplitude_errors")


@pytest.fixture
def make_rig():
    with ExitStack() as stack:

        def make_rig(offset_lod=0j, defocus_waves=0.0, own=None, focus=None, **sim):
            changes = {
                "alignment": {
                    "sequences": {STAR: {"max_frames": 2, **(own or {})}, "focus": focus or {}}
                }
            }
            config = Config.model_validate(merged(lab_config().model_dump(mode="json"), changes))
            options = {"seed": 11, "flaws": STILL, "misalignment_percent": 0, "stop": "annulus"}
            rig = stack.enter_context(Rig(config, bench="lab", **options | sim))
            place_star(rig, offset_lod, defocus_waves)
            return rig

        yield make_rig


def read(rig, name=STAR):
    return (
        Observer(rig.context(MODE), LightPath(rig.bench), name)
        .measurer(name)
        .measure("measure only")
    )


def failure(rig, name=STAR):
    with pytest.raises(GpialignError) as caught:
        rig.align(name, MODE)
    return caught.value


def moves(rig):
    return [step for step in rig.steps if step.kind == "move"]


@pytest.mark.parametrize(
    ("mask", "obscured", "offset_lod", "within"),
    [
        ("spot", True, 0.1 + 0.1j, 0.025),
        ("spot", False, -8j, 0.5),
        ("vortex", True, 0.1j, 0.02),
        ("vortex", False, 2.5, 0.4),
        ("four_quadrant", False, -0.1, 0.02),
        ("four_quadrant", True, 5.6 + 5.6j, 0.4),
    ],
)
def test_any_mask_is_read_with_the_scale_and_turn(make_rig, mask, obscured, offset_lod, within):
    rig = make_rig(offset_lod, focal_mask=mask, obscured=obscured)
    reading, true = read(rig), rig._simulator.bench.true_pixels("science")
    assert math.dist(reading.offset, true_offset(rig)) < min(within, 4 * reading.sigma)
    assert reading.details["lod_px"] == pytest.approx(true["lod_px"], rel=0.02)
    assert reading.details["camera_mirrored"] == true["mirrored"]
    assert (
        abs(math.remainder(reading.details["camera_turn_deg"] - true["dm_rotation_deg"], 180)) < 1
    )


@pytest.mark.parametrize("offset_lod", [5.5, 5.5j, -6.8, -6.8j])
def test_part_of_a_spot_is_not_taken_for_a_nearer_one(make_rig, offset_lod):
    rig = make_rig(offset_lod, focal_mask="spot", obscured=True, flaws=(*STILL, "slant"))
    assert math.dist(read(rig).offset, true_offset(rig)) < 0.5


@pytest.mark.parametrize("along_lod", [4.5, 7])
def test_a_star_on_one_line_between_quadrants_is_not_taken_for_centred(make_rig, along_lod):
    rig = make_rig(focal_mask="four_quadrant", flaws=(*STILL, "slant"))
    bench = rig._simulator.bench
    true = bench.true_pixels("science")
    line_deg = bench.sensors._sensor("science")._beam.focal_mask_turn_deg - true["dm_rotation_deg"]
    on_line = cmath.rect(along_lod, math.radians(line_deg))
    place_star(rig, -on_line.conjugate() if true["mirrored"] else on_line)
    assert math.dist(read(rig).offset, true_offset(rig)) < 0.5


def test_a_far_star_is_brought_in_by_capped_moves_and_never_saturates(make_rig, monkeypatch):
    peaks, original = [], Sensors.read

    def watched(*arguments):
        frame = original(*arguments)
        peaks.append(frame.data.max())
        return frame

    monkeypatch.setattr(Sensors, "read", watched)
    rig = make_rig(6 - 3j, own={"max_step": 3, "exposure_s": 0.5})
    rig.align(STAR, MODE)
    assert rig.true_residual(STAR) < 0.03
    assert max(peaks) < 65535
    lengths = [math.dist(it.start.values(), it.to.values()) for it in moves(rig)]
    assert 2 < max(lengths) < 3 * 1.4
    assert rig.control()["dm_peak_um"] == 0


def test_with_no_mask_in_the_beam_it_refuses_and_moves_nothing(make_rig):
    setup = {"apodizer_wheel": "out", "focal_wheel": "out", "source": "internal", "shutter": "open"}
    rig = make_rig(own={"setup": setup, "unmasked": {"focal_wheel": "in"}}, stop="six_struts")
    error = failure(rig)
    assert (error.code, moves(rig)) == ("not_found", [])
    assert "in the beam?" in str(error)


def test_a_dm_that_does_nothing_is_named(make_rig, monkeypatch):
    rig = make_rig()
    mems = rig._simulator.bench.sensors.mems
    monkeypatch.setattr(mems, "_gains", 0 * mems._gains)
    assert "check that the DM is powered" in str(failure(rig))


def test_frames_that_change_size_in_a_scan_are_named(make_rig):
    rig = make_rig()
    rig.control(fault={"part": "science", "kind": "cropped", "after_calls": 150})
    error = failure(rig)
    assert error.code == "device_fault"
    assert "changed its frame size" in str(error)


def test_darkness_is_named(make_rig):
    rig = make_rig()
    rig.control(fault={"part": "science", "kind": "dark"})
    assert failure(rig).code == "no_light"


def test_focus_is_found_from_far_out(make_rig):
    rig = make_rig(2j, 0.5, flaws=(*STILL, "slant", "jitter"))
    rig.align("focus", MODE)
    assert rig.true_residual("focus") < 0.005
    assert rig.results["focus"].initial == pytest.approx(0.5, rel=0.2)
    place_star(rig, 2j, -0.03)
    assert read(rig, "focus").offset[0] == pytest.approx(-0.03, rel=0.2)


@pytest.mark.parametrize("seed", range(4))
def test_defocus_has_one_sign_however_the_camera_is_turned(make_rig, seed):
    rig = make_rig(1j, -0.45, seed=seed, obscured=True, flaws=(*STILL, "slant", "jitter"))
    assert read(rig, "focus").offset[0] == pytest.approx(-0.45, abs=0.1)


@pytest.mark.parametrize("flaw", ["amplitude_speckles", "dark_hole", "dust"])
def test_the_star_takes_spots_from_the_dm_only_when_speckles_pull_at_the_grids(flaw):
    with Rig(seed=105, flaws=[flaw], misalignment_percent=0) as rig:
        reading = (
            Observer(rig.context(), LightPath(rig.bench), "star")
            .measurer("star")
            .measure("initial")
        )
        assert ("poked" in reading.fits) == (flaw != "dust")
        assert reading.residual < 0.025
