"""λ/D on the science camera, from the two spots that a sine wave on the DM makes."""

from collections.abc import Iterator

import numpy as np

from gpialignd.alignment.context import Context
from gpialignd.alignment.findings import Chart, Finding
from gpialignd.alignment.light_path import LightPath
from gpialignd.alignment.pokes import within_room
from gpialignd.alignment.probe import Probe
from gpialignd.alignment.recipe import middle
from gpialignd.alignment.waves import Waves
from gpialignd.commissioning.rounding import significant, to_sigma
from gpialignd.commissioning.sensors import key_of, size_range
from gpialignd.commissioning.survey import Picture
from gpialignd.commissioning.views import SensorView
from gpialignd.config.schema import Config
from gpialignd.errors import NotFound
from gpialignd.vision.spot_pair import SpotPair, find_spot_pair
from gpialignd.vision.wave_spots import WaveSpots

_CYCLES_PER_ACTUATOR = 0.3
_FIRST_UM = 0.001
_GROWTH = 2.0
_MOST_UM, _SHARE_OF_LIMIT = 0.064, 0.5
"""A larger wave would put much of the star's light in its spots."""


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
    rows, columns = np.indices(dm.shape)
    most_um = min(_MOST_UM, _SHARE_OF_LIMIT * dm.max_poke_um)
    size_um, found = min(_FIRST_UM, most_um), list[tuple[SpotPair, Picture]]()
    while len(found) < 2:
        view.progress(f"trying a wave of {1000 * size_um:.2g} nm on {view.sensor}")
        wave = np.cos(2 * np.pi * _CYCLES_PER_ACTUATOR * (rows if found else columns))
        wave_um = within_room(size_um * wave, view.flat_um, dm)
        # A push and a pull interfere with the speckles in opposite ways.
        lit = (view.expose(wave_um, 1) + view.expose(-wave_um, 1)) / 2
        change = middle(lit - flat.data)
        try:
            found.append((pair := find_spot_pair(change), Picture(change, pair.overlay())))
        except NotFound:
            if size_um == most_um:
                note = (
                    f"Waves of up to {size_um:.2g} um make no spots on {view.sensor}, so type it."
                )
                return Finding(key=key, value=None, note=note)
            size_um = min(_GROWTH * size_um, most_um)
    # A slanted DM has fewer waves across the pupil one way, and the diameter is the long way.
    pair, picture = max(found, key=lambda each: each[0].radius_px)
    wavelength_um = flat.wavelengths_um[len(flat.wavelengths_um) // 2]
    per_px = 1 / (_CYCLES_PER_ACTUATOR * dm.diameter * wavelength_um)
    scale = pair.radius_px * per_px
    sigma = pair.sigma_px * per_px
    return Finding(
        key=key,
        value=to_sigma(scale, sigma),
        sigma=significant(sigma),
        unit="px/um",
        note=f"λ/D is {scale * wavelength_um:.3f} px of {view.sensor} at {wavelength_um:.3f} um.",
        agrees=size_range(scale),
        picture=view.show(f"spots from a wave for {measurement}", picture),
    )


def camera_scale(context: Context, path: LightPath, sequence: str) -> Iterator[Finding]:
    """For the record: a recipe that makes its own spots measures this with every reading."""
    probe = Probe(context, path, sequence, sequence)
    spots = probe.measure("commissioning", is_observed=False).fits["waves"]
    assert isinstance(spots, WaveSpots)
    side = "mirrored and " if spots.mirrored else ""
    cycles = abs(Waves(context.bench.instrument.dm.settings).spot_cycles[0])
    yield Finding(
        key=("lambda_over_d", sequence),
        value=to_sigma(spots.lod_px, sigma := 2 * spots.sigma_px / cycles),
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
