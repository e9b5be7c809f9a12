import re
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

from gpialign_hardware.sim import parts
from gpialignd.errors import BadInput
from tests.sim.rig import PUPIL_PATH, lit_bench, mean_frame, pixels_from, poke, scatter


def level(frame):
    """How bright the lit part of a frame is."""
    image = np.nan_to_num(frame[0] if frame.ndim == 3 else frame).astype(float)
    return np.ptp(ndimage.median_filter(image, 3))


@pytest.mark.parametrize(
    ("sensor", "shape", "dtype"),
    [
        ("pupil_viewer", (240, 320), np.uint16),
        ("howfs", (64, 64), np.uint16),
        ("ao_wfs", (2, 48, 48), np.float32),
        ("ifs", (5, 281, 281), np.float32),
    ],
)
def test_a_seed_fixes_the_frames_but_each_has_its_own_noise(sensor, shape, dtype):
    bench = lit_bench(seed=1)
    first = bench.expose(sensor).data
    assert (first.shape, first.dtype) == (shape, dtype)
    np.testing.assert_array_equal(first, lit_bench(seed=1).expose(sensor).data)
    for other in (bench, lit_bench(seed=2)):
        assert not np.array_equal(first, other.expose(sensor).data, equal_nan=True)


@pytest.mark.parametrize(
    ("selections", "lit"),
    [
        ({}, {"ao_wfs", "howfs", "ifs"}),
        ({"pupil_viewer_fold": "in"}, {"ao_wfs", "howfs", "pupil_viewer"}),
        ({"lyot_wheel": "Blank"}, {"ao_wfs", "howfs"}),
        ({"shutter": "closed"}, set()),
        ({"source": "off", "pupil_viewer_fold": "in"}, set()),
    ],
)
def test_light_reaches_only_the_sensors_on_its_path(selections, lit):
    bench = lit_bench({"fpm_wheel": "SCIENCE"} | selections, ifs_slices=1)
    assert {name for name in parts.SENSORS if level(bench.expose(name).data) > 700} == lit


def test_the_hole_in_the_mask_darkens_the_pupil_viewer():
    bench = lit_bench({"pupil_viewer_fold": "in"}, misalignment_percent=0)
    assert level(bench.expose("pupil_viewer").data) < 400


def test_signal_grows_with_exposure_and_saturates():
    bench = lit_bench(PUPIL_PATH)
    short, usual = (level(bench.expose("pupil_viewer", each).data) for each in (0.01, 0.02))
    assert 1.6 < usual / short < 2.2
    assert np.percentile(bench.expose("pupil_viewer", 1).data, 80) == 4095


@pytest.mark.parametrize("exposure_s", [-1, np.nan, np.inf])
def test_an_impossible_exposure_is_refused(exposure_s):
    with pytest.raises(BadInput, match="howfs exposes for"):
        lit_bench().expose("howfs", exposure_s)


def test_pokes_are_bright_on_some_benches_and_dark_on_others():
    contrasts = []
    for seed in range(6):
        bench = lit_bench(PUPIL_PATH | {"apodizer_wheel": "CLEAR"}, seed=seed)
        flat = mean_frame(bench, "pupil_viewer", 4)
        bench.write_dm(poke(44, 41))
        change = ndimage.median_filter(mean_frame(bench, "pupil_viewer", 4) - flat, 3)
        contrasts.append(change.flat[np.abs(change).argmax()] / 2000)
    assert min(contrasts) < 0 < max(contrasts)
    assert all(0.2 < abs(contrast) < 0.55 for contrast in contrasts)


