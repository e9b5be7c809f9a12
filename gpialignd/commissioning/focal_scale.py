"""λ/D on the science camera, from the pairs of spots that sine waves on the DM make."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from gpialignd.alignment.acquisition.frames import middle
from gpialignd.alignment.acquisition.imager import UNPOKED, FrameSpec, Imager
from gpialignd.alignment.acquisition.light_path import LightPath
from gpialignd.alignment.acquisition.pokes import grow_poke, within_room
from gpialignd.alignment.acquisition.waves import Waves
from gpialignd.alignment.control.context import Context
from gpialignd.alignment.control.observer import Observer
from gpialignd.alignment.validity.findings import Chart, Finding
from gpialignd.commissioning.rounding import significant, to_sigma
from gpialignd.commissioning.sensors import key_of, size_range
from gpialignd.commissioning.survey import Picture
from gpialignd.commissioning.views import Viewpoint
from gpialignd.config.schema import Config
from gpialignd.errors import NotFound
from gpialignd.vision.star_frames import cleaned
from gpialignd.vision.wave_spots import WaveSpots, locate_spots

_Found = tuple[WaveSpots, Picture]

_FIRST_UM = 0.001
_MOST_UM, _SHARE_OF_LIMIT = 0.064, 0.5
"""A larger wave would put much of the star's light in its spots."""
_ENOUGH_PRECISION = 0.001


def lambda_over_d(config: Config, measurement: str, view: Viewpoint) -> Finding:
    key, dm = key_of(config, measurement, "lod_px_per_um"), config.dm
    flat = view.flat
    if not flat.wavelengths_um or dm.pupil_diameter_actuators is None:
        why = (
            "the pupil's diameter is not known"
            if flat.wavelengths_um
            else "its frames have no wavelengths"
        )
        return Finding(key=key, value=None, note=f"It is not needed or found, since {why}.")
    waves, most_um = Waves(dm), min(_MOST_UM, _SHARE_OF_LIMIT * dm.max_poke_um)

    def growth(trials: list[_Found | None]) -> float:
        spots = trials[-1] and trials[-1][0]
        return 1 if spots and _lod_sigma_px(spots, waves) < _ENOUGH_PRECISION * spots.lod_px else 2

    trials = grow_poke(partial(_spots, view.imager, waves), growth, most_um, _FIRST_UM)
    found = next(filter(None, reversed(trials)), None)
    if found is None:
        note = f"Waves of up to {most_um:.2g} um make no spots on {view.sensor}, so type it."
        return Finding(key=key, value=None, note=note)
    spots, picture = found
    wavelength_um = flat.wavelengths_um[len(flat.wavelengths_um) // 2]
    scale, sigma = spots.lod_px / wavelength_um, _lod_sigma_px(spots, waves) / wavelength_um
    return Finding(
        key=key,
        value=to_sigma(scale, sigma),
        sigma=significant(sigma),
        unit="px/um",
        note=f"λ/D is {scale * wavelength_um:.3f} px of {view.sensor} at {wavelength_um:.3f} um.",
        agrees=size_range(scale),
        picture=view.show(f"spots from waves for {measurement}", picture),
    )


def _spots(imager: Imager, waves: Waves, size_um: float) -> _Found | None:
    imager.progress(f"trying waves of {1000 * size_um:.2g} nm on {imager.viewing.sensor}")
    pushes_um = [within_room(size_um * it, imager.flat_um, waves.dm) for it in waves.spot_waves()]
    specs = [
        FrameSpec(f"wave {n}", side * it) for n, it in enumerate(pushes_um) for side in (1, -1)
    ]
    frames = imager.take([UNPOKED, *specs], 1)
    try:
        unpoked, *waved = cleaned([middle(it) for it in frames.images.values()], None)
        spots = locate_spots(waved, unpoked, waves.spot_cycles).spots
    except NotFound:
        return None
    return spots, Picture(np.mean(waved, axis=0) - unpoked, spots.overlay())


def _lod_sigma_px(spots: WaveSpots, waves: Waves) -> float:
    return 2 * spots.sigma_px / abs(waves.spot_cycles[0])


def camera_scale(context: Context, path: LightPath, sequence: str) -> Iterator[Finding]:
    """Yield λ/D for the record. A recipe that makes its own spots finds it with every reading."""
    measurer = Observer(context, path, sequence).measurer(sequence)
    spots = measurer.measure("commissioning", is_observed=False).fits.get("waves")
    if not isinstance(spots, WaveSpots):
        return
    sensor = measurer.imager.viewing.sensor
    side = "mirrored and " if spots.mirrored else ""
    sigma = _lod_sigma_px(spots, Waves(context.bench.instrument.dm.settings))
    yield Finding(
        key=("lambda_over_d", sequence),
        value=to_sigma(spots.lod_px, sigma),
        sigma=significant(sigma),
        unit="px",
        note=f"The DM is {side}turned by {spots.rotation_deg:.1f}° on {sensor}.",
        chart=Chart(
            x_label="x (px)",
            y_label="y (px)",
            series={"spots": list(spots.spots), "star": [spots.center]},
            is_joined=False,
        ),
    )
