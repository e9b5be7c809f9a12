"""How the measurer repeats, averages and falls back, with an imager that has no optics."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.alignment.acquisition.imager import Light, UnmaskedFrames, View
from gpialignd.alignment.control.estimate import change_between
from gpialignd.alignment.control.measurer import Measurer
from gpialignd.alignment.control.unmasked_age import UnmaskedAge
from gpialignd.alignment.control.verdict import check_within
from gpialignd.alignment.recipes.base import Reading, Traits
from gpialignd.errors import Aborted, GpialignError, NoPattern, NotFound
from tests.alignment.linear import OFFSET, TURN, Sky, estimate


def wanting(sigma):
    return lambda estimate, quantity: sigma


def counts(sky):
    return [step.frames_averaged // step.sets for step in sky.steps]


def failing(sky, *errors):
    """An analysis that raises these, and then works."""
    waiting = list(errors)

    def analyse(*given):
        if waiting:
            raise waiting.pop(0)
        return sky.analyse(*given)

    return analyse


@pytest.mark.parametrize(
    ("flaws", "wanted", "expected"),
    [
        ({"noise": 0.04}, None, [1]),
        ({"noise": 0.04}, 0.1, [1]),
        ({"noise": 0.04}, 0.014, [1, 4, 16]),
        ({"noise": 0.04}, 0, [1, 4, 16, 64]),
        ({"fixed": 0.03}, 0.01, [1]),  # Repeats show that it is no noise.
        ({"fixed": 0.02, "noise": 0.015}, 0.02, [1]),  # Its noise alone is small enough.
        ({"fixed": 0.06}, 0.01, [1, 4]),  # It could fail the run, so more frames get one try.
    ],
)
def test_frames_grow_only_while_that_brings_sigma_towards_what_is_wanted(flaws, wanted, expected):
    (sky := Sky(**flaws)).measurer().measure("test", None if wanted is None else wanting(wanted))
    assert counts(sky) == expected


def test_a_rough_reading_is_not_averaged_and_its_scatter_is_forgotten_near_by():
    sky, is_rough = Sky(noise=0.04, shake=1), [True]
    measurer = sky.measurer(analyse=lambda *it: replace(sky.analyse(*it), is_rough=is_rough[0]))
    assert measurer.measure("test", wanting(0)).is_shaking and counts(sky) == [1]
    sky.shake, is_rough[0] = 0, False
    assert not measurer.measure("test").is_shaking


def test_against_shaking_sets_grow_once_frames_cannot_and_no_flood_is_shared():
    seen = (sky := Sky(shake=0.1)).measurer(max_frames=4).measure("test", wanting(0))
    assert (seen.is_shaking, seen.sets, counts(sky)) == (True, 8, [1, 4, 4, 4])
    assert View.FLOOD in sky.forgotten


@pytest.mark.parametrize(
    ("offset", "demand", "sets"),
    [
        (0, {}, [2, 1]),
        (0, {"sets": 3}, [3, 3]),
        (0, {"is_verdict": True}, [3, 2]),
        (1, {"is_verdict": True}, [2, 1]),
        (1, {"is_amiss": lambda it: it.residual > 0.5}, [4, 4]),
        (1, {"is_amiss": lambda it: it.residual > 0.5, "sets": 5}, [5, 5]),
        (0, {"is_amiss": lambda it: it.residual > 0.5}, [2, 1]),
    ],
)
def test_the_more_that_rests_on_an_estimate_the_more_sets_it_has(offset, demand, sets):
    measurer = Sky((offset, 0)).measurer()
    assert [measurer.measure("test", **demand).sets for _ in sets] == sets


@pytest.mark.parametrize(("is_observed", "sets"), [(True, 4), (False, 2)])
def test_what_would_count_as_a_knock_is_repeated_first(is_observed, sets):
    (sky := Sky()).surprises = lambda estimate: True
    assert sky.measurer().measure("test", is_observed=is_observed).sets == sets


@pytest.mark.parametrize(
    ("sets", "is_observed", "told"), [(1, True, 1), (0, True, 0), (1, False, 0)]
)
def test_a_set_whose_repeats_are_aborted_is_still_told_of(sets, is_observed, told):
    sky, calls = Sky(), iter(range(sets))

    def analyse(*given):
        if next(calls, None) is None:
            raise Aborted("stop")
        return sky.analyse(*given)

    with pytest.raises(Aborted):
        sky.measurer(analyse=analyse).measure("test", is_observed=is_observed)
    assert len(sky.cut) == told


def test_what_is_not_found_gets_more_frames_and_then_fails():
    sky = Sky()
    with pytest.raises(NotFound):
        sky.measurer(16, analyse=failing(sky, *[NotFound("no mask")] * 3)).measure("test")
    assert counts(sky) == [1, 4, 16] and all(step.error for step in sky.steps)


def test_a_fallback_starts_again_with_few_frames_and_has_a_zero_of_its_own():
    sky, misses = Sky(), []
    fallback = sky.measurer().recipe

    def analyse(*given):
        return failing(sky, *misses)(*given)

    measurer = sky.measurer(analyse=analyse, fallback=fallback)
    before, again = measurer.measure("test"), measurer.measure("test")
    misses.append(NoPattern("no pokes"))
    after = measurer.measure("test")
    assert (measurer.recipe, counts(sky)) == (fallback, [1, 1, 1, 4, 1])
    assert (change_between(before, again) is None, change_between(again, after)) == (False, None)


@pytest.mark.parametrize(
    "error", [ValueError, ZeroDivisionError, IndexError, np.linalg.LinAlgError]
)
@pytest.mark.parametrize("where", ["take", "analyse"])
def test_no_frames_give_an_internal_error(error, where):
    setattr(sky := Sky(), where, failing(sky, error("odd")))
    with pytest.raises(GpialignError, match=error.__name__) as caught:
        sky.measurer().measure("test")
    assert caught.value.code == "recipe_failed"


@pytest.mark.parametrize(
    ("sigma", "scatter", "noise"), [(0.05, 0.001, 0.05), (0.5, 0.001, 0.1), (0.5, 0.1, 0.4)]
)
def test_only_a_large_error_that_repeats_show_to_be_fixed_is_no_noise(sigma, scatter, noise):
    assert estimate(0, 0, sigma=sigma, scatter=scatter).noise([OFFSET])[0] == pytest.approx(noise)


def test_the_mean_of_several_sets_has_less_noise_than_one():
    mean = replace(estimate(0, 0, sigma=0.5, scatter=0.1), sets=4)
    assert mean.noise([OFFSET])[0] == pytest.approx(0.2)


def test_a_sites_own_kind_of_reading_will_do():
    @dataclass(frozen=True)
    class Own(Reading):
        strehl: float = 0.9

    assert Sky().measurer(analyse=lambda *_: Own((1, 0), 0.1)).measure("test").offset == (1, 0)


def test_a_fallback_that_looks_at_other_light_gets_an_imager_of_its_own():
    star, beam = Sky(), Sky((1, 0))
    first = replace(star.measurer().recipe, analyse=failing(star, *[NoPattern("none")] * 2))
    first = replace(first, traits=Traits(light=Light.STAR), fallback=beam.measurer().recipe)
    subject = replace(star.measurer()._subject, recipe=first)
    measurer = Measurer(subject, lambda recipe: star if recipe is first else beam, star)
    assert measurer.measure("test").residual == pytest.approx(1, abs=0.01)


def test_a_sigma_that_is_all_fixed_is_no_noise():
    assert estimate(0, 0, sigma=0.05, fixed_sigma=0.06).noise([OFFSET])[0] == 0


def test_noise_that_is_a_small_part_of_sigma_gets_no_more_frames():
    (sky := Sky(fixed=0.035, noise=0.004)).measurer().measure("test", wanting(0))
    assert counts(sky) == [1]


def test_a_reading_that_asks_for_the_fallback_gets_it_if_there_is_one():
    sky = Sky()
    fallback = sky.measurer().recipe
    for offered in (fallback, None):
        measurer = sky.measurer(
            analyse=lambda *it: replace(sky.analyse(*it), wants_fallback=True), fallback=offered
        )
        assert measurer.measure("test").wants_fallback == (offered is None)
    assert View.UNMASKED not in sky.forgotten


def unmasked_sky():
    sky = Sky()
    sky.viewing = replace(sky.viewing, unmasked={"wheel": "out"})
    return sky


@pytest.mark.parametrize("asks_at", [{0}, {2}, range(99)], ids=["a set", "the mean", "always"])
def test_new_unmasked_frames_are_taken_as_soon_as_a_reading_asks_but_only_once(asks_at):
    sky, calls = unmasked_sky(), iter(range(99))

    def analyse(*given):
        return replace(sky.analyse(*given), needs_new_unmasked=next(calls) in asks_at)

    sky.measurer(analyse=analyse).measure("test")
    assert (sky.forgotten, next(calls)) == ([View.UNMASKED], min(asks_at) + 4)


def test_unmasked_frames_that_another_measurement_has_seen_to_be_old_are_renewed_first():
    sky = unmasked_sky()
    sky.unmasked = UnmaskedFrames({})
    measurer = sky.measurer(analyse=lambda *it: replace(sky.analyse(*it), most_beam_shift=0.3))
    measurer.measure("test")
    sky.unmasked.beam_shift = 0.5
    measurer.measure("test")
    assert (sky.forgotten, sky.unmasked.beam_shift) == ([View.UNMASKED], 0)


def test_a_set_that_is_amiss_is_repeated_even_if_the_mean_would_not_be():
    sky = Sky()
    offsets = iter([0, 0.016, 0, 0])
    sky.take = lambda specs: Frames({"unpoked": np.array([next(offsets), 0])})
    assert sky.measurer().measure("test", is_amiss=lambda it: it.residual > 0.01).sets == 4


@pytest.mark.parametrize(
    ("usual", "sigma", "is_spoilt"), [(0.01, 0.03, False), (0.04, 0.07, False), (0.01, 0.05, True)]
)
def test_unmasked_frames_are_spoilt_if_sigma_has_doubled_and_matters(usual, sigma, is_spoilt):
    age = UnmaskedAge(Sky(), tolerance=0.25)
    assert not age.has_spoilt(Reading((0, 0), usual), is_shaking=False)
    assert age.has_spoilt(Reading((0, 0), sigma, beam_shift=0.2), is_shaking=False) == is_spoilt


@pytest.mark.parametrize(("offset", "code"), [(0.3, "shaking"), (1, "out_of_tolerance")])
def test_shaking_is_blamed_only_for_an_offset_that_it_could_have_made(offset, code):
    seen = estimate(offset, 0, sigma=0.05, shaking=np.full(3, 0.1))
    with pytest.raises(GpialignError) as caught:
        check_within(seen, Sky().measurer(), 1, "out_of_tolerance")
    assert caught.value.code == code


@pytest.mark.parametrize(("fixed_sigma", "code"), [(0.1, "too_noisy"), (0.18, "aberrated")])
def test_a_sigma_too_large_is_blamed_on_what_makes_most_of_it(fixed_sigma, code):
    seen = estimate(0, 0, sigma=0.2, fixed_sigma=fixed_sigma)
    with pytest.raises(GpialignError) as caught:
        check_within(seen, Sky().measurer(), 1, "out_of_tolerance")
    assert caught.value.code == code


def test_a_noisy_rotation_is_not_blamed_on_the_offsets_aberration():
    (measurer := Sky().measurer()).quantities.append(TURN)
    seen = estimate(0, 0, sigma=0.08, fixed_sigma=0.08, rotation_deg=0, rotation_sigma_deg=0.1)
    with pytest.raises(GpialignError, match="the rotation of") as caught:
        check_within(seen, measurer, 1, "out_of_tolerance")
    assert caught.value.code == "too_noisy"


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ((0, 0), "returned tuple, not a Reading"),
        (Reading((0, 0), 0.1, rotation_deg=0, rotation_sigma_deg=-1), "a sigma is negative"),
    ],
)
def test_what_is_no_reading_is_named(given, words):
    with pytest.raises(GpialignError, match=words):
        Sky().measurer(analyse=lambda *_: given).measure("test")
