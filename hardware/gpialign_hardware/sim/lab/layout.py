"""Where the lab bench's mechanisms put the two pupil masks, the star and its focus."""

from gpialign_hardware.sim.chance import mount_directions, stream, turn, vector
from gpialign_hardware.sim.description import Build
from gpialign_hardware.sim.drift import Drift
from gpialign_hardware.sim.lab.parts import (
    APODIZER,
    DEFAULT_STOP,
    LOD_PER_MRAD,
    PUPIL_MM,
    WAVES_PER_MM,
)
from gpialign_hardware.sim.lab.scene import LabScene, Placement
from gpialign_hardware.sim.mechanics import Mounts
from gpialign_hardware.sim.state import State

_TOLERANCE_PERCENT = 0.25
_MOST_STOP_TURN_DEG = 3.0
_TURN_DEG_PER_PERCENT = 1.5
_MOST_APODIZER_TURN_DEG = 1.0
_ECCENTRICITY_PERCENT = (1, 4)
_STAR_LOD_PER_PERCENT, _MOST_STAR_LOD = 1.0, 8.0
_WAVES_PER_PERCENT, _MOST_WAVES = 0.0625, 0.5
_TOLERANCES = {"focal-mask": 0.05, "focus": 0.02}


class LabLayout:
    """It has one set of masks, so the truth is the same in every mode."""

    def __init__(self, build: Build) -> None:
        rng = stream(build.seed, "lab layout")
        self._masks = {"apodizer": APODIZER, "stop": build.stop or DEFAULT_STOP}
        self._mounts = Mounts(build.flaws)
        self._directions = {name: mount_directions(rng) for name in self._masks}
        self._drifts = {
            name: Drift(rng, stream(build.seed, f"{name} drift flaws"), _TOLERANCE_PERCENT)
            for name in self._masks
        }
        self._apodizer_turn_deg = rng.uniform(-1, 1) * _MOST_APODIZER_TURN_DEG
        self._rotator_gain = rng.uniform(0.95, 1.05) * float(rng.choice([-1, 1]))
        self._from_rotator_axis = vector(rng, *_ECCENTRICITY_PERCENT)
        self._pointing_directions = mount_directions(rng)
        self._focus_gain = rng.uniform(0.9, 1.1) * float(rng.choice([-1, 1]))
        self._drifts |= {
            name: Drift(rng, stream(build.seed, f"{name} drift flaws"), tolerance)
            for name, tolerance in _TOLERANCES.items()
        }

    def misalign(self, state: State, seed: int, percent: float) -> None:
        rng = stream(seed, "misalignment")
        for name in self._masks:
            offset = vector(rng, 0.3 * percent, percent) - self._displacement(state, name)
            state.offsets[name] = (offset.real, offset.imag)
        most_deg = min(_TURN_DEG_PER_PERCENT * percent, _MOST_STOP_TURN_DEG)
        turn_deg = rng.uniform(0.3, 1) * most_deg * float(rng.choice([-1, 1]))
        state.turns_deg["stop"] = turn_deg - self._rotator_deg(state)
        most_lod = min(_STAR_LOD_PER_PERCENT * percent, _MOST_STAR_LOD)
        star = vector(rng, 0.3 * most_lod, most_lod) - self._pointing(state)
        most_waves = min(_WAVES_PER_PERCENT * percent, _MOST_WAVES)
        waves = rng.uniform(0.3, 1) * most_waves * float(rng.choice([-1, 1])) - self._focus(state)
        state.offsets |= {"focal-mask": (star.real, star.imag), "focus": (waves, 0.0)}

    def misalignments(self, state: State, mode: str | None) -> dict[str, complex]:
        moved = {name: self._displacement(state, name) for name in self._masks}
        moved |= {"focal-mask": self._pointing(state), "focus": self._focus(state)}
        return {name: complex(*state.offsets[name]) + by for name, by in moved.items()}

    def rotations_deg(self, state: State, mode: str | None) -> dict[str, float]:
        return {
            "apodizer": self._apodizer_turn_deg,
            "stop": state.turns_deg["stop"] + self._rotator_deg(state),
        }

    def scene(self, state: State) -> LabScene:
        at = state.selectors
        errors, turns_deg = self.misalignments(state, None), self.rotations_deg(state, None)
        apodizer, stop = (
            Placement(mask, errors[name] / 100, turns_deg[name], at[f"{name}_wheel"] == "in")
            for name, mask in self._masks.items()
        )
        shines = at["source"] == "internal" and at["shutter"] == "open" and None not in at.values()
        return LabScene(
            dm=state.dm,
            lit=frozenset(["viewer", "science"] if shines else []),
            apodizer=apodizer,
            stop=stop,
            camera_offset=self._mounts.creep(state, "viewer") / 100,
            has_focal_mask=at["focal_wheel"] == "in",
            star_lod=errors["focal-mask"],
            defocus_waves=errors["focus"].real,
        )

    def _pointing(self, state: State) -> complex:
        (along_x, along_y), axes = self._pointing_directions, state.axes
        mirror_mrad = along_x * axes["pointing_tip"].optic + along_y * axes["pointing_tilt"].optic
        return LOD_PER_MRAD * mirror_mrad + self._drifts["focal-mask"].at(state)

    def _focus(self, state: State) -> float:
        stage_waves = WAVES_PER_MM * self._focus_gain * state.axes["focus_stage"].optic
        return stage_waves + self._drifts["focus"].at(state).real

    def _rotator_deg(self, state: State) -> float:
        return self._rotator_gain * state.axes["stop_rotator"].optic

    def _displacement(self, state: State, name: str) -> complex:
        along_x, along_y = self._directions[name]
        stage_mm = along_x * state.axes[f"{name}_x"].optic + along_y * state.axes[f"{name}_y"].optic
        swing = self._from_rotator_axis * (turn(self._rotator_deg(state)) - 1)
        return (
            100 * stage_mm / PUPIL_MM
            + (swing if name == "stop" else 0)
            + self._drifts[name].at(state)
            + self._mounts.creep(state, name)
            + self._mounts.seat(state, f"{name}_wheel")
        )
