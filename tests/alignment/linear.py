"""A linear plant with noise, on which the pure parts are tested with no frame and no thread."""

from dataclasses import replace

import numpy as np

from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.alignment.acquisition.imager import Viewing
from gpialignd.alignment.control.controller import Controller
from gpialignd.alignment.control.estimate import Estimate
from gpialignd.alignment.control.measurer import Measurer, Subject
from gpialignd.alignment.control.plant import AxisModel
from gpialignd.alignment.recipes.base import Layout, Reading, Recipe
from gpialignd.alignment.settings import MeasurementSettings, ModeSettings
from gpialignd.alignment.validity.quantities import Quantity
from gpialignd.alignment.validity.response import Response

OFFSET = Quantity("", "%", slice(0, 2), tolerance=0.25, goal=0.025, max_step=2)
TURN = Quantity("the rotation of ", "deg", slice(2, 3), tolerance=0.2, goal=0.02, max_step=10)
MATRIX = np.array([[8.0, -3.0], [3.0, 8.0]])
STEP = 0.12


def estimate(*offset, sigma=0.002, scatter=np.inf, **more):
    still = dict.fromkeys(("shake", "shaking"), np.zeros(len(offset) + 1))
    return Estimate(offset, sigma, scatter=np.full(len(offset) + 1, scatter), **still | more)


class Stage:
    """Two axes, whose steps down are longer by a share, and which run up to any lower target."""

    def __init__(self, offset, uneven=(0, 0), run_up=0.0, gains=(1, 1), noise=0.002, seed=0):
        self.offset, self.gains, self.moves = np.array(offset, float), np.array(gains), []
        self.uneven, self.run_up, self.noise = np.array(uneven), run_up, noise
        self.exact_within = np.inf
        self._chance = np.random.default_rng(seed)

    def move(self, by):
        down = np.where(by < 0, self.run_up - by, 0)
        self.offset = self.offset + MATRIX @ (self.gains * (by - self.uneven * down))
        self.moves.append(by)

    def read(self):
        seen = self._chance.normal(self.offset, self.noise)
        is_rough = bool(np.linalg.norm(seen) > self.exact_within)
        return estimate(*seen, sigma=self.noise, scatter=self.noise, is_rough=is_rough)


def controller(matrix=MATRIX, run_up=0.0, encoder=True, most=4, is_rough=False, **offset):
    axes = AxisModel(np.full(2, run_up), np.full(2, encoder))
    made = Controller("stop", "stage", [replace(OFFSET, **offset)], axes, most)
    made.use(Response(matrix, np.eye(2)), np.full(2, STEP), is_rough=is_rough)
    return made


def close_loop(controller, stage):
    """Returns the last estimate."""
    seen = stage.read()
    while controller.plant and controller.is_off(seen):
        if not (seen.is_rough or controller.has_corrections_left):
            break
        stage.move((move := controller.next_move(seen)).axes)
        controller.learn(move, seen := stage.read())
    return seen


class Sky:
    """An imager whose frames hold just an offset, and the witness of a measurer that uses it."""

    viewing, state, unmasked, can_borrow_unmasked = Viewing("camera", {}), 0, None, False

    def __init__(self, offset=(0, 0), noise=0.002, shake=0.0, fixed=0.0):
        self.offset, self.noise, self.shake, self.fixed = offset, noise, shake, fixed
        self.count, self.steps, self.forgotten, self.cut = 1, [], [], []
        self.surprises = lambda estimate: False
        self._chance = np.random.default_rng(1)

    def measurer(self, max_frames=64, **recipe):
        own = MeasurementSettings(sensor="camera", tolerance=0.25, frames=1, max_frames=max_frames)
        recipe = replace(Recipe("stop", "%", "camera", ("unpoked",), self.analyse), **recipe)
        layout = Layout(own, None, ModeSettings())
        return Measurer(Subject("stop", "stop", recipe, layout, [OFFSET]), lambda _: self, self)

    def analyse(self, frames, layout):
        sigma = np.hypot(self.noise / np.sqrt(self.count), self.fixed)
        return Reading(tuple(frames["unpoked"]), sigma)

    flat_um = None

    def take(self, specs):
        spread = np.hypot(self.noise / np.sqrt(self.count), self.shake)
        return Frames({"unpoked": self._chance.normal(self.offset, spread)})

    def exposure_s(self, view):
        return 1.0

    def forget(self, *views):
        self.forgotten += views

    def report(self, step, frames):
        self.steps.append(step)

    def is_surprised(self, estimate):
        return self.surprises(estimate)

    def cut_short(self, estimate):
        self.cut.append(estimate)

    def _nothing(self, *given):
        pass

    begin = end = check_frames = progress = _nothing
