"""With the flaws taken away, each image must lie where the truth says."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from gpialign_hardware.sim import gpi
from gpialign_hardware.sim.optics import aberrations, masks, mems
from gpialign_hardware.sim.sensors import ifs, pupil_camera, wfs
from tests.sim.rig import PUPIL_PATH, lit_bench, pixels_from, poke

seeds = st.integers(0, 10_000)


@pytest.fixture(scope="module", autouse=True)
def flawless():
    def even(rng, points, harsh):
        return np.ones(points.shape, np.float32)

    def noiseless(self, light, dose, rng):
        return light

    with pytest.MonkeyPatch.context() as patch:
        for module in (ifs, pupil_camera, wfs):
            patch.setattr(module, "illumination", even)
        patch.setattr(pupil_camera.PupilCamera, "read_out", noiseless)
        patch.setattr(wfs.ShackHartmann, "read_out", noiseless)
        patch.setattr(ifs, "noisy", lambda signal, *_: signal)
        patch.setattr(gpi, "VANE_WIDTHS_M", (0.01,) * 4)
        for module, flaws in {
            mems: ("_GAIN_ERROR", "_FLAT_ERROR_UM", "_DEAD_OFFSET_UM"),
            wfs: ("_GAIN_ERROR",),
            ifs: ("_FLAT_ERROR", "_HOT_FRACTION", "_DEAD_FRACTION"),
            aberrations: ("_POWER_AT_10_CYCLES_UM2", "_WAFFLE_UM"),
        }.items():
            for flaw in flaws:
                patch.setattr(module, flaw, 0)
        yield


def centroid_error(image, truth, within_px=np.inf):
    offsets = pixels_from(image.shape, truth)
    weights = np.nan_to_num(image) * np.clip(within_px - np.abs(offsets), 0, 1)
    return abs((offsets * weights).sum() / weights.sum())


@pytest.mark.parametrize("sensor", ["pupil_viewer", "howfs"])
@given(seed=seeds)
def test_the_apodizer_lies_at_its_true_position(sensor, seed):
    bench = lit_bench(PUPIL_PATH, seed=seed, misalignment_percent=0.5)
    image = bench.expose(sensor).data
    assert centroid_error(image, bench.true_pixels(sensor)["apodizer"]) < 0.002


@pytest.mark.parametrize("seed", range(25))
def test_four_pokes_surround_the_true_centre_of_the_mems(seed):
    bench = lit_bench(PUPIL_PATH | {"apodizer_wheel": "CLEAR"}, seed=seed)
    flat = bench.expose("pupil_viewer").data
    bench.write_dm(poke([27, 27, 44, 44], [24, 41, 24, 41]))
    # Smoothed, or squaring the spots would alias them on the pixel grid.
    change = ndimage.gaussian_filter(bench.expose("pupil_viewer").data - flat, 1)
    offsets = pixels_from(change.shape, bench.true_pixels("pupil_viewer")["mems"])
    quadrants = [(x * offsets.real > 0) & (y * offsets.imag > 0) for x in (-1, 1) for y in (-1, 1)]
    spots = [np.average(offsets[each], weights=change[each] ** 2) for each in quadrants]
    assert abs(np.mean(spots)) < 0.003


@given(seed=seeds, stop=st.sampled_from(["080m12_03", "080m12_06", "080m12_10"]))
def test_a_lyot_stop_lies_at_its_true_position(seed, stop):
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(gpi.LYOT_STOPS, stop, gpi.LYOT_STOPS[stop]._replace(tabs=0))
        bench = lit_bench(PUPIL_PATH | {"apodizer_wheel": "CLEAR", "lyot_wheel": stop}, seed=seed)
        image = bench.expose("pupil_viewer").data
    assert centroid_error(image, bench.true_pixels("pupil_viewer")["lyot"]) < 0.003


@pytest.mark.parametrize("seed", range(4))
def test_the_spiders_turn_by_the_true_rotation(seed):
    path = PUPIL_PATH | {"apodizer_wheel": "CLEAR", "lyot_wheel": "080m12_06"}
    bench = lit_bench(path, seed=seed)
    image, truth = bench.expose("pupil_viewer").data, bench.true_pixels("pupil_viewer")
    offsets = pixels_from(image.shape, truth["lyot"])
    # Between the tabs. The two Vs miss the centre on opposite sides, which cancels.
    ring = np.clip(5 - np.abs(np.abs(offsets) - 76), 0, 1)
    from_diagonal_deg = np.degrees(np.angle(offsets)) % 90 - 45
    shadow = ring * (np.median(image[ring > 0]) - image) * (np.abs(from_diagonal_deg) < 25)
    turn_deg = (shadow * from_diagonal_deg).sum() / shadow.sum()
    assert turn_deg == pytest.approx(truth["lyot_rotation_deg"], abs=0.05)


def test_a_lyot_stop_five_percent_off_is_fully_lit():
    path = PUPIL_PATH | {"apodizer_wheel": "CLEAR", "lyot_wheel": "080m12_04"}
    bench = lit_bench(path, misalignment_percent=0)
    centred = bench.expose("pupil_viewer").data
    bench.move("ifs_m1_tip", 5.5)
    assert np.hypot(*bench.control({})["misalignment"]["lyot"]) > 5
    assert bench.expose("pupil_viewer").data == pytest.approx(centred, abs=2)


def test_the_tabs_hide_the_bad_actuators():
    actuators = np.array([*gpi.DEAD_ACTUATORS, *gpi.COUPLED_ACTUATORS]) @ [1, 1j]
    points = (actuators - gpi.PUPIL_CENTER_ACTUATOR) / gpi.PUPIL_PITCHES
    assert masks.lyot_stop(points, "080m12_04_c", 0.001).max() < 1e-3
    assert list(masks.lyot_stop(points[:4], "080_04", 0.001).round()) == [0, 0, 0, 1]


@given(x=st.floats(22, 25), y=st.floats(22, 25), radius=st.floats(1, 22))
def test_subapertures_integrate_a_disc_exactly(x, y, radius):
    coverage = wfs.disc_coverage(complex(x, y), radius)
    assert coverage.sum() == pytest.approx(np.pi * radius**2)
    fine = np.abs(pixels_from((480, 480), (10 * x + 4.5, 10 * y + 4.5))) < 10 * radius
    assert np.abs(coverage - fine.reshape(48, 10, 48, 10).mean(axis=(1, 3))).max() < 0.06


@given(seed=seeds)
def test_the_wfs_sees_the_telescope_and_the_mems_at_their_true_positions(seed):
    bench = lit_bench({"source": "telescope"}, seed=seed)
    bench.write_dm(poke([35, 35, 36, 36], [32, 33, 32, 33]))
    (intensity, phase_um), truth = bench.expose("ao_wfs").data, bench.true_pixels("ao_wfs")
    # Even exact subapertures move a sharp pupil's centroid a little.
    assert centroid_error(intensity, truth["telescope"]) < 0.002
    # The same goes for pokes, so compare with influence functions binned 10 times finer.
    fine = pixels_from((480, 480), 10 * np.array(truth["mems"]) + 4.5) / 10
    corners = np.exp(1j * np.radians(truth["mems_rotation_deg"] + np.arange(45, 360, 90)))
    surface = sum(0.15 ** (np.abs(fine - corner / np.sqrt(2)) ** 2) for corner in corners)
    expected = surface.reshape(48, 10, 48, 10).mean(axis=(1, 3))
    offsets = pixels_from(expected.shape, (0, 0))
    assert abs(np.average(offsets, weights=phase_um) - np.average(offsets, weights=expected)) < 3e-4


@pytest.mark.parametrize("seed", range(3))
def test_the_ifs_sees_the_star_and_the_hole_at_their_true_positions(seed):
    bench = lit_bench({"source": "flood"}, seed=seed, ifs_slices=1)
    bench.move("ifs_m2_tip", 1.3)
    truth = bench.true_pixels("ifs")
    [flood] = bench.expose("ifs").data
    assert centroid_error(np.nanmax(flood) - flood, truth["hole"], 25) < 0.003
    bench.select(source="internal", fpm_wheel="SCIENCE")
    [star] = bench.expose("ifs", 1e-5).data
    assert centroid_error(star, truth["star"], 25) < 0.003


@pytest.mark.parametrize("band", gpi.MODES)
def test_satellite_spots_have_gpis_radius_angle_and_brightness(band):
    apodizer, fpm, lyot, _ = gpi.MODES[band]
    wheels = {"apodizer_wheel": apodizer, "lyot_wheel": lyot, "filter_wheel": band}
    bench = lit_bench(wheels | {"fpm_wheel": fpm}, misalignment_percent=0, ifs_slices=2)
    frame, star = bench.expose("ifs"), bench.true_pixels("ifs")["star"]
    bench.select(fpm_wheel="SCIENCE")
    unblocked = bench.expose("ifs", 0.05e-4).data * 1e4
    pitch_mm, angle_deg, _ = gpi.APODIZERS[apodizer]
    for image, peak, wavelength_um in zip(frame.data, unblocked, frame.wavelengths_um, strict=True):
        radius_px = 37.8 * wavelength_um * 0.585 / pitch_mm
        spot = complex(*star) + radius_px * np.exp(1j * np.radians(angle_deg))
        assert centroid_error(image, (spot.real, spot.imag), 4) < 0.15
        flux = np.nansum(image[np.abs(pixels_from(image.shape, (spot.real, spot.imag))) < 5])
        star_flux = np.nansum(peak[np.abs(pixels_from(image.shape, star)) < 5])
        assert 1.5e-4 < flux / star_flux < 2.1e-4


def test_the_coronagraph_leaks_when_the_star_leaves_the_hole():
    bench = lit_bench(misalignment_percent=0, ifs_slices=1)
    centred = np.nanmax(bench.expose("ifs", 1e-4).data)
    bench.move("ao_m2_tip", 2)
    off_centre = np.nanmax(bench.expose("ifs", 1e-4).data)
    bench.select(fpm_wheel="SCIENCE")
    assert 10 * centred < off_centre
    assert centred < 1e-3 * np.nanmax(bench.expose("ifs", 1e-4).data)
