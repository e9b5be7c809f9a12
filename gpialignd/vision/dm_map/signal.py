"""What pushing and pulling changed, apart from the camera's drifts and the image's shaking."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from gpialignd.vision.cleaning import Image, robust_sigma
from gpialignd.vision.dm_map.pattern import Lattice
from gpialignd.vision.masks.ellipse import Positions
from gpialignd.vision.registration.fit import Pixels, TemplateFit
from gpialignd.vision.registration.light import reduced

_LEAST_LIGHT = 0.05
_NOISE_PASSED = 0.2
_MARGIN = 0.12
"""Round the light, as a share of its width: room for a ghost."""


@dataclass(frozen=True)
class Signal:
    """Binned, cut to the light and a margin, and scaled so that the light's peak is about 1."""

    change: Image
    light: Image
    positions: Positions
    cell_px: int
    nuisances: Image
    """What a change of gain, place or blur between the frames would leave."""
    edges: Image
    """How steeply the light changes nearby. Diffraction there alters a poke's shape."""

    @property
    def lit(self) -> NDArray[np.bool_]:
        return self.light > _LEAST_LIGHT

    @property
    def light_slopes(self) -> tuple[Image, Image]:
        """Down and across, of the light as it is and smoothed."""
        return self.nuisances[1:3], self.nuisances[3:5]

    @property
    def noise(self) -> float:
        """What noise alone would give as ``roughness``."""
        pixel_noise = robust_sigma(np.diff(self.change, 2)[self.lit[:, 1:-1]]) / math.sqrt(6)
        return _NOISE_PASSED * pixel_noise

    @property
    def roughness(self) -> float:
        """The rms of the change at the scale of pokes."""
        return float(np.sqrt(np.mean(band_passed(self.change, 2.0)[self.lit] ** 2)))

    def pixels(self, hub: complex) -> Pixels:
        return Pixels.of(self.change, self.light, self.positions, self.lit, hub)

    def as_image(self, fit: TemplateFit, values: Image) -> Image:
        return fit.pixels.as_image(values, self.light.shape)

    def poke_cells(self, fit: TemplateFit, lattice: Lattice) -> float:
        return lattice.poke_width * fit.warp.to_frame_at(fit.warp.origin).mean_scale / self.cell_px


def signal_of(change: Image, light: Image, cell_px: int) -> Signal:
    (change, positions), light = reduced(change, cell_px), reduced(light, cell_px)[0]
    known = np.isfinite(change + light)
    change, light = np.where(known, change, 0), np.where(known, light, 0)
    smooth = ndimage.gaussian_filter(light, 1.0, radius=2)
    rows, columns = (np.flatnonzero((smooth > 4 * _LEAST_LIGHT).any(axis)) for axis in (1, 0))
    margin = int(_MARGIN * max(np.ptp(rows), np.ptp(columns))) + 2
    box = tuple(slice(max(each[0] - margin, 0), each[-1] + margin + 1) for each in (rows, columns))
    change, light, smooth = change[box], light[box], smooth[box]
    down, across = np.gradient(smooth)
    nuisances = np.array(
        [light, *np.gradient(light), down, across, *np.gradient(down), np.gradient(across, axis=1)]
    )
    flat = np.vstack([nuisances.reshape(len(nuisances), -1), np.ones(light.size, np.float32)])
    shares = np.linalg.lstsq((flat @ flat.T).astype(float), flat @ change.ravel())[0]
    change = change - (shares.astype(np.float32) @ flat).reshape(change.shape)
    edges = ndimage.uniform_filter(np.hypot(down, across), 3)
    return Signal(change, smooth, positions[box], cell_px, nuisances, edges)


def band_passed(image: Image, width: float) -> Image:
    narrow = ndimage.gaussian_filter(image, width / 2, truncate=2.5)
    return np.asarray(narrow - ndimage.gaussian_filter(narrow, width, truncate=2.5))
