"""Where GPI's optics put the beam, with the flaws that the daemon is not told."""

from collections.abc import Iterable

from gpialign_hardware.sim import gpi
from gpialign_hardware.sim.chance import mount_directions, stream, vector
from gpialign_hardware.sim.description import Build
from gpialign_hardware.sim.drift import Drift
from gpialign_hardware.sim.mechanics import Mounts
from gpialign_hardware.sim.parts import MOUNTS, SELECTORS
from gpialign_hardware.sim.scene import GpiScene
from gpialign_hardware.sim.state import State

TOLERANCES = {"telescope-pupil": 0.5, "ao-wfs": 0.5, "apodizer": 0.25, "lyot": 1.0, "star": 0.1}
"""In percent of the pupil, and λ/D for the star. Here λ is the middle of the H band."""

_RESPONSES = {
    "telescope-pupil": {"input_fold": 1.0},
    # A pair moves the image of the MEMS, so what it lands on moves the other way from it.
    "ao-wfs": {"ao_m1": -1.0, "ao_m2": -0.2},
    "apodizer": {"apodizer": 100 / gpi.APODIZER_PUPIL_MM},
    "lyot": {"ifs_m1": -1.0, "ifs_m2": -0.2},
    "star": {"ao_m1": 0.5, "ao_m2": 0.5},
    "ifs-pointing": {"ifs_m1": 0.5, "ifs_m2": 0.5},
}
_IN_THE_FIELD = ("star", "ifs-pointing")
_H = gpi.MODES["H"]


class GpiLayout:
    def __init__(self, build: Build) -> None:
        seed, self._mounts = build.seed, Mounts(build.flaws)
        rng = stream(seed, "layout")
        self._axis_directions: dict[str, complex] = {}
        for axes in MOUNTS.values():
            self._axis_directions.update(zip(axes, mount_directions(rng), strict=True))
        self._drifts = {
            name: Drift(rng, stream(seed, f"{name} drift flaws"), tolerance)
            for name, tolerance in TOLERANCES.items()
        }

        def mask_offsets(masks: Iterable[str], most: float) -> dict[str, complex]:
            # The H masks define each wheel's axis.
            return {mask: vector(rng, most / 3, most) for mask in masks if mask not in _H}

        self._mask_offsets = (
            mask_offsets(gpi.APODIZERS, 0.6)
            | mask_offsets(gpi.LYOT_STOPS, 0.7)
            | mask_offsets(gpi.HOLE_DIAMETERS_MAS, 0.25)
        )

    def misalign(self, state: State, seed: int, percent: float) -> None:
        """Knock every alignment to a new random error, wherever the mirrors now stand."""
        rng = stream(seed, "misalignment")
        for name in TOLERANCES:
            most = min(0.3 * percent, 0.9) if name == "star" else percent
            offset = vector(rng, 0.3 * most, most) - self._displacement(state, name)
            state.offsets[name] = (offset.real, offset.imag)

    def misalignments(self, state: State, mode: str | None) -> dict[str, complex]:
        """For the masks of a mode, or else for those now selected; λ/D is that of the band."""
        if mode is None:
            apodizer, fpm, lyot, mode = _masks(state)
        else:
            apodizer, fpm, lyot, _ = gpi.MODES[mode]
        errors = self._errors(state, apodizer, fpm, lyot)
        for name in _IN_THE_FIELD:
            errors[name] *= _H.wavelength_um / gpi.MODES[mode].wavelength_um
        return errors

    def rotations_deg(self, state: State, mode: str | None) -> dict[str, float]:
        lyot = gpi.MODES[mode].lyot if mode else _masks(state)[2]
        return {"lyot": gpi.LYOT_STOPS.get(lyot, gpi.LYOT_STOPS[_H.lyot]).rotation_deg}

    def scene(self, state: State) -> GpiScene:
        apodizer, fpm, lyot, band = _masks(state)
        errors = self._errors(state, apodizer, fpm, lyot)
        resolution_mas = gpi.lambda_over_d_mas(_H.wavelength_um)
        return GpiScene(
            source=state.selectors["source"] or "off",
            apodizer=apodizer,
            fpm=fpm,
            lyot=lyot,
            band=band,
            dm=state.dm,
            telescope_offset=errors["telescope-pupil"] / 100,
            wfs_offset=errors["ao-wfs"] / 100,
            apodizer_offset=errors["apodizer"] / 100,
            lyot_offset=errors["lyot"] / 100,
            camera_offset=(errors["lyot"] - self._off_axis(state, "lyot_wheel", lyot)) / 100,
            star_mas=errors["star"] * resolution_mas,
            hole_mas=errors["ifs-pointing"] * resolution_mas,
            lit=_lit_sensors(state.selectors),
        )

    def _errors(self, state: State, apodizer: str, fpm: str, lyot: str) -> dict[str, complex]:
        errors = {
            name: complex(*state.offsets.get(name, (0, 0))) + self._displacement(state, name)
            for name in _RESPONSES
        }
        errors["apodizer"] += self._off_axis(state, "apodizer_wheel", apodizer)
        errors["lyot"] += self._off_axis(state, "lyot_wheel", lyot)
        errors["star"] -= self._mask_offsets.get(fpm, 0)
        errors["ifs-pointing"] += self._mask_offsets.get(fpm, 0)
        return errors

    def _off_axis(self, state: State, wheel: str, mask: str) -> complex:
        return self._mask_offsets.get(mask, 0) + self._mounts.seat(state, wheel)

    def _displacement(self, state: State, name: str) -> complex:
        drift = self._drifts[name].at(state) if name in self._drifts else 0j
        if name not in _IN_THE_FIELD:
            drift += self._mounts.creep(state, name)
        return drift + sum(
            response * self._axis_directions[axis] * state.axes[axis].optic
            for mount, response in _RESPONSES[name].items()
            for axis in MOUNTS[mount]
        )


def _masks(state: State) -> tuple[str, ...]:
    """A wheel between two positions counts as at H; no light passes it anyway."""
    wheels = ("apodizer_wheel", "fpm_wheel", "lyot_wheel", "filter_wheel")
    return tuple(state.selectors[wheel] or SELECTORS[wheel].start for wheel in wheels)


def _lit_sensors(at: dict[str, str | None]) -> frozenset[str]:
    beam = at["shutter"] == "open" and at["source"] not in ("off", None)
    past_apodizer = beam and at["apodizer_wheel"]
    past_lyot = past_apodizer and at["fpm_wheel"] and at["lyot_wheel"] not in ("Blank", None)
    lit = {
        "ao_wfs": beam,
        "howfs": past_apodizer,
        "pupil_viewer": past_lyot and at["pupil_viewer_fold"] == "in",
        "ifs": past_lyot and at["pupil_viewer_fold"] == "out" and at["filter_wheel"],
    }
    return frozenset(sensor for sensor, reached in lit.items() if reached)
