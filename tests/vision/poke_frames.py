"""Poked and unpoked pupil images, by Fresnel propagation, through a camera that drifts."""

import numpy as np
from scipy import fft


class PokedPupil:
    def __init__(
        self,
        seed,
        *,
        size=160,
        poke_px=2.5,
        strengths=(1, 1, 1, 1),
        angle_deg=45.0,
        stretch=0.0,
        mask="apodizer",
        mask_offset_px=0,
    ):
        self.rng = rng = np.random.default_rng(seed)
        rows, columns = np.indices((size, size))
        center = complex(*(size / 2 + rng.uniform(-2, 2, 2)))
        arms = 0.25 * size * np.exp(1j * np.radians(angle_deg + 90 * np.arange(4)))
        spots = center + arms + stretch / 2 * arms.conj()
        self.center, self.radius_px = (center.real, center.imag), 0.25 * size
        self.spots = sorted((spot.real, spot.imag) for spot in spots)

        places = columns + 1j * rows
        pupil = (places - center - mask_offset_px) / (0.44 * size)
        amplitude = {
            "apodizer": np.exp(-(((abs(pupil) - 0.55) / 0.35) ** 2)) * (abs(pupil) < 1),
            "lyot": (abs(abs(pupil) - 0.63) < 0.35)
            * (abs(abs(pupil.real) - abs(pupil.imag)) > 0.06),
            "none": np.ones(pupil.shape),
        }[mask] * np.sqrt(1 + 0.1 * pupil.real)
        phase = sum(
            strength * np.exp(-(abs(places - spot) ** 2) / (2 * poke_px**2))
            for strength, spot in zip(strengths, spots, strict=True)
        )
        squared = fft.fftfreq(size)[:, None] ** 2 + fft.fftfreq(size) ** 2
        defocus = np.exp(-1j * np.pi * 1.2 * poke_px**2 * squared)
        self.lights = [
            2000 * abs(fft.ifft2(fft.fft2(amplitude * np.exp(1j * each)) * defocus)) ** 2
            for each in (phase, 0)
        ]
        self.flat_field = rng.normal(1, 0.02, places.shape)

    def expose(self, light, noise):
        rng = self.rng
        counts = light * self.flat_field * rng.uniform(0.95, 1.05) + rng.uniform(280, 320)
        counts += rng.normal(0, noise, light.shape) + rng.normal(0, noise / 4, (len(light), 1))
        counts[rng.random(light.shape) < 0.001] = 4095
        return counts.clip(0, 4095).astype(np.uint16)

    def frames(self, noise=40, exposures=1):
        """Poked, unpoked and dark."""
        return [
            np.mean([self.expose(light, noise) for _ in range(exposures)], axis=0)
            for light in (*self.lights, 0 * self.flat_field)
        ]
