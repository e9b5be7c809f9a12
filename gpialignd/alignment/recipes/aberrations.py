"""What aberrations add to the sigma of a star's place on its mask, and when they are refused."""

import math
from dataclasses import replace

from gpialignd.alignment.recipes.base import Reading
from gpialignd.errors import GpialignError
from gpialignd.vision.coma import Coma
from gpialignd.vision.decentred_stop import Decentring

_SHADOW_COMA_WAVES_PER_LOD, _LEAK_COMA_WAVES_PER_LOD2 = 0.25, 0.5
"""Tuned with no added aberration: the coma that a shadow or a leak seems to show off centre."""
_MASK_COMA_MARGIN = 1.25
"""Tuned: that coma is measured more roughly than the spots', so it counts for more in sigma."""
_SIGMA_OF_DECENTRING, _SPOT_DEFOCUS_MARGIN = 0.7, 2.0
"""Tuned: the error is then within two sigma. An opaque spot's leak shows half of its defocus."""
_LEAST_CURVATURE = 0.3
"""Tuned: it stands for finer aberrations, and for astigmatism that the camera's optics cancel."""
_LEAST_SHIFT_LOD = 0.022
"""Policy: that of a stop 1 % out, since the beam may be so far from the middle of the DM's poke."""
_ABERRATION_OF_TOLERANCE = 0.28
"""Policy: three such sigmas leave a sixth of the tolerance for the residual and other errors."""
_MOST_ABERRATION_LOD = 0.1
"""Tuned: beyond this, which is 0.06 waves of coma, the leak's bowl loses its shape."""
_GROSS, _SURE_SIGMAS = 2.0, 4.0
"""Policy: a rough reading, or a noisy one, is refused only with these margins."""


def refuse_gross_coma(coma: Coma, tolerance: float) -> None:
    """Fail before the mask is looked for. Such coma misleads that too, and blames the axes."""
    _refuse_coma(coma, min(_GROSS * _allowed_lod(tolerance), _MOST_ABERRATION_LOD), tolerance)


def with_coma(
    reading: Reading, coma: Coma, before_mask_waves: float, is_by_leak: bool, tolerance: float
) -> Reading:
    """Add the larger coma to sigma, or fail if that would leave no room in the tolerance."""
    offset_lod, allowed_lod = reading.residual, _allowed_lod(tolerance)
    of_offset_waves = (
        _LEAK_COMA_WAVES_PER_LOD2 * offset_lod**2
        if is_by_leak
        else _SHADOW_COMA_WAVES_PER_LOD * offset_lod
    )
    unexplained_waves = before_mask_waves - of_offset_waves
    if not reading.is_rough:
        _refuse_coma(coma, allowed_lod, tolerance)
        if (leak_lod := coma.lod_per_wave * unexplained_waves) > max(allowed_lod, reading.sigma):
            symptom = "leaks past the mask as it would with coma or trefoil"
            raise _aberrated(symptom, leak_lod, tolerance)
    # What an offset could explain is not refused, but it may be real, so a verdict must count it.
    counted_waves = unexplained_waves if reading.is_rough else before_mask_waves
    sigma_lod = coma.lod_per_wave * max(coma.waves, _MASK_COMA_MARGIN * counted_waves)
    comas = {"coma_waves": coma.waves, "coma_before_mask_waves": before_mask_waves}
    return _widened(reading, sigma_lod, comas | {"aberration_sigma_lod": sigma_lod})


def with_decentring(reading: Reading, seen: Decentring, is_by_leak: bool) -> Reading:
    """Add a decentred stop's error to sigma. Only a verdict refuses it, since `all` may mend it."""
    defocus = seen.defocus_before_mask
    if not is_by_leak:
        defocus = max(_SPOT_DEFOCUS_MARGIN * defocus, seen.defocus)
    curvature = max(defocus + seen.astigmatism, _LEAST_CURVATURE)
    sigma_lod = _SIGMA_OF_DECENTRING * max(seen.shift_lod, _LEAST_SHIFT_LOD) * curvature
    return _widened(reading, sigma_lod, {"decentred_stop_sigma_lod": sigma_lod})


def _widened(reading: Reading, sigma_lod: float, details: dict[str, float]) -> Reading:
    return replace(
        reading,
        sigma=math.hypot(reading.sigma, sigma_lod),
        fixed_sigma=math.hypot(reading.fixed_sigma, sigma_lod),
        details={**reading.details, **details},
    )


def _allowed_lod(tolerance: float) -> float:
    return min(_ABERRATION_OF_TOLERANCE * tolerance, _MOST_ABERRATION_LOD)


def _refuse_coma(coma: Coma, most_lod: float, tolerance: float) -> None:
    sigma_lod = coma.lod_per_wave * coma.waves
    if sigma_lod > most_lod and coma.waves > _SURE_SIGMAS * coma.sigma:
        raise _aberrated(f"has {coma.waves:.2g} waves rms of coma", sigma_lod, tolerance)


def _aberrated(symptom: str, sigma_lod: float, tolerance: float) -> GpialignError:
    return GpialignError(
        f"the star {symptom}, and that aberration leaves its place on the mask unsure by "
        f"{sigma_lod:.2g} λ/D, which is too much for a tolerance of {tolerance:g}",
        code="aberrated",
    )