def test_dead_actuators_ignore_commands_and_coupled_ones_share_them():
    bench = lit_bench(misalignment_percent=0)
    flat = mean_frame(bench, "ao_wfs")[1]
    bench.write_dm(poke([47, 40, 30], [15, 27, 40], 0.5))
    change_um = (mean_frame(bench, "ao_wfs")[1] - flat)[
        np.array([15, 27, 28, 40, 41]) - 9, np.array([47, 40, 40, 30, 30]) - 12
    ]
    dead, coupled, partner, good, neighbour = change_um
    assert abs(dead) < 0.02
    assert partner == pytest.approx(coupled, rel=0.25)
    assert 0.65 < good < 0.9
    assert 0.1 < neighbour / good < 0.35


def test_wfs_phase_is_nan_where_there_is_no_light():
    bench = lit_bench({"source": "telescope"})
    intensity, phase_um = bench.expose("ao_wfs").data
    assert np.isnan(phase_um[intensity < 1000]).all()
    assert np.isfinite(phase_um[intensity > 3000]).all()
    bench.select(shutter="closed")
    assert np.isnan(bench.expose("ao_wfs").data[1]).all()


def test_a_cube_has_gpis_wavelengths_and_field():
    frame = lit_bench({"filter_wheel": "J", "source": "off"}, ifs_slices=37).expose("ifs")
    assert frame.wavelengths_um[::36] == pytest.approx((1.11407, 1.34973), abs=1e-5)
    assert np.isfinite(frame.data[0]).sum() == pytest.approx(192**2, rel=0.005)


def test_the_hole_can_be_steered_off_the_ifs():
    bench = lit_bench({"source": "flood"}, ifs_slices=1)
    bench.control({"fault": {"part": "ifs_m1_tip", "kind": "slipping"}})
    for _ in range(5):
        bench.move("ifs_m1_tip", -15)
        bench.control({"clear_faults": True})
        bench.move("ifs_m1_tip", 15)
        bench.control({"fault": {"part": "ifs_m1_tip", "kind": "slipping"}})
    assert bench.true_pixels("ifs")["hole"][0] > 281
    assert np.nanpercentile(bench.expose("ifs").data, 0.3) > 700


def camera_dirt(frame, dark):
    signal = frame - dark
    smooth = ndimage.median_filter(signal, 5)
    steps = signal - np.roll(signal, 1, axis=1)
    bright = smooth > 0.8 * np.percentile(smooth, 98)
    return {
        "noise in the dark": scatter(steps[:, :30]) / smooth[bright].mean(),
        "noise in the light": scatter(steps[bright]) / smooth[bright].mean(),
        "row noise": np.median(signal[:, :30], axis=1).std(),
        "hot pixels": np.mean(dark > np.median(dark) + 1000),
    }


def test_the_pupil_viewer_is_as_dirty_as_the_reference_frames(reference_frames):
    frame, dark = (
        fits.getdata(reference_frames / "synthetic" / name).astype(float)
        for name in ("apodizer0.fits", "apodizer0_dark.fits")
    )
    bench = lit_bench(PUPIL_PATH)
    simulated = bench.expose("pupil_viewer").data.astype(float)
    bench.select(shutter="closed")
    dirt = camera_dirt(simulated, mean_frame(bench, "pupil_viewer"))
    for name, reference in camera_dirt(frame, dark).items():
        assert dirt[name] >= reference, name


def test_harsh_speckles_are_brighter_beside_the_satellite_spots():
    def spot_over_speckles(harsh):
        bench = lit_bench(harsh=harsh, misalignment_percent=0, ifs_slices=1)
        image = ndimage.median_filter(np.nan_to_num(bench.expose("ifs").data[0]), 3)
        ring = image[
            np.abs(np.abs(pixels_from(image.shape, bench.true_pixels("ifs")["star"])) - 62) < 4
        ]
        return ring.max() / np.median(ring)

    assert 2 * spot_over_speckles(True) < spot_over_speckles(False) < 130


def test_the_example_in_the_manual_runs():
    manual = (Path(__file__).parents[2] / "docs" / "simulator.md").read_text()
    names = {}
    exec(re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1], names)
    assert names["truth"]["dm_peak_um"] == 0.15
    assert level(names["poked"]) > 1500
