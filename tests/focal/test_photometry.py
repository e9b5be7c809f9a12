"""A contrast is right or refused, whatever the camera makes of an exposure or the light does."""

import itertools
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from benchmarks.contrast import contrast_errors
from benchmarks.focal_masks import lab_config, place_star
from benchmarks.rig import Rig
from gpialign_hardware.sim.drivers import SimCamera
from gpialign_hardware.sim.sensors import detector
from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.alignment.acquisition.imager import DARK
from gpialignd.alignment.control import contrast
from gpialignd.alignment.control.photometry import Photometry, _Gain, _Spotted
from gpialignd.errors import GpialignError, NotFound
from gpialignd.vision.contrast import have_flat_tops, peak_near, ring_levels, width_lod


@pytest.fixture
def error_with(monkeypatch):
    """The mean's relative error, if each frame gathers light for ``made(asked, is_bare)`` s."""

    def error_with(made):
        expose = SimCamera.expose

        def changed(camera, exposure_s):
            return expose(camera, made(exposure_s, camera._bench.selected("focal_wheel") == "out"))

        monkeypatch.setattr(SimCamera, "expose", changed)
        options = {"seed": 12, "misalignment_percent": 0, "frame_buffer_depth": 0}
        with Rig(lab_config(), bench="lab", flaws=["aberration"], **options) as rig:
            place_star(rig, 0.3)
            return contrast_errors(rig, "coronagraph")[0]

    return error_with


def fading():
    """The source halves once the bare star has been seen."""
    seen = set()
    return lambda s, is_bare: (seen.add(is_bare), s / 2 if True in seen and not is_bare else s)[1]


@pytest.mark.parametrize(
    ("made", "code", "words"),
    [
        (lambda s, _: max(s, 5e-4), "wrong_exposure", "science does not expose for as long"),
        (
            lambda s, is_bare: s / 3 if is_bare else s,
            "light_changed",
            r"focal_wheel.* 0\.3\d times",
        ),
        (fading(), "light_changed", "came and went"),
    ],
    ids=["a shortest exposure", "a filter", "a source that fades"],
)
def test_what_would_spoil_the_scale_is_refused_by_name(error_with, made, code, words):
    with pytest.raises(GpialignError, match=words) as caught:
        error_with(made)
    assert caught.value.code == code


@pytest.mark.parametrize("made", [lambda s, _: 5e-4, lambda s, _: min(s, 0.003)])
def test_a_camera_whose_exposure_is_fixed_or_capped_gives_the_true_contrast(error_with, made):
    assert abs(error_with(made)) < 0.25


def test_light_that_dips_only_while_the_halo_is_taken_is_refused(error_with, monkeypatch):
    share = [1]

    def dimmed(imager, take=contrast._halo):
        share[0] = 0.4
        repeats, share[0] = take(imager), 1
        return repeats

    monkeypatch.setattr(contrast, "_halo", dimmed)
    with pytest.raises(GpialignError) as caught:
        error_with(lambda s, _: s * share[0])
    assert caught.value.code == "light_changed"


def test_a_filter_is_refused_before_the_halo_is_taken(error_with, monkeypatch):
    monkeypatch.setattr(contrast, "_halo", lambda _: pytest.fail("the halo was taken"))
    with pytest.raises(GpialignError, match="focal_wheel"):
        error_with(lambda s, is_bare: s / 100 if is_bare else s)


def test_a_source_that_fades_as_the_mask_comes_out_is_not_taken_for_a_filter(error_with):
    seen = set()
    with pytest.raises(GpialignError, match="came and went"):
        error_with(lambda s, is_bare: (seen.add(is_bare), s / 2 if True in seen else s)[1])


@pytest.mark.parametrize(
    ("seen", "sigma", "is_blamed"),
    [(0.5, 0, True), (1, 0, False), (0.75, 0, False), (0.5, np.inf, False)],
    ids=["they follow it", "they ignore it", "they lag", "they are lost in the noise"],
)
def test_a_filter_is_blamed_only_once_the_counts_are_known_to_follow_the_exposure(
    seen, sigma, is_blamed
):
    spots = np.zeros((40, 40))
    spots[20, [10, 30]] = 1
    photometry = object.__new__(Photometry)
    photometry._own = SimpleNamespace(sensor="science", unmasked={"focal_wheel": "out"})
    photometry._spots = SimpleNamespace(spots=[(10, 20), (30, 20)], lod_px=2)
    photometry._before, photometry._bare = (_Spotted(0 * spots, [spots], s) for s in (0.03, 0.1))
    photometry._masked, photometry._spotted = None, lambda _: photometry._before
    photometry._bare_gain = _Gain(0.1, 0.5, seen, sigma)
    with pytest.raises(GpialignError, match=r"0\.3 times") if is_blamed else nullcontext():
        photometry._refuse_a_filter()


