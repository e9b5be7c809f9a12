"""The lab bench, its masks, and what is shipped with it."""

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from gpialign_hardware.sim import Bench, SimOptions
from gpialign_hardware.sim.drivers import SimAxis
from gpialign_hardware.sim.lab import parts
from gpialign_hardware.sim.lab.masks import DESIGN_PUPIL_PX, MASKS, design
from gpialign_hardware.sim.sensors import pupil_camera
from gpialignd.cli import demo
from gpialignd.cli.local_daemon import simulated_lab_config
from gpialignd.errors import BadInput
from tests.sim.rig import backend, centroid, error, lab_bench, pixels_from

seeds = st.integers(0, 10_000)


@pytest.fixture(scope="module", autouse=True)
def even_and_noiseless():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pupil_camera, "illumination", lambda rng, at, _: np.ones(at.shape, "f4"))
        patch.setattr(pupil_camera.Detector, "read", lambda self, light, dose, rng: light)
        yield


@settings(max_examples=12)
@given(seed=seeds, name=st.sampled_from(["apodizer", "stop"]))
def test_a_mask_lies_at_its_true_position(seed, name):
    wheels = {"apodizer_wheel": "out", "stop_wheel": "out", f"{name}_wheel": "in"}
    bench = lab_bench(wheels, seed=seed, stop="annulus", misalignment_percent=0.5)
    truth = bench.true_pixels("viewer")
    assert abs(centroid(bench.expose("viewer").data) - complex(*truth[name])) < 0.02
    offset = error(bench, name) * truth["pupil_px"] / 100
    offset = -offset.conjugate() if truth["mirrored"] else offset
    seen = offset * np.exp(1j * np.radians(truth["dm_rotation_deg"]))
    assert complex(*truth[name]) - complex(*truth["dm"]) == pytest.approx(seen, rel=0.01)


@pytest.mark.parametrize(("seed", "mask"), list(enumerate(MASKS)))
def test_the_frame_is_the_design_placed_as_the_truth_says(seed, mask, monkeypatch):
    monkeypatch.setattr(pupil_camera, "_MOST_STRETCH", 0)
    bench = lab_bench(seed=seed, stop=mask, misalignment_percent=1)
    frame, truth = bench.expose("viewer").data, bench.true_pixels("viewer")

    def likeness(extra_deg=0, extra_px=0):
        at = pixels_from(frame.shape, truth["stop"]) + extra_px
        at *= np.exp(-1j * np.radians(truth["stop_rotation_deg"] + extra_deg))
        at = (-at.conj() if truth["mirrored"] else at) * DESIGN_PUPIL_PX / truth["pupil_px"]
        placed = ndimage.map_coordinates(design(mask), [at.imag + 127.5, at.real + 127.5], order=1)
        images = [ndimage.gaussian_filter(each, 3).ravel() for each in (frame, placed)]
        return np.corrcoef(images)[0, 1]

    best = likeness()
    assert best > 0.97
    assert all(likeness(extra_px=0.3 * step) < best for step in (1, 1j, -1, -1j))
    assert MASKS[mask].is_round or max(likeness(-0.3), likeness(0.3)) < best


@pytest.mark.parametrize("mask", MASKS)
def test_a_design_is_a_transmission_and_says_truly_whether_it_is_round(mask):
    image = design(mask)
    assert image.min() == 0
    assert 0.9 < image.max() <= 1
    smooth = ndimage.gaussian_filter(image, 1)
    turned = ndimage.rotate(smooth, 17, reshape=False)
    assert (np.abs(turned - smooth).max() < 0.1) == MASKS[mask].is_round


def test_cameras_are_mounted_every_way_up():
    truths = [lab_bench(seed=seed).true_pixels("viewer") for seed in range(12)]
    assert {each["mirrored"] for each in truths} == {False, True}
    assert np.ptp([each["dm_rotation_deg"] for each in truths]) > 200


