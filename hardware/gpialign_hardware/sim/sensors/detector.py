"""A warm, uncalibrated detector, of 12 bits unless told otherwise. Levels are in counts."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gpialign_hardware.sim.optics.arrays import Real
from gpialign_hardware.sim.sensors.sensor import noisy

FULL_SCALE = 4095
_BIAS = 400
_BIAS_DRIFT = 50
_PIXEL_PATTERN = 26
_COLUMN_PATTERN = 16
_FLAT_ERROR = 0.022
_RIPPLE = 0.011
_RIPPLE_SCALE_PX = 6
_GAIN_DRIFT = 0.04
_COUNTS_PER_PHOTON = 0.1
_HOT_FRACTION = 0.004
_HOT_LEVELS = (800, 4000)
_DEAD_FRACTION = 0.002


class Detector:
    def __init__(
        self,
        rng: np.random.Generator,
        shape: tuple[int, int],
        read_noise: float,
        full_scale: int = FULL_SCALE,
        counts_per_photon: float = _COUNTS_PER_PHOTON,
    ) -> None:
        self._read_noise, self._per_photon = read_noise, counts_per_photon
        self._full_scale = full_scale
        columns = rng.normal(_BIAS, _COLUMN_PATTERN, shape[1])
        self._bias = rng.normal(columns, _PIXEL_PATTERN, shape).astype(np.float32)
        # Smooth flat-field errors pull a fit in a way that no averaging removes.
        ripples = ndimage.gaussian_filter(rng.normal(size=shape), _RIPPLE_SCALE_PX, mode="wrap")
        smooth = 1 + _RIPPLE * ripples / ripples.std()
        self._flat = rng.normal(smooth, _FLAT_ERROR).astype(np.float32)
        lots = rng.random(shape)
        self._flat[lots < _DEAD_FRACTION] = 0
        self._hot = np.nonzero(lots > 1 - _HOT_FRACTION)

    def read(self, light: Real | None, dose: float, rng: np.random.Generator) -> NDArray[np.uint16]:
        gain = dose * (1 + rng.uniform(-_GAIN_DRIFT, _GAIN_DRIFT))
        signal = self._flat * (0 if light is None else light * gain)
        counts = noisy(signal, self._read_noise, self._per_photon, rng)
        counts += self._bias
        drift = rng.uniform(-_BIAS_DRIFT, _BIAS_DRIFT)
        counts += rng.normal(drift, self._read_noise / 4, (len(counts), 1)).astype(np.float32)
        # Hot pixels flicker, so a dark does not remove them.
        counts[self._hot] += rng.uniform(*_HOT_LEVELS, len(self._hot[0]))
        return np.asarray(np.rint(np.clip(counts, 0, self._full_scale)), np.uint16)