def test_a_bare_star_that_overfills_wells_at_a_fixed_exposure_is_refused(error_with, monkeypatch):
    def in_small_wells(signal, read_noise, per_photon, chance, noisy=detector.noisy):
        held = np.minimum(noisy(signal, 0, per_photon, chance), 45000)
        return chance.normal(held, read_noise).astype(np.float32)

    monkeypatch.setattr(detector, "noisy", in_small_wells)
    with pytest.raises(GpialignError, match="wider than its spots") as caught:
        error_with(lambda s, _: 1.2e-3)
    assert caught.value.code == "saturated"


def airy_image(place, lod_px):
    rows, columns = np.indices((121, 121))
    phases = np.pi * np.abs(columns + 1j * rows - place) / lod_px + 1e-9
    return (2 * special.j1(phases) / phases) ** 2


def smeared_spots(star, offsets, lod_px, band):
    scales = 1 + band * np.linspace(-0.4, 0.4, 5)
    return sum(airy_image(star + by * it, lod_px) for it in offsets for by in scales) / 5


def with_peak_cut(overfill, lod_px, shift_px, band):
    """A photometry whose bare star has a true peak of ``overfill``, in wells of 1."""
    star, spot = 60 + 60j + shift_px, 10 * lod_px * np.exp(0.3j)
    spots = smeared_spots(star, (spot, -spot), lod_px, band)
    photometry = object.__new__(Photometry)
    photometry._own = SimpleNamespace(sensor="science")
    center, *pair = [(it.real, it.imag) for it in (star, star + spot, star - spot)]
    photometry._spots = SimpleNamespace(center=center, spots=pair, lod_px=lod_px)
    photometry._before = _Spotted(0 * spots, [spots], 1)
    photometry._bare = _Spotted(np.minimum(overfill * airy_image(star, lod_px), 1), [], 1)
    return photometry


SAMPLINGS = st.floats(2, 4), st.complex_numbers(max_magnitude=0.7), st.floats(0, 0.2)


@given(st.floats(0, 2.5), *SAMPLINGS)
def test_a_peak_that_is_cut_off_is_refused_or_within_two_sigma(decades, lod_px, shift_px, band):
    photometry = with_peak_cut(10**decades, lod_px, shift_px, band)
    try:
        error = np.hypot(0.04, photometry._peak_loss())
    except GpialignError as refusal:
        assert (refusal.code, 10**decades > 1.1) == ("saturated", True)
    else:
        assert 10**decades / peak_near(photometry._bare.unpoked, 60 + 60j, lod_px) < 1 + 2 * error


@given(st.floats(0.7, 1), st.floats(0.1, 0.7), *SAMPLINGS)
def test_satellite_spots_have_flat_tops_only_if_they_are_cut(stop, turn, lod_px, shift_px, band):
    star, offsets = 60 + 60j + shift_px, 10 * lod_px * np.exp(1j * turn) * 1j ** np.arange(4)
    spots = smeared_spots(star, offsets, lod_px / stop, band)
    assert not have_flat_tops(spots, star + offsets, lod_px)
    assert have_flat_tops(np.minimum(spots, spots.max() / 2.4), star + offsets, lod_px)


def test_satellite_spots_that_fill_the_wells_give_no_scale():
    spots = smeared_spots(60 + 60j, 45 * np.exp(0.4j) * 1j ** np.arange(4), 3, 0)
    noise = np.random.default_rng(0).normal(0, 5, spots.shape)
    mode = SimpleNamespace(satellite_radius_lod=15, satellite_ratio=1e-4)
    assert contrast._by_the_grid(3000 * spots + noise, mode).peak == pytest.approx(3e7, rel=0.1)
    with pytest.raises(GpialignError, match="flat tops") as caught:
        contrast._by_the_grid(np.minimum(3000 * spots, 1200) + noise, mode)
    assert caught.value.code == "saturated"


