"""GPI's published dimensions, from the GPI team's gpipsfs and gpi_pipeline."""

from typing import NamedTuple

TELESCOPE_M = 7.7701
OBSCURATION_M = 1.2968
VANE_VERTEX_M = 0.2179
VANE_ANGLES_DEG = (43.1, 136.9, 223.1, 316.9)
VANE_WIDTHS_M = (0.010, 0.014, 0.010, 0.010)

ACTUATORS = 64
PUPIL_PITCHES = 43.2
PUPIL_CENTER_ACTUATOR = 35.5 + 32.5j
ACTUATOR_COUPLING = 0.15
DEAD_ACTUATORS = ((53, 41), (24, 49), (47, 15), (27, 27))
COUPLED_ACTUATORS = ((40, 27), (40, 28))

APODIZER_PUPIL_MM = 11.79
APODIZER_RADIUS_MM = 5.836
APODIZER_HOLE = 0.144
APODIZER_AMPLITUDE = (-20.71859, 59.79024, -48.43884, -2.17087, 12.29794, -0.63866, -0.01268)
"""A polynomial in the fraction of the radius, highest power first, fitted to the H mask."""
GRID_LINE_MM = 0.0075


class Apodizer(NamedTuple):
    grid_pitch_mm: float
    spot_angle_deg: float
    pedestal: float = 0.0
    """Lifts the H profile toward 1, to match this mask's edges."""


APODIZERS = {
    "APOD_Y": Apodizer(0.555, 68.2),
    "APOD_J": Apodizer(0.555, 70.2),
    "APOD_H": Apodizer(0.585, 66.0),
    "APOD_K1": Apodizer(0.585, 68.0),
    "APOD_K2": Apodizer(0.585, 68.0, pedestal=0.047),
}

HOLE_DIAMETERS_MAS = {"FPM_Y": 156.2, "FPM_J": 184.7, "FPM_H": 246.7, "FPM_K1": 306.3}

LYOT_PUPIL_MM = 9.825
LYOT_OPEN_RADIUS_MM = 5.1


class LyotStop(NamedTuple):
    outer_mm: float
    inner_mm: float
    spider_mm: float
    tabs: int
    tab_mm: float
    rotation_deg: float


LYOT_STOPS = {
    "080m12_03": LyotStop(4.786, 1.388, 0.304, 4, 0.378, 0.15),
    "080m12_04": LyotStop(4.786, 1.388, 0.404, 4, 0.428, -0.41),
    "080_04": LyotStop(4.786, 1.388, 0.404, 3, 0.428, -0.07),
    "080m12_06": LyotStop(4.786, 1.388, 0.604, 4, 0.528, -0.74),
    "080m12_04_c": LyotStop(4.786, 1.388, 0.604, 5, 0.378, -0.06),
    "080m12_06_03": LyotStop(4.786, 1.388, 0.604, 4, 0.528, 0.50),
    "080m12_07": LyotStop(4.686, 1.488, 0.604, 4, 0.528, 0.69),
    "080m12_10": LyotStop(4.377, 1.772, 1.004, 4, 0.728, -0.15),
}

LENSLET_MAS = 14.161
LENSLET_ROTATION_DEG = 23.5


class Mode(NamedTuple):
    apodizer: str
    fpm: str
    lyot: str
    band_um: tuple[float, float]

    @property
    def wavelength_um(self) -> float:
        return sum(self.band_um) / 2


MODES = {
    "Y": Mode("APOD_Y", "FPM_Y", "080m12_03", (0.9444, 1.1448)),
    "J": Mode("APOD_J", "FPM_J", "080m12_04", (1.1108, 1.353)),
    "H": Mode("APOD_H", "FPM_H", "080m12_04", (1.4904, 1.8016)),
    "K1": Mode("APOD_K1", "FPM_K1", "080m12_06_03", (1.8818, 2.1994)),
    "K2": Mode("APOD_K2", "FPM_K1", "080m12_07", (2.1034, 2.4004)),
}


def lambda_over_d_mas(wavelength_um: float) -> float:
    return 206.265 * wavelength_um / TELESCOPE_M


def vane_vertex(angle_deg: float) -> complex:
    """Where a vane starts, in pupil diameters. The vanes form two Vs that miss the centre."""
    return (1j if angle_deg < 180 else -1j) * VANE_VERTEX_M / TELESCOPE_M
