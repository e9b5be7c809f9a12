"""Recipes for the quick daemon's optics, and a configuration that uses them.

The input fold stands in for two more mechanisms: its tip turns the mask, and its tilt is a focus.
"""

from copy import deepcopy
from dataclasses import replace

import numpy as np

from gpialignd.alignment.recipes.base import Reading, Recipe
from gpialignd.alignment.recipes.registry import RECIPES
from tests.quick_daemon import merged

SIGMA = 0.0005
DEG_PER_PERCENT = 3
TURNED = {"corrector": "turning_stage", "rotation_tolerance_deg": 0.2}


def checkerboard(layout):
    return np.indices(layout.dm.shape).sum(axis=0) % 2 * 2.0 - 1


def read_mask(frames, layout):
    row = frames["unpoked"][0].tolist()
    turn = {"rotation_deg": DEG_PER_PERCENT * row[0], "rotation_sigma_deg": DEG_PER_PERCENT * SIGMA}
    return Reading(tuple(row[4:6]), SIGMA, **turn)


def read_focus(frames, layout):
    return Reading((float(frames["unpoked"][0, 1]),), SIGMA)


MASK = Recipe(
    "any-mask",
    "%",
    "camera",
    ("dark", "unpoked", "pushed", "pulled"),
    read_mask,
    checkerboard,
    has_mask=True,
    measures_rotation=True,
)
FOCUS = Recipe("sharpness", "waves", "camera", ("unpoked",), read_focus, dimensions=1)


def install(monkeypatch, **changes):
    monkeypatch.setitem(RECIPES, "any-mask", replace(MASK, **changes))
    monkeypatch.setitem(RECIPES, "sharpness", FOCUS)


def configured(base, **stop):
    """The sequence ``stop`` has the apodizer's stage; with ``TURNED``, a rotator too."""
    config = deepcopy(base)
    alignment = config["alignment"]
    shared = {
        "sensor": "pupil_viewer",
        "setup": alignment["sequences"]["apodizer"]["setup"],
        "exposure_s": 0.02,
        "frames": 1,
        "max_frames": 1,
        "tolerance": 0.25,
    }
    own = {"recipe": "any-mask", "corrector": "stage", "poke_um": 0.1} | stop
    axes = ["apodizer_x", "apodizer_y", "input_fold_tip"][: 2 if own["corrector"] == "stage" else 3]
    alignment["correctors"] = {
        own["corrector"]: {"axes": axes, "calibration_step": [0.15, 0.15, 1][: len(axes)]},
        "lens": {"axes": ["input_fold_tilt"], "calibration_step": 1},
    }
    alignment["sequences"] = {
        "focus": shared | {"recipe": "sharpness", "corrector": "lens"},
        "stop": merged(shared, own),
    }
    alignment["measurements"], alignment["all"] = {}, None
    return config
