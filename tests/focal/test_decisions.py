"""What the star's recipes decide from their readings, and the pokes that they ask for."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.focal_masks import lab_config
from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.alignment.acquisition.imager import View
from gpialignd.alignment.acquisition.waves import NEAR, WIDE
from gpialignd.alignment.recipes import focal_mask, focus, spots
from gpialignd.alignment.recipes.aberrations import with_coma, with_decentring
from gpialignd.alignment.recipes.base import Layout, Reading
from gpialignd.alignment.recipes.spots import SpotMaker
from gpialignd.errors import GpialignError, NotFound, Refused
from gpialignd.vision.coma import Coma
from gpialignd.vision.decentred_stop import Decentring, _curvature

CONFIG = lab_config()
DM = CONFIG.devices["dm"]
SHORT = {"tilts": "tilts", NEAR.name: "near", WIDE.name: "wide"}


def layout(**changes):
    own = CONFIG.alignment.measurement("focal-mask").model_copy(update=changes)
    return Layout(own, DM, CONFIG.alignment.modes["coronagraph"])


class BlindImager:
    """Its frames are blank. It lists what it was asked for."""

    dm, flat_um, state, count = DM, np.zeros(DM.shape), 0, 1

    def __init__(self):
        self.pokes_um, self.counts, self.forgotten = [], set(), []

    def take(self, specs, count):
        self.pokes_um += [it.poke_um for it in specs if it.poke_um is not None]
        self.counts.add(count)
        return Frames({it.name: np.zeros((2, 2)) for it in specs})

    def forget(self, *views):
        self.forgotten += views


def spot(x):
    return Reading((x, 0), 0.01, is_rough=x > 0.3, details={focal_mask._THROUGHPUT: 0})


def vortex(x, throughput=0.6):
    return replace(spot(x), details={focal_mask._THROUGHPUT: throughput})


@pytest.fixture
def methods(monkeypatch):
    """Gives the method of each set, with those that were tried, if each reads as is given."""
    readings, tried = {}, []

    def shown(frames, layout):
        (method,) = frames.images.keys() & SHORT.keys()
        return SHORT[method]

    def locate(method):
        tried.append(method)
        if method not in readings:
            raise NotFound("no mask")
        return SimpleNamespace(reading=readings[method])

    monkeypatch.setattr(focal_mask, "_shown", shown)
    monkeypatch.setattr(focal_mask, "_locate", locate)
    monkeypatch.setattr(SpotMaker, "um_per_rad", 0.1)
    take = focal_mask._Methods(imager := BlindImager(), layout())

    def methods(has_moved=True, **given):
        imager.state += has_moved
        readings.clear()
        readings.update(given)
        tried.clear()
        return shown(take(), None), " ".join(tried)

    methods.imager = imager
    return methods


@pytest.mark.parametrize(
    ("readings", "method", "tried"),
    [
        ({"near": spot(0.1)}, "near", "near"),
        ({}, "wide", "near"),
        ({"near": spot(5)}, "wide", "near"),
        ({"near": vortex(0.1), "tilts": spot(0.1)}, "tilts", "near tilts"),
        ({"near": vortex(0.1)}, "wide", "near tilts"),
        ({"near": vortex(0.5), "tilts": spot(0.9)}, "near", "near tilts"),
        ({"near": vortex(3), "wide": vortex(3.5)}, "near", "near wide"),
        ({"near": vortex(3), "wide": vortex(3.5, throughput=0.28)}, "near", "near wide"),
        ({"near": vortex(3), "wide": vortex(6)}, "wide", "near wide"),
        ({"near": spot(3), "wide": spot(3.5)}, "wide", "near wide"),
    ],
)
def test_the_method_suits_the_mask_and_its_distance(methods, readings, method, tried):
    assert methods(**readings) == (method, tried)


def test_tilts_are_tried_first_only_once_they_have_served(methods):
    on_the_vortex = {"near": vortex(0.1), "tilts": spot(0.1)}
    assert methods(**on_the_vortex) == ("tilts", "near tilts")
    assert methods(has_moved=False) == ("tilts", "")
    assert methods(**on_the_vortex) == ("tilts", "tilts")
    assert methods(near=vortex(2)) == ("near", "tilts near")
    assert (methods.imager.forgotten, min(methods.imager.counts)) == ([View.LIT], 1)


TAKES = {
    "scan": lambda maker: focal_mask._take_scan(maker, 1, NEAR, np.random.default_rng(0)),
    "tilts": lambda maker: focal_mask._take_tilts(maker, 1),
    "halves": focus._take_halves,
}


def pokes_um(take, um_per_rad, poke_um):
    maker = SpotMaker(imager := BlindImager(), layout(poke_um=poke_um).settings)
    maker.um_per_rad = um_per_rad
    TAKES[take](maker)
    return np.abs(imager.pokes_um)


@pytest.mark.parametrize("take", TAKES)
def test_patterns_are_set_in_radians_while_the_stroke_allows(take):
    assert pokes_um(take, 0.002, 0.2) == pytest.approx(2 * pokes_um(take, 0.001, 0.2), abs=1e-9)


@pytest.mark.parametrize("take", TAKES)
def test_patterns_that_would_pass_the_stroke_are_scaled_down_and_not_clipped(take):
    sizes_um = pokes_um(take, 1, 0.05)
    assert sizes_um == pytest.approx(pokes_um(take, 2, 0.05))
    assert 0.04 < sizes_um.max() <= 0.05


def test_a_dm_with_too_few_actuators_is_refused():
    (imager := BlindImager()).dm = DM.model_copy(update={"pupil_diameter_actuators": 7})
    with pytest.raises(Refused, match="at least 8 actuators"):
        SpotMaker(imager, layout().settings).spot_waves_um()


@pytest.mark.parametrize(
    ("tolerance", "coma_waves", "method", "reading", "before_waves", "added_lod"),
    [
        (0.08, 0.01, "tilts", spot(0.1), 0, 0.016),
        (0.08, 0.02, "tilts", spot(0.1), 0, None),
        (0.08, 0.02, NEAR.name, spot(2), 0, 0.032),  # From far out, it may yet prove smaller.
        (0.08, 0.04, NEAR.name, spot(2), 0, None),
        (2, 0.07, NEAR.name, spot(2), 0, None),
        (0.3, 0.07, NEAR.name, spot(2), 0, None),
        (0.08, 0.005, "tilts", spot(0), 0.01, 0.02),
        (0.08, 0, "tilts", spot(0), 0.015, None),
        (0.08, 0, "tilts", replace(spot(0), sigma=0.04), 0.015, 0.03),  # Noise could make that.
        (2, 0, "tilts", spot(0), 0.07, None),
        (0.08, 0, "tilts", spot(0.2), 0.03, 0.06),  # The offset could make that, or hide it.
        (0.08, 0, "tilts", spot(0.1), 0.03, None),
        (0.08, 0, NEAR.name, spot(0.1), 0.03, 0.06),
        (0.08, 0, NEAR.name, spot(0.1), 0.05, None),
        (0.08, 0, NEAR.name, spot(2), 0.4, 0),
        (0.08, 0, NEAR.name, spot(2), 0.6, 0.2),
    ],
)
def test_an_aberration_joins_sigma_or_is_refused(
    monkeypatch, tolerance, coma_waves, method, reading, before_waves, added_lod
):
    shown = focal_mask._Shown(method, 0, [], [], [], None, SimpleNamespace(spots=None))
    monkeypatch.setattr(focal_mask, "_shown", lambda *_: shown)
    monkeypatch.setattr(focal_mask, "_locate", lambda _: (reading, lambda: before_waves))
    monkeypatch.setattr(focal_mask, "find_coma", lambda *_: Coma(coma_waves, 0.001, 1.6, 1))
    if added_lod is None:
        with pytest.raises(GpialignError, match="that aberration leaves"):
            focal_mask.FOCAL_MASK.analyse(None, layout(tolerance=tolerance))
    else:
        sigma = focal_mask.FOCAL_MASK.analyse(None, layout(tolerance=tolerance)).sigma
        assert sigma == pytest.approx(np.hypot(reading.sigma, added_lod))


def test_coma_that_noise_could_have_made_joins_sigma_but_is_not_refused():
    reading = with_coma(spot(0), Coma(0.05, 0.02, 1.6, 1), 0, is_by_leak=True, tolerance=0.08)
    assert reading.fixed_sigma == pytest.approx(0.08)


@pytest.mark.parametrize(
    ("seen", "is_by_leak", "added_lod"),
    [
        (Decentring(0.1, 2, 0.4, 0.6), True, 0.07),  # Defocus after the mask moves nothing.
        (Decentring(0.1, 1, 0, 0.2), False, 0.07),
        (Decentring(0.1, 0.3, 0, 1), False, 0.14),
        (Decentring(0.1, 0, 0, 0), True, 0.021),
        (Decentring(0, 0, 0, 1), True, 0.0154),
    ],
)
def test_a_decentred_stop_counts_by_the_curvature_before_the_mask(seen, is_by_leak, added_lod):
    after = with_decentring(replace(spot(0), sigma=0.03, fixed_sigma=0.02), seen, is_by_leak)
    assert (after.sigma, after.fixed_sigma) == pytest.approx(np.hypot((0.03, 0.02), added_lod))


@pytest.mark.parametrize(("rise", "curvature"), [(2, 0.5), (0.1, 3), (0, 3), (-2, 3)])
def test_a_spot_that_hardly_widens_counts_as_far_from_focus(rise, curvature):
    assert _curvature(1, rise) == curvature


def test_a_rough_reading_does_not_count_the_stop(monkeypatch):
    """Far out, the mask may hide one of the spots."""
    shown = focal_mask._Shown(NEAR.name, 0, [0], [], [0, 0], None, SimpleNamespace(spots=None))
    monkeypatch.setattr(focal_mask, "_shown", lambda *_: shown)
    monkeypatch.setattr(focal_mask, "find_coma", lambda *_: Coma(0, 0.001, 1.6, 1))
    monkeypatch.setattr(focal_mask, "find_decentring", lambda *_: Decentring(0.1, 1, 0, 0))
    for offset_lod, added_lod in ((0.1, 0.07), (2, 0)):
        monkeypatch.setattr(focal_mask, "_locate", lambda _, x=offset_lod: (spot(x), lambda: 0))
        assert focal_mask.FOCAL_MASK.analyse(None, layout()).fixed_sigma == pytest.approx(added_lod)


def scan_of(monkeypatch, offset_lod, is_hidden=True, throughput=0, coma_waves=0):
    """What is found in a near scan whose fits are exact."""
    found = SimpleNamespace(center=(offset_lod, 0), lod_px=1, sigma_px=0, details=dict)
    shadow = SimpleNamespace(
        center=(0, 0), sigma_px=0, throughput=throughput, coma_waves=coma_waves
    )
    monkeypatch.setattr(focal_mask, "map_throughput", lambda *_: SimpleNamespace(star_shift=0))
    monkeypatch.setattr(focal_mask, "find_shadow", lambda *_: shadow)
    monkeypatch.setattr(focal_mask, "_is_hidden", lambda *_: is_hidden)
    waves, star = SimpleNamespace(sources=lambda scan: []), SimpleNamespace(spots=found)
    return focal_mask._locate(focal_mask._Shown(NEAR.name, None, [], [], [], waves, star))


@pytest.mark.parametrize(("offset_lod", "sigma"), [(0, 0.006), (1, 0.1), (4, 0.15)])
def test_a_scans_sigma_grows_with_the_offset_up_to_a_bound(monkeypatch, offset_lod, sigma):
    assert scan_of(monkeypatch, offset_lod).reading.sigma == pytest.approx(sigma, rel=0.01)


@pytest.mark.parametrize(
    ("throughput", "shown_waves", "waves"), [(0, 0.017, 0.015), (0, 0.005, 0), (0.6, 0.05, 0)]
)
def test_only_a_wide_shadow_shows_coma_and_only_beyond_what_is_usual(
    monkeypatch, throughput, shown_waves, waves
):
    found = scan_of(monkeypatch, 0, throughput=throughput, coma_waves=shown_waves)
    assert found.fit_coma() == pytest.approx(waves)


def test_a_star_that_nothing_hides_is_not_taken_for_centred(monkeypatch):
    assert scan_of(monkeypatch, 3, is_hidden=False).reading.residual == 3
    with pytest.raises(NotFound, match="nothing dims the star"):
        scan_of(monkeypatch, 0.1, is_hidden=False)


def searched(monkeypatch, poke_um, rad_per_um=10.0, dark_below_um=0.0, code="no_light"):
    """The stroke for a radian, with the sizes that were tried, if waves show only above a size."""
    tried_um = []

    def try_waves(self, size_um, half):
        tried_um.append(size_um)
        if size_um < dark_below_um:
            raise GpialignError("no good", code=code)
        return spots._Trial(size_um, np.zeros(0), True, size_um * rad_per_um)

    monkeypatch.setattr(SpotMaker, "_try_waves", try_waves)
    maker = SpotMaker(imager := BlindImager(), layout(poke_um=poke_um).settings)
    um_per_rad = maker.um_per_rad
    assert imager.forgotten == [View.LIT]
    return um_per_rad, tried_um


def test_waves_double_at_least_once_and_until_their_height_is_clear(monkeypatch):
    um_per_rad, tried_um = searched(monkeypatch, 0.385)
    assert (um_per_rad, len(tried_um)) == (pytest.approx(0.1), 5)
    assert searched(monkeypatch, 0.012)[1] == [0.002, 0.004]


def test_small_waves_that_a_mask_hides_are_no_darkness(monkeypatch):
    assert searched(monkeypatch, 0.384, dark_below_um=0.01)[0] == pytest.approx(0.1)
    with pytest.raises(GpialignError, match="no good"):
        searched(monkeypatch, 0.384, dark_below_um=0.01, code="saturated")


def test_light_that_goes_while_the_waves_grow_is_named(monkeypatch):
    def try_waves(self, size_um, half):
        if half:
            raise GpialignError("no light", code="no_light")
        return spots._Trial(size_um, np.zeros(0), True, 0)

    monkeypatch.setattr(SpotMaker, "_try_waves", try_waves)
    with pytest.raises(GpialignError, match="no light"):
        SpotMaker(BlindImager(), layout().settings).spot_waves_um()


def test_each_size_of_wave_is_metered_anew():
    (imager := BlindImager()).progress = imager.exposure_s = lambda *_: None
    imager.viewing = SimpleNamespace(sensor="science")
    imager.take = lambda specs, _: Frames({it.name: np.eye(16) for it in specs})
    SpotMaker(imager, layout().settings)._try_waves(0.01, None)
    assert imager.forgotten == [View.LIT]


@pytest.mark.parametrize(("waves", "is_rough"), [(0.05, False), (-0.2, True)])
def test_astigmatism_is_reported_only_near_focus(monkeypatch, waves, is_rough):
    star = SimpleNamespace(spots=SimpleNamespace(details=dict))
    found = SimpleNamespace(waves=waves, sigma=0, astigmatism_waves=0.01, star=star)
    monkeypatch.setattr(focus, "find_defocus", lambda *_: found)
    monkeypatch.setattr(focus, "cleaned", lambda lit, dark: lit)
    blank = np.zeros((2, 8, 8))
    frames = Frames({"unpoked": blank[0], "dark": blank[0], "tilted": blank, "waves": blank})
    reading = focus.FOCUS.analyse(frames, layout())
    assert (reading.is_rough, "astigmatism_waves" not in reading.details) == (is_rough, is_rough)


def test_the_wave_that_shows_a_tilt_leaves_half_the_stroke_for_that():
    (maker := SpotMaker(imager := BlindImager(), layout(poke_um=0.05).settings)).um_per_rad = 1
    focus._take_halves(maker)
    pushed_um, pulled_um = imager.pokes_um[-2:]
    assert np.abs(pushed_um - pulled_um).max() / 2 == pytest.approx(0.025, rel=0.02)
