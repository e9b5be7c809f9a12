"""λ/D on the science camera, from the pairs of spots that sine waves on the DM make."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from gpialignd.alignment.acquisition.light_path import LightPath
from gpialignd.alignment.acquisition.pokes import within_room
from gpialignd.alignment.acquisition.waves import Waves
from gpialignd.alignment.control.context import Context
from gpialignd.alignment.control.probe import Probe
from gpialignd.alignment.recipes.base import middle
from gpialignd.alignment.validity.findings import Chart, Finding
from gpialignd.commissioning.rounding import significant, to_sigma
from gpialignd.commissioning.sensors import key_of, size_range
from gpialignd.commissioning.survey import Picture
from gpialignd.commissioning.views import SensorView
from gpialignd.config.schema import Config
from gpialignd.errors import NotFound
from gpialignd.vision.cleaning import Image
from gpialignd.vision.star_frames import cleaned
from gpialignd.vision.wave_spots import WaveSpots, locate_spots

_FIRST_UM = 0.001
_GROWTH = 2.0
_MOST_UM, _SHARE_OF_LIMIT = 0.064, 0.5
"""A larger wave would put much of the star's light in its spots."""
_ENOUGH_PRECISION = 0.001


def lambda_over_d(config: Config, measurement: str, view: SensorView) -> Finding:
    key, dm = key_of(config, measurement, "lod_px_per_um"), config.dm
    flat = view.frame(None, 1)
    if not flat.wavelengths_um or dm.pupil_diameter_actuators is None:
        why = (
            "the pupil's diameter is not known"
            if flat.wavelengths_um
            else "its frames have no wavelengths"
        )
        return Finding(key=key, value=None, note=f"It is not needed or found, since {why}.")
    waves, most_um = Waves(dm), min(_MOST_UM, _SHARE_OF_LIMIT * dm.max_poke_um)
    size_um, found = min(_FIRST_UM, most_um), None
    while True:
        with suppress(NotFound):
            found = _spots(view, middle(flat.data), waves, size_um)
            if _lod_sigma_px(found[0], waves) < _ENOUGH_PRECISION * found[0].lod_px:
                break
        if size_um == most_um:
            break
        size_um = min(_GROWTH * size_um, most_um)
    if found is None:
        note = f"Waves of up to {size_um:.2g} um make no spots on {view.sensor}, so type it."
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


def _spots(
    view: SensorView, flat: Image, waves: Waves, size_um: float
) -> tuple[WaveSpots, Picture]:
    view.progress(f"trying waves of {1000 * size_um:.2g} nm on {view.sensor}")
    pushes_um = [within_room(size_um * it, view.flat_um, waves.dm) for it in waves.spot_waves()]
    frames = [middle(view.expose(it, 1) + view.expose(-it, 1)) / 2 for it in pushes_um]
    unpoked, *waved = cleaned([flat, *frames], None)
    spots = locate_spots(waved, unpoked, waves.spot_cycles).spots
    return spots, Picture(np.mean(waved, axis=0) - unpoked, spots.overlay())


def _lod_sigma_px(spots: WaveSpots, waves: Waves) -> float:
    return 2 * spots.sigma_px / abs(waves.spot_cycles[0])


def camera_scale(context: Context, path: LightPath, sequence: str) -> Iterator[Finding]:
    """For the record: a recipe that makes its own spots measures this with every reading."""
    probe = Probe(context, path, sequence, sequence)
    spots = probe.measure("commissioning", is_observed=False).fits["waves"]
    assert isinstance(spots, WaveSpots)
    side = "mirrored and " if spots.mirrored else ""
    sigma = _lod_sigma_px(spots, Waves(context.bench.instrument.dm.settings))
    yield Finding(
        key=("lambda_over_d", sequence),
        value=to_sigma(spots.lod_px, sigma),
        sigma=significant(sigma),
        unit="px",
        note=f"The DM is {side}turned by {spots.rotation_deg:.1f}° on {probe.settings.sensor}.",
        chart=Chart(
            x_label="x (px)",
            y_label="y (px)",
            series={"spots": list(spots.spots), "star": [spots.center]},
            is_joined=False,
        ),
    )