def test_the_pupils_centre_on_the_dm_is_where_a_user_is_told():
    bench = lab_bench({"stop_wheel": "out"}, flaws=["slant"])
    flat, places = bench.expose("viewer").data, []
    for x, y in ((16, 16), (17, 16), (16, 17)):
        shape = np.zeros(bench.parts.dm.shape)
        shape[y, x] = 0.1
        bench.write_dm(shape)
        places.append(centroid((bench.expose("viewer").data - flat) ** 2))
    center = places[0] + np.subtract(bench.parts.dm.pupil_center, 16) @ (
        np.array(places[1:]) - places[0]
    )
    assert abs(center - complex(*bench.true_pixels("viewer")["dm"])) < 0.05


@given(seed=seeds)
def test_the_rotator_turns_the_stop_about_a_point_near_its_centre(seed):
    bench = lab_bench(seed=seed, misalignment_percent=3)
    before, start = bench.control({})["rotation_deg"], error(bench, "stop")
    assert 0.9 <= abs(before["stop"]) <= 3
    bench.move("stop_rotator", 3)
    after = bench.control({})["rotation_deg"]
    assert abs(after["stop"] - before["stop"]) == pytest.approx(3, rel=0.06)
    assert after["apodizer"] == before["apodizer"]
    assert 0.04 < abs(error(bench, "stop") - start) < 0.23
    aligned = bench.control({"misalign": {"seed": 1, "percent": 0}})
    assert [aligned["rotation_deg"]["stop"], *aligned["misalignment"]["stop"]] == [0, 0, 0]


def test_a_wheel_on_its_way_blocks_the_light():
    bench = lab_bench()
    assert bench.scene("viewer").lit == {"viewer", "science"}
    bench.depart("stop_wheel", "out")
    assert not bench.scene("viewer").lit


@pytest.mark.parametrize(
    ("act", "known"),
    [
        (lambda bench: bench.move("ifs_m1_tip", 0), "stop_rotator"),
        (lambda bench: bench.select(lyot_wheel="Open"), "stop_wheel"),
        (lambda bench: bench.expose("ifs"), "viewer"),
        (lambda bench: bench.true_pixels("howfs"), "viewer"),
        (lambda bench: bench.write_dm(np.zeros((64, 64))), "34, 34"),
        (lambda bench: bench.control({"fault": {"part": "mems", "kind": "hang"}}), "dm, apodizer"),
        (lambda bench: bench.control({"lose_zero": ["ao_m1_tip"]}), "stop_x"),
        (lambda _: SimAxis(SimAxis.Options(part="ao_m1_tip"), backend(bench="lab")), "stop_x"),
    ],
)
def test_a_part_of_the_other_bench_is_refused_with_those_that_there_are(act, known):
    with pytest.raises(BadInput, match=known):
        act(lab_bench())


def test_the_memory_of_the_other_bench_is_refused(tmp_path):
    Bench(SimOptions(memory_file=tmp_path / "memory"))
    with pytest.raises(BadInput, match="remembers the gpi bench"):
        Bench(SimOptions(memory_file=tmp_path / "memory", bench="lab"))


def test_the_shipped_configuration_and_designs_match_the_simulator():
    config = simulated_lab_config(seed=7)
    assert SimOptions(**config["backends"]["sim"]) == SimOptions(bench="lab", seed=7)
    devices = config["devices"]
    assert {each["options"]["part"]: each["kind"] for each in devices.values()} == parts.PARTS.kinds
    for name, mask in (("apodizer", parts.APODIZER), ("stop", parts.DEFAULT_STOP)):
        shipped = fits.getdata(config["alignment"]["sequences"][name]["design"])
        np.testing.assert_allclose(shipped, design(mask), atol=0.004)


def test_the_demo_shows_rotation_only_where_it_was_checked():
    truth = lab_bench().control({})
    result = {"state": "succeeded", "corrections": 1, "unit": "%", "tolerance": 1, "residual": 0.1}
    turned = {"name": "stop", "rotation_deg": 0.0123, "rotation_tolerance_deg": 0.2}
    outcomes = [
        demo._outcome(result | each, truth, truth) for each in ({"name": "apodizer"}, turned)
    ]
    [row] = [
        line for line in demo._summary({"error": None}, outcomes, None).split("\n") if "deg" in line
    ]
    true_deg = f"{truth['rotation_deg']['stop']:.4f}"
    assert row.split()[:6] == ["stop", "rotation", true_deg, "0.0123", true_deg, "0.2"]
