"""Whether a fit has found the pattern, and not some other way of matching part of it."""

import numpy as np

from gpialignd.vision.cleaning import Image
from gpialignd.vision.dm_map.pattern import Lattice
from gpialignd.vision.dm_map.signal import Signal, band_passed
from gpialignd.vision.registration.fit import TemplateFit

_MOST_UNEXPLAINED, _MOST_UNEXPLAINED_STRICTLY = 1.0, 0.35
_LEAST_CODE_SHARE = 0.6
_LEAST_SIGMAS = 8.0


def has_promise(fit: TemplateFit, signal: Signal, lattice: Lattice) -> bool:
    return _unexplained(fit, signal, lattice) < 2.5 * _MOST_UNEXPLAINED


def clear_best(
    fits: list[TemplateFit], signal: Signal, lattice: Lattice, is_strict: bool
) -> TemplateFit | None:
    """The fit that explains the frames, unless none does or two do. Few pokes need more."""
    trials = [(_unexplained(fit, signal, lattice), fit) for fit in fits]
    (left, best), *rivals = sorted(trials, key=lambda trial: trial[0])
    most = _MOST_UNEXPLAINED_STRICTLY if lattice.is_small or is_strict else _MOST_UNEXPLAINED
    is_alone = all(
        more > 1.5 * left + 0.03
        or np.abs(fit.warp.coefficients - best.warp.coefficients).max() < 0.5
        for more, fit in rivals
    )
    is_clear = np.linalg.norm(best.model / best.noise) > 2 * _LEAST_SIGMAS
    return best if left < most and is_alone and is_clear else None


def shows_code(fit: TemplateFit, code: Image) -> bool:
    """The plain lattice fits at every site. The model's lopsided ``code`` must be as strong."""
    terms = np.array([code, fit.model - code]) / fit.noise
    normal = (terms @ terms.T).astype(float) + 1e-9 * np.eye(2)
    strength, plain = np.linalg.solve(normal, terms @ ((fit.model + fit.residuals) / fit.noise))
    is_clear = strength * np.sqrt(normal[0, 0]) > _LEAST_SIGMAS
    return bool(is_clear and strength > _LEAST_CODE_SHARE * max(plain, 1))


def _unexplained(fit: TemplateFit, signal: Signal, lattice: Lattice) -> float:
    """The power that a fit leaves at the scale of pokes, beyond noise, over that of the pokes."""
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), fit.residuals.size)
    width = signal.poke_cells(fit, lattice)
    pokes, left, noise = (
        np.sum(band_passed(signal.as_image(fit, each / fit.noise), width) ** 2)
        for each in (fit.model, fit.residuals, signs * fit.residuals)
    )
    return float(abs(left - noise) / (pokes + 1e-9))
