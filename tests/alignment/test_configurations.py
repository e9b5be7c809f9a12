"""An edit voids just those stored numbers whose meaning it changes."""

import copy
from functools import cache

import pytest

from gpialignd.alignment.validity.dependencies import Configurations, Scope, finding_keys
from gpialignd.config.loading import load_config

RESPONSE, POSITION, EVERYTHING, CONTRAST = Scope


@cache
def default():
    return load_config().model_dump(mode="json")


def edited_since(key, was="something else"):
    section = then = copy.deepcopy(default())
    *path, name = key.split(".")
    for each in path:
        section = section[each]
    assert name in section
    section[name] = was
    return Configurations("now", {"then": then, "now": default()})


@pytest.mark.parametrize(
    ("key", "voids"),
    [
        ("alignment.sequences.star.corrector", {RESPONSE, POSITION, EVERYTHING}),
        ("alignment.correctors.ao_pair.axes", {RESPONSE, POSITION, EVERYTHING}),
        ("devices.ao_m1_tip.unit", {RESPONSE, POSITION, EVERYTHING}),
        ("devices.ao_m2_tilt.driver", {RESPONSE, POSITION, EVERYTHING}),
        ("devices.ifs.options", {RESPONSE, POSITION, EVERYTHING}),
        ("devices.mems.driver", {RESPONSE, POSITION, EVERYTHING}),
        ("devices.mems.actuators", {RESPONSE, POSITION, EVERYTHING}),
        ("devices.mems.pupil_diameter_actuators", {RESPONSE, POSITION, EVERYTHING}),
        ("alignment.sequences.star.sensor", {RESPONSE, POSITION, EVERYTHING}),
        ("alignment.sequences.star.pupil_diameter_px", {RESPONSE, POSITION, EVERYTHING}),
        ("alignment.sequences.star.wfs", {RESPONSE, POSITION, EVERYTHING}),
        ("alignment.sequences.star.lod_px_per_um", {RESPONSE, POSITION, EVERYTHING}),
        ("alignment.modes.H.satellite_radius_lod", {RESPONSE, POSITION, EVERYTHING}),
        ("alignment.modes.H.setup", {RESPONSE, POSITION, EVERYTHING}),
        ("alignment.sequences.star.directions", {RESPONSE}),
        ("devices.mems.pupil_center", {POSITION, EVERYTHING}),
        ("devices.mems.flat_file", {POSITION, EVERYTHING}),
        ("alignment.sequences.star.setup", {POSITION, EVERYTHING}),
        ("alignment.sequences.star.flood", {POSITION, EVERYTHING}),
        ("devices.fpm_wheel.options", {POSITION, EVERYTHING}),
        ("alignment.environment.temperature_c", {EVERYTHING}),
        ("devices.zenith_angle.driver", {EVERYTHING}),
        ("alignment.sequences.star.exposure_s", set()),
        ("devices.ao_m1_tip.limits", set()),
        ("devices.apodizer_x.unit", set()),
    ],
)
def test_an_edit_voids_only_the_numbers_that_rest_on_it(key, voids):
    configurations, voids = edited_since(key), voids | ({CONTRAST} if POSITION in voids else set())
    named = {scope: configurations.changed_key("then", scope, "star", "H") for scope in Scope}
    assert named == {scope: key if scope in voids else None for scope in Scope}


def test_other_masks_in_a_mode_void_a_pupil_position_but_not_its_response():
    configurations = edited_since("alignment.modes.H.setup")
    assert configurations.changed_key("then", POSITION, "apodizer", "H")
    assert not configurations.changed_key("then", RESPONSE, "apodizer", "H")


def test_an_option_that_a_later_release_adds_voids_nothing():
    assert not edited_since("devices.ifs.options", {}).device_has_changed("then", "ifs")
    assert edited_since("devices.ifs.options.part", {"a": 1}).device_has_changed("then", "ifs")


def test_a_time_among_the_options_counts_for_a_recipe_but_not_for_a_driver():
    assert not edited_since("devices.ifs.options", {"wait_s": 1}).device_has_changed("then", "ifs")
    configurations = edited_since(key := "alignment.sequences.star.options", {"settle_s": 1})
    assert configurations.changed_key("then", RESPONSE, "star", "H") == key


def test_a_position_whose_name_ends_as_a_time_does_counts_like_any_other():
    def with_slot(slot):
        dump = copy.deepcopy(default())
        dump["devices"]["fpm_wheel"]["options"] = {"positions": {"K_s": slot}}
        return dump

    configurations = Configurations("now", {"then": with_slot(3), "now": with_slot(4)})
    assert configurations.changed_key("then", POSITION, "star", "H") == "devices.fpm_wheel.options"


@pytest.mark.parametrize("key", ["sequences.star.unmasked", "modes.H.satellite_ratio"])
def test_what_gives_the_stars_peak_voids_only_a_contrast(key):
    configurations = edited_since(f"alignment.{key}")
    assert [it for it in Scope if configurations.changed_key("then", it, "star", "H")] == [CONTRAST]


@pytest.mark.parametrize("then", [None, "lost"])
def test_a_configuration_that_is_not_known_vouches_for_nothing(then):
    configurations = Configurations("now", {"now": default()})
    assert "not known" in configurations.changed_key(then, RESPONSE, "star", "H")
    assert configurations.device_has_changed(then, "ifs")


@pytest.mark.parametrize(
    ("finding", "rests_on"),
    [
        ("devices.mems.pupil_center", "devices.mems.kind devices.mems.actuators"),
        ("devices.apodizer_x.approach", "devices.apodizer_x.limits devices.apodizer_x.encoder"),
        (
            "alignment.correctors.input_fold.calibration_step",
            "alignment.correctors.input_fold.axes devices.input_fold_tip.driver",
        ),
        (
            "alignment.sequences.lyot.poke_um",
            "alignment.sequences.lyot.recipe alignment.sequences.lyot.sensor "
            "devices.mems.max_poke_um",
        ),
    ],
)
def test_a_finding_rests_on_the_settings_that_gave_it_its_meaning(finding, rests_on):
    keys = finding_keys(tuple(finding.split(".")), default())
    assert set(map(".".join, keys)) >= set(rests_on.split())
