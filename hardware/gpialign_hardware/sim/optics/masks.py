"""Field amplitude through each pupil mask.

``points`` are in pupil diameters from the mask's centre. Edges are smooth over ``blur``; at a
little under one sample, a sampled mask follows a sub-sample shift without aliasing.
"""

import numpy as np

from gpialign_hardware.sim import gpi
from gpialign_hardware.sim.chance import turn
from gpialign_hardware.sim.optics.arrays import Complex, Real, along
from gpialign_hardware.sim.scene import GpiScene

INTERNAL_BEAM_RADIUS = 0.56
_GRID_ORDERS = (1, 2, 3)


def edge(distance_inside: Real, blur: float) -> Real:
    return np.asarray(0.5 + 0.5 * np.tanh(distance_inside / blur), np.float32)


def beam(points: Complex, scene: GpiScene, blur: float) -> Real:
    """The source's beam through the apodizer, with ``points`` from the centre of the MEMS."""
    if scene.source == "telescope":
        amplitude = _telescope(points - scene.telescope_offset, blur)
    else:
        amplitude = edge(INTERNAL_BEAM_RADIUS - np.abs(points), blur)
    if scene.apodizer in gpi.APODIZERS:
        amplitude *= apodizer(points - scene.apodizer_offset, gpi.APODIZERS[scene.apodizer], blur)
    return amplitude


def satellite_grid(points: Complex, apodizer: gpi.Apodizer) -> Real:
    """The apodizer's opaque lines, as those harmonics whose spots can reach the IFS."""
    duty = gpi.GRID_LINE_MM / apodizer.grid_pitch_mm
    wavenumber = 2 * np.pi * gpi.APODIZER_PUPIL_MM / apodizer.grid_pitch_mm
    direction = turn(apodizer.spot_angle_deg - gpi.LENSLET_ROTATION_DEG)
    amplitude = np.ones(points.shape, np.float32)
    for normal in (direction, 1j * direction):
        phase_rad = along(points, normal * wavenumber)
        amplitude *= 1 - duty - 2 * duty * sum(np.cos(n * phase_rad) for n in _GRID_ORDERS)
    return amplitude


def lyot_stop(points: Complex, name: str, blur: float) -> Real:
    points_mm, blur_mm = points * gpi.LYOT_PUPIL_MM, blur * gpi.LYOT_PUPIL_MM
    radius_mm = np.abs(points_mm)
    if name == "Open":
        return edge(gpi.LYOT_OPEN_RADIUS_MM - radius_mm, blur_mm)
    stop = gpi.LYOT_STOPS[name]
    points_mm /= turn(stop.rotation_deg)
    clear_mm = np.minimum(stop.outer_mm - radius_mm, radius_mm - stop.inner_mm)
    for start_mm, direction, length_mm, half_width_mm in _bars(stop):
        to_bar_mm = distance_to_segment(points_mm - start_mm, direction, length_mm)
        np.minimum(clear_mm, to_bar_mm - half_width_mm, out=clear_mm)
    return edge(clear_mm, blur_mm)


def _bars(stop: gpi.LyotStop) -> list[tuple[complex, complex, float, float]]:
    """Spiders, and tabs over the bad actuators: start, direction, length and half width in mm."""
    spiders = [
        (gpi.vane_vertex(angle) * gpi.LYOT_PUPIL_MM, turn(angle), stop.outer_mm, stop.spider_mm / 2)
        for angle in gpi.VANE_ANGLES_DEG
    ]
    to_rim = [
        (tab, tab / abs(tab), stop.outer_mm, stop.tab_mm)
        for tab in (3.977 + 1.932j, -2.614 + 3.750j, 2.614 - 3.977j)
    ]
    # Cut short, so that the bar's round end stops at the spider that carries it.
    to_spider = (-1.932 - 1.250j, turn(313.1), 0.61 + stop.spider_mm / 2 - stop.tab_mm, stop.tab_mm)
    island = (1.023 - 1.136j, 1 + 0j, 0.0, stop.tab_mm)
    return spiders + [*to_rim, to_spider, island][: stop.tabs]


def distance_to_segment(points: Complex, direction: complex, length: float) -> Real:
    turned = points * direction.conjugate()
    turned.real -= np.clip(turned.real, 0, length)
    return np.asarray(np.abs(turned), np.float32)


def _telescope(points: Complex, blur: float) -> Real:
    radius = np.abs(points)
    inner = gpi.OBSCURATION_M / gpi.TELESCOPE_M / 2
    amplitude = edge(np.minimum(0.5 - radius, radius - inner), blur)
    for angle_deg, width_m in zip(gpi.VANE_ANGLES_DEG, gpi.VANE_WIDTHS_M, strict=True):
        distance = distance_to_segment(points - gpi.vane_vertex(angle_deg), turn(angle_deg), 1)
        half_width = width_m / gpi.TELESCOPE_M / 2
        # Both edges, as a vane is thinner than the blur.
        amplitude *= edge(distance - half_width, blur) + edge(-distance - half_width, blur)
    return amplitude


def apodizer(points: Complex, mask: gpi.Apodizer, blur: float) -> Real:
    scale = gpi.APODIZER_PUPIL_MM / gpi.APODIZER_RADIUS_MM
    radius = np.abs(points) * scale
    coefficients = np.array(gpi.APODIZER_AMPLITUDE, np.float32)
    profile = np.polyval(coefficients, np.clip(radius, gpi.APODIZER_HOLE, 1))
    profile += mask.pedestal * (1 - profile)
    annulus = edge(np.minimum(1 - radius, radius - gpi.APODIZER_HOLE), blur * scale)
    return np.asarray(profile * annulus, np.float32)