def test_a_star_that_is_narrower_than_its_spots_has_lost_nothing():
    photometry = with_peak_cut(1, 3, 0, 0)
    photometry._bare = _Spotted(photometry._bare.unpoked**2, [], 1)
    assert photometry._peak_loss() == 0


def test_an_image_with_no_light_has_no_width():
    with pytest.raises(NotFound, match="no light"):
        width_lod(np.zeros((30, 30)), 15 + 15j, 1, 2)


def noise_only(monkeypatch, level=0):
    """A photometry whose frames hold speckles of this level, under noise of 1."""
    chance, photometry = np.random.default_rng(0), object.__new__(Photometry)
    speckles = chance.normal(0, level, (40, 40))
    photometry._shortest_s, photometry._spots = 1e-4, SimpleNamespace(center=(20, 20), lod_px=2)
    monkeypatch.setattr("gpialignd.alignment.control.photometry.cleaned", lambda lit, dark: lit)
    return photometry, lambda: chance.normal(speckles, 1)


def test_speckles_that_are_lost_in_the_noise_show_nothing_either_way(monkeypatch):
    photometry, frame = noise_only(monkeypatch)
    imager = SimpleNamespace(
        exposure_s=lambda: 0.01,
        forget=lambda *_: None,
        take=lambda specs, **_: Frames({it.name: frame() for it in specs}),
    )
    photometry._before, after = (_Spotted(frame(), [], 1) for _ in range(2))
    for _ in range(10):
        assert photometry._halo_change([frame() for _ in range(4)], 1, after) == 0
    assert photometry._gain(imager).sigma == np.inf


def test_the_noise_of_a_dark_is_not_taken_for_light_that_ignores_the_exposure(monkeypatch):
    photometry, noise = noise_only(monkeypatch)
    monkeypatch.setattr("gpialignd.alignment.control.photometry.cleaned", np.subtract)
    speckles, darks = 1.5 * noise(), [noise()]

    def take(specs, stretch=1):
        return Frames({it.name: stretch * speckles + noise() for it in specs} | {"dark": darks[-1]})

    imager = SimpleNamespace(
        exposure_s=lambda: 0.01, forget=lambda _: darks.append(noise()), take=take
    )
    assert photometry._gain(imager).seen == pytest.approx(0.5, abs=0.06)


def test_a_halo_that_agrees_within_its_noise_adds_no_error(monkeypatch):
    photometry, frame = noise_only(monkeypatch, level=5)
    photometry._before, after = (_Spotted(frame(), [], 1) for _ in range(2))
    assert (
        photometry._halo_change([frame(), photometry._before.unpoked, after.unpoked], 1, after) == 0
    )


@pytest.mark.parametrize(
    ("offsets", "level"),
    [
        ((10, 7.2, 12.5, 11.2), 0),
        ((-3.7, -4.7, -3.6, -10.4), 0),
        ((-5, -5.1, -4.9, -5), 0),
        ((5, 5.1, 4.9, 5), 5),
    ],
    ids=["a drift that agrees by luck", "one below the dark", "a steady one", "steady light"],
)
def test_a_level_in_the_corners_is_light_only_if_no_drift_could_be_so_steady(offsets, level):
    rings = ring_levels([np.full((90, 90), it, float) for it in offsets], 45 + 45j, 2)
    assert rings.levels == pytest.approx(level, abs=1e-9)


def test_a_flat_halo_that_is_taken_for_a_drift_stays_within_two_sigma():
    rings = ring_levels([np.full((90, 90), it, float) for it in (81, 60, 95, 66)], 45 + 45j, 2)
    assert rings.levels + 2 * rings.sigmas == pytest.approx(77, abs=2)


def test_a_bias_that_climbs_steadily_cancels_among_the_repeats():
    bias = itertools.count(400)

    def take(specs):
        return Frames(
            {it.name: np.full((20, 20), next(bias) + 50.0 * (it != DARK)) for it in specs}
        )

    imager = SimpleNamespace(exposure_s=lambda: 1, forget=lambda _: None, take=take)
    assert np.mean(contrast._halo(imager)) == pytest.approx(50)


def test_the_halos_tail_is_not_taken_off_with_a_drift():
    radii_lod = np.maximum(np.hypot(*np.indices((90, 90)) - 45) / 2, 1)
    rings = ring_levels([1e5 / radii_lod**3 + it for it in (20, -9, 3, 14)], 45 + 45j, 2)
    assert rings.levels[-1] == pytest.approx(1e5 / 18**3, rel=0.03)
