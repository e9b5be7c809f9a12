"""Each flaw does what its name says, and nothing else changes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError
from scipy import ndimage

from gpialign_hardware.sim import Bench, SimOptions
from gpialign_hardware.sim.optics.arrays import shifted
from gpialign_hardware.sim.sensors.detector import Detector
from tests.sim.rig import PUPIL_PATH, centroid, error, lab_bench, lit_bench, pixels_from

pytestmark = pytest.mark.usefixtures("noiseless")
seeds = st.integers(0, 10_000)
few = settings(max_examples=8)
BARE = {"stop_wheel": "out"}


@pytest.fixture(scope="module")
def noiseless():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Detector, "read", lambda self, light, dose, rng: light * dose)
        yield


def view(bench):
    return bench.expose("viewer").data


def over_clean(*flaws, seed=0):
    """The bare beam with these flaws, over the same without, well inside its rim."""
    flawed, clean = (lab_bench(BARE, seed=seed, flaws=each) for each in (flaws, []))
    inside = np.abs(pixels_from((240, 320), clean.true_pixels("viewer")["dm"])) < 85
    return view(flawed)[inside] / view(clean)[inside]


def response(bench, x, y, surface_um=0.15):
    flat, shape = view(bench), np.zeros((34, 34))
    shape[y, x] = surface_um
    bench.write_dm(shape)
    poked = view(bench)
    bench.write_dm(0 * shape)
    return poked - flat


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"flaws": ["fringe"]}, "did you mean 'fringes'"),
        ({"flaws": "dust"}, "flaws"),
        ({"flaws": ["dim", "bright"]}, "both bright and dim"),
        ({"flaws": ["far_defocus", "spatial_filter"]}, "both far_defocus and spatial_filter"),
        ({"flaws": ["slant"]}, "gpi bench cannot have the flaw slant"),
        ({"bench": "lab", "flaws": ["dark_hole"]}, "no IFS"),
        ({"bench": "hicat"}, "known: gpi, lab"),
        ({"stop": "circle"}, "no holder"),
        ({"bench": "lab", "stop": "circel"}, "did you mean 'circle'"),
    ],
)
def test_a_bench_that_cannot_be_built_is_refused_with_the_cause(options, cause):
    with pytest.raises(ValidationError, match=cause):
        SimOptions(**options)


def test_a_clean_gpi_is_the_released_one():
    bench = lit_bench(PUPIL_PATH, seed=3)
    assert error(bench, "apodizer") == pytest.approx(0.61660597 + 1.60480530j)
    assert centroid(bench.expose("pupil_viewer").data) == pytest.approx(
        161.14542 + 123.77480j, abs=1e-4
    )


@few
@given(seed=seeds)
def test_the_default_flaws_leave_a_seed_its_misalignments_and_geometry(seed):
    dirty, clean = Bench(SimOptions(seed=seed)), Bench(SimOptions(seed=seed, flaws=[]))
    for bench in (dirty, clean):
        bench.move("apodizer_x", 0.2)
        bench.select(lyot_wheel="080_04")
    assert dirty.control({}) == clean.control({})
    assert dirty.true_pixels("pupil_viewer") == clean.true_pixels("pupil_viewer")


def test_the_default_light_is_as_uneven_as_magao_xs():
    """Its pupil images have an rms of 17 to 25 % of their mean."""
    path, spreads = PUPIL_PATH | {"apodizer_wheel": "CLEAR"}, []
    for seed in range(8):
        image = lit_bench(path, seed=seed, flaws=None).expose("pupil_viewer").data
        spreads.append(image[45:195, 85:235].std() / image[45:195, 85:235].mean())
    assert 0.17 < np.median(spreads) < 0.25


@pytest.mark.parametrize(
    ("flaw", "least_rms", "most_rms"),
    [
        ("fringes", 0.06, 0.15),
        ("dust", 0.04, 0.14),
        ("print_through", 0.04, 0.2),
        ("polish", 0.02, 0.12),
        ("seeing", 0.005, 0.06),
    ],
)
def test_dirt_makes_the_light_uneven_but_takes_none_away(flaw, least_rms, most_rms):
    ratio = over_clean(flaw)
    assert least_rms < ratio.std() < most_rms
    assert ratio.mean() == pytest.approx(1, abs=0.04)


def test_a_flaw_is_the_same_whichever_others_the_bench_has():
    together, apart = over_clean("fibre", "bright"), over_clean("fibre") * over_clean("bright")
    np.testing.assert_allclose(together, apart, rtol=1e-3)


def test_some_fringes_move_with_the_beam_and_some_stay_on_the_camera():
    def fringes(by_mrad):
        path = PUPIL_PATH | {"apodizer_wheel": "CLEAR"}
        benches = [
            lit_bench(path, flaws=each, misalignment_percent=0) for each in (["fringes"], [])
        ]
        for bench in benches:
            bench.move("ifs_m1_tip", by_mrad)
        flawed, clean = (bench.expose("pupil_viewer").data for bench in benches)
        return np.log((flawed + 1) / (clean + 1)), benches[0].true_pixels("pupil_viewer")["mems"]

    (before, start), (after, end) = fringes(0), fringes(4)
    followed, middle = ndimage.shift(before, np.subtract(end, start)[::-1]), np.s_[60:180, 100:220]
    on_the_camera = np.log(lit_bench(flaws=["fringes"]).sensors._sensor("pupil_viewer")._blemishes)
    left_behind = on_the_camera - ndimage.shift(on_the_camera, np.subtract(end, start)[::-1])
    assert (after - before)[middle].std() > 0.02
    assert (after - followed)[middle].std() > 0.02
    assert (after - followed - left_behind)[middle].std() < 0.003


@few
@given(seed=seeds)
def test_a_ghost_is_a_faint_copy_of_the_image_a_tenth_of_the_pupil_away(seed):
    haunted, clean = (view(lab_bench(seed=seed, flaws=each)) for each in (["ghost"], []))
    ghost = haunted - clean
    share, by = ghost.sum() / clean.sum(), centroid(ghost) - centroid(clean)
    assert 0.029 < share < 0.073
    assert 11 < abs(by) < 29
    copy = share * ndimage.shift(clean, (by.imag, by.real))
    assert np.corrcoef(ghost.ravel(), copy.ravel())[0, 1] > 0.97


def test_a_fibres_beam_fades_toward_the_rim():
    assert 0.15 < over_clean("fibre").min() < 0.7
    assert over_clean("fibre").max() == pytest.approx(1, abs=0.02)


@few
@given(seed=seeds)
def test_the_flux_is_far_from_what_the_usual_exposure_suits(seed):
    assert 4 <= over_clean("bright", seed=seed).mean() <= 9.6
    assert 15 <= 1 / over_clean("dim", seed=seed).mean() <= 36


def test_the_image_shakes_about_its_true_place():
    bench, still = lab_bench(flaws=["shake"]), centroid(view(lab_bench()))
    jolts = np.array([centroid(view(bench)) - still for _ in range(100)])
    assert 0.22 < jolts.real.std() < 0.7
    assert 0.22 < jolts.imag.std() < 0.7
    assert abs(jolts.mean()) < 0.15


@given(x=st.floats(-9, 9), y=st.floats(-9, 9))
def test_a_shift_moves_the_centroid_exactly(x, y):
    spot = np.exp(-(np.abs(pixels_from((50, 60), (30, 25))) ** 2) / 8)
    assert centroid(shifted(spot, complex(x, y), "edge")) == pytest.approx(complex(30 + x, 25 + y))


def test_seeing_changes_from_frame_to_frame():
    bench = lab_bench(flaws=["seeing"])
    assert np.abs(view(bench) - view(bench)).max() > 20


def test_distortion_bends_both_the_mask_and_the_dm():
    def outline_and_pokes(flaws):
        bench = lab_bench(flaws=flaws, stop="gpi_stop", misalignment_percent=0)
        outline = view(bench) > 400
        bench.select(**BARE)
        pokes = [centroid(response(bench, x, y) ** 2) for x, y in ((6, 16), (28, 16), (17, 27))]
        return outline, np.array(pokes), bench.sensors._sensor("viewer")._imaging

    (bent, pokes, imaging), (true, straight, _) = map(outline_and_pokes, (["distortion"], []))
    assert np.abs(pokes - straight).max() > 0.5
    assert (bent != true).sum() > 500
    points = (np.array([6 + 16j, 28 + 16j, 17 + 27j]) - (16.8 + 16.3j)) / 30
    assert np.abs(pokes - [imaging.to_pixels(point) for point in points]).max() < 0.1


@few
@given(seed=seeds)
def test_a_slant_spreads_the_actuators_one_way_and_leaves_the_mask_alone(seed):
    bench = lab_bench(BARE, seed=seed, flaws=["slant"])
    first, *others = (
        centroid(response(bench, x, y) ** 2) for x, y in ((14, 14), (19, 14), (14, 19))
    )
    pupil_px = bench.true_pixels("viewer")["pupil_px"]
    fewer, more = sorted(5 * pupil_px / abs(other - first) for other in others)
    assert more == pytest.approx(30, rel=0.015)
    assert 19 < fewer < 23.4
    bench.select(stop_wheel="in")
    assert np.abs(view(bench) - view(lab_bench(seed=seed))).mean() < 3


def test_dead_actuators_that_nobody_listed_do_not_move():
    bench = lab_bench(BARE, flaws=["dead_actuators"])
    dead = bench.sensors.mems.unlisted_dead
    assert 3 <= len(dead) <= 7
    assert bench.parts.dm.dead_actuators == ()
    assert not response(bench, *np.transpose(dead)).any()
    assert np.abs(response(lab_bench(BARE), *np.transpose(dead))).max() > 300


def test_a_nonlinear_dm_pushes_further_than_it_pulls_and_neighbours_help():
    mems, middle = lab_bench(flaws=["dm_nonlinearity"]).sensors.mems, np.zeros(1, np.complex64)

    def height(shape):
        return float(mems.wavefront_um(shape.tobytes(), middle)[0])

    one, all_, rest = np.zeros((34, 34)), np.full((34, 34), 0.15), height(np.zeros((34, 34)))
    one[16, 17] = 0.15
    assert 1.1 < (height(one) - rest) / (rest - height(-one)) < 1.5
    assert height(all_) - rest > 1.01 * (height(one) + height(all_ - one) - 2 * rest)


def test_pokes_are_wider_far_from_focus():
    near, far = (response(lab_bench(BARE, flaws=each), 17, 16) for each in ([], ["far_defocus"]))
    assert (np.abs(far) > 30).sum() > 1.5 * (np.abs(near) > 30).sum()


def test_in_focus_behind_a_spatial_filter_a_push_looks_like_a_pull():
    bench = lab_bench(BARE, flaws=["spatial_filter"])
    push, pull = (response(bench, 17, 16, stroke_um) for stroke_um in (0.15, -0.15))
    assert push.min() < -100
    assert np.abs(push - pull).max() < 0.1 * np.abs(push).max()


@pytest.mark.parametrize(
    ("make", "wheel", "away", "back", "name"),
    [
        (lab_bench, "stop_wheel", "out", "in", "stop"),
        (lit_bench, "apodizer_wheel", "CLEAR", "APOD_H", "apodizer"),
        (lit_bench, "lyot_wheel", "Open", "080m12_04", "lyot"),
    ],
)
def test_a_wheel_seats_anew_each_time_that_it_arrives(make, wheel, away, back, name):
    bench, seats = make(flaws=["wheel_seating"]), []
    for _ in range(100):
        bench.select(**{wheel: away})
        bench.select(**{wheel: back})
        seats.append(error(bench, name))
    assert 0.13 < np.real(seats).std() < 0.42
    bench.select(**{wheel: back})
    assert error(bench, name) == seats[-1]


def test_a_restarted_bench_keeps_its_seats_and_its_drift(tmp_path):
    options = SimOptions(bench="lab", flaws=["wheel_seating", "drift"], memory_file=tmp_path / "m")
    bench = Bench(options)
    bench.select(stop_wheel="out")
    bench.select(stop_wheel="in")
    assert Bench(options).control({}) == bench.control({})


@given(seed=seeds)
def test_large_backlash_swallows_a_reversal(seed):
    bench = lab_bench(seed=seed, flaws=["backlash"])
    bench.move("stop_x", 0.5)
    turned_at = error(bench, "stop")
    bench.move("stop_x", 0.471)
    assert error(bench, "stop") == turned_at
    bench.move("stop_x", 0.42)
    assert error(bench, "stop") != turned_at


@given(seed=seeds)
def test_uneven_steps_are_longer_one_way(seed):
    bench, places = lab_bench(seed=seed, flaws=["uneven_steps"]), []
    for target in (0.1, 1.1, 1.0, 0):
        bench.move("stop_y", target)
        places.append(error(bench, "stop"))
    shorter, longer = sorted(np.abs(np.diff(places)[::2]))
    assert 1.059 < longer / shorter < 1.145


@pytest.mark.parametrize("make", [lab_bench, lit_bench])
def test_drift_follows_the_count_of_moves_and_not_the_clock(make):
    bench, twin = make(flaws=["drift"]), make(flaws=["drift"])
    start = error(bench, "apodizer")
    assert error(bench, "apodizer") == start
    for each in (bench, twin) * 100:
        each.write_dm(each.read_dm())
    assert 0.05 <= abs(error(bench, "apodizer") - start) <= 0.12
    assert twin.control({}) == bench.control({})


def speckles(*flaws):
    """The median light in each of twelve sectors, between the mask and the satellite spots."""
    bench = lit_bench(flaws=flaws, misalignment_percent=0, ifs_slices=1)
    [image] = bench.expose("ifs").data
    offsets = pixels_from(image.shape, bench.true_pixels("ifs")["star"])
    sectors = np.floor(np.angle(offsets) / np.pi * 6) % 12
    ring = np.abs(np.abs(offsets) - 38) < 14
    return np.array([np.median(image[ring & (sectors == each)]) for each in range(12)])


def test_amplitude_errors_add_speckles():
    assert speckles("amplitude_speckles").mean() > 1.3 * speckles().mean()


def test_a_dark_hole_has_one_side():
    light = speckles("dark_hole")
    assert light[(light.argmin() + 6) % 12] > 10 * light.min()
    assert light.min() < 0.3 * speckles().min()
