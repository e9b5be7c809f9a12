"""Whether a frame holds enough light to measure, and not too much."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpialignd.alignment.acquisition.frames import Frames, middle
from gpialignd.errors import GpialignError
from gpialignd.vision.cleaning import median3, robust_sigma

_MIN_CONTRAST_SIGMAS = 3.0
"""Statistics: noise alone, median filtered, spans 2 sigma from its 1st to its 99th percentile."""
_MAX_SATURATED_SHARE = 0.02
"""Policy: hot pixels alone stay well below this."""
_LEAST_CLIP_COUNTS = 200.0
"""Physics: no converter has under 8 bits. A lower plateau is a mask or a normalised map."""
_PATCH_PIXELS = 5
"""Of 3x3. Noise never gives so many neighbours the frame's very highest value."""
_DIMMED = 0.5
"""Physics: a poke moves light about, and does not take half of it away."""


def check_light(sensor: str, image: NDArray[Any]) -> None:
    """Raise ``no_light`` unless a 2-D image varies by more than its noise."""
    contrast, noise = _contrast_and_noise(image)
    if contrast <= _MIN_CONTRAST_SIGMAS * noise:
        raise GpialignError(f"{sensor} sees no light", code="no_light")


def check_saturation(sensor: str, image: NDArray[Any], saturation: float | None) -> None:
    """Raise ``saturated`` if more than a few pixels of a raw frame are."""
    if (share := saturated_share(image, saturation) or 0) > _MAX_SATURATED_SHARE:
        where = where_it_clips(image, saturation)
        message = f"{share:.0%} of the pixels of {sensor} are saturated{where}"
        raise GpialignError(message, code="saturated")


def check_bias(sensor: str, bias: float, saturation: float | None) -> None:
    """Raise ``saturated`` if the unlit pixels are already past the typed ``saturation``."""
    if saturation is not None and bias > saturation:
        raise GpialignError(
            f"even the darkest pixels of {sensor} read {bias:.0f}, above its saturation of "
            f"{saturation:g}: check that key, since the camera may shift its counts up",
            code="saturated",
        )


def saturated_share(image: NDArray[Any], saturation: float | None) -> float | None:
    """Return the share of pixels at the typed or the seen top of the range, if either is known."""
    levels = [it for it in (saturation, clip_level(image)) if it is not None]
    return float(np.mean(image[~np.isnan(image)] >= min(levels))) if levels else None


def clip_level(image: NDArray[Any]) -> float | None:
    """Return the level at which a raw frame or cube is seen to clip, if it does."""
    top = float(np.max(image, where=np.isfinite(image), initial=0))
    is_top = image == top
    if top < _LEAST_CLIP_COUNTS or is_top.sum() < _PATCH_PIXELS:
        return None
    return top if any(median3(it).any() for it in is_top.reshape(-1, *image.shape[-2:])) else None


def where_it_clips(image: NDArray[Any], saturation: float | None) -> str:
    """Return words that name the key, if a saturated frame does not clip where that says."""
    level = clip_level(image)
    if saturation is not None and (top := float(np.nanmax(image))) > saturation + 1:
        return f" (its counts reach {top:.0f}, past its typed saturation of {saturation:g})"
    if level is None or (saturation is not None and level >= saturation):
        return ""
    return f" (it clips at {level:g}, so type that as its saturation)"


def why_dimmer_when_poked(sensor: str, frames: Frames) -> str | None:
    """Say so if the light fell while the DM was poked, which would explain a failed analysis."""
    if not {"dark", "unpoked"} <= frames.images.keys() or "intensity" in frames.images:
        return None

    def light(shot: str) -> float:
        return _contrast_and_noise(middle(frames[shot]) - middle(frames["dark"]))[0]

    unpoked = light("unpoked")
    for shot in frames.images.keys() & {"poked", "pushed", "pulled"}:
        if (poked := light(shot)) < _DIMMED * unpoked:
            return f"the light on {sensor} fell to {poked / unpoked:.0%} while the DM was poked"
    return None


def _contrast_and_noise(image: NDArray[Any]) -> tuple[float, float]:
    """Return a spread and not a level, because the camera's bias drifts."""
    finite = np.isfinite(image)
    pairs = finite[1:] & finite[:-1]
    if not pairs.any():
        return 0.0, 0.0
    filled = np.where(finite, image, np.median(image[finite]))
    low, high = np.percentile(median3(filled)[finite], [1, 99])
    return float(high - low), robust_sigma(np.diff(filled, axis=0)[pairs]) / np.sqrt(2)
