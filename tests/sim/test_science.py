"""The lab bench's science camera, against what theory says of its masks."""

import numpy as np
import pytest

from benchmarks.focal_masks import lab_config, place_star
from benchmarks.rig import Rig
from gpialign_hardware.sim import SimOptions
from tests.sim.rig import centroid


def light(offset_lod=0j, defocus_waves=0.0, focal_wheel="in", flaws=(), **options):
    options |= {"bench": "lab", "flaws": flaws, "stop": "circle", "misalignment_percent": 0}
    with Rig(lab_config(), **options) as rig:
        place_star(rig, offset_lod, defocus_waves)
        bench = rig._simulator.bench
        bench.select(apodizer_wheel="out", focal_wheel=focal_wheel)
        image = bench.sensors._sensor("science").light(bench.scene("science"), lambda: None)
        return image, bench.true_pixels("science")


@pytest.mark.parametrize(("mask", "half_lod"), [("vortex", 0.9), ("spot", 3.0)])
def test_a_mask_hides_the_star_and_passes_about_half_at_its_inner_working_angle(mask, half_lod):
    bare = light(focal_wheel="out")[0].sum()
    assert light(focal_mask=mask)[0].sum() < 0.02 * bare
    assert light(half_lod, focal_mask=mask)[0].sum() / bare == pytest.approx(0.43, abs=0.12)


def test_four_quadrants_null_a_clear_pupil_but_not_an_obscured_one():
    clear, obscured = (light(focal_mask="four_quadrant", obscured=it)[0] for it in (False, True))
    assert obscured.sum() > 20 * clear.sum()


def test_the_star_is_where_the_truth_says():
    image, true = light(3 - 2j, focal_wheel="out")
    assert abs(centroid(image**2) - complex(*true["star"])) < 0.01


def test_defocus_and_aberration_cost_the_strehl_ratio_that_marechal_gives():
    sharp = np.sum(light(focal_wheel="out")[0] ** 2)
    blurred = np.sum(light(0, 0.05, "out")[0] ** 2)
    # The stop is 96 % of the pupil, and sharpness goes as about the square of the ratio.
    assert blurred / sharp == pytest.approx(np.exp(-2 * (2 * np.pi * 0.046) ** 2), abs=0.03)
    assert 0.99 < np.sum(light(0, 0, "out", ["aberration"])[0] ** 2) / sharp < 0.997


def test_only_the_lab_has_these_choices():
    with pytest.raises(ValueError, match="only the lab bench"):
        SimOptions(focal_mask="spot")
    with pytest.raises(ValueError, match="only the lab bench"):
        SimOptions(waves_after_mask={"coma": (0.1, 0)})
    with pytest.raises(ValueError, match="no focal mask is named 'vortx'"):
        SimOptions(bench="lab", focal_mask="vortx")
