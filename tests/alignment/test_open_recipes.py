"""A sequence has any name, and its recipe may be a site's own."""

import json
import math
import re
import subprocess
import sys
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits

from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.alignment.acquisition.imager import View
from gpialignd.alignment.acquisition.meters import StarMeter
from gpialignd.alignment.recipes import registry
from gpialignd.alignment.recipes.analysis import analyse
from gpialignd.alignment.recipes.base import Layout
from gpialignd.alignment.recipes.catalogue import sequences_of_all
from gpialignd.alignment.recipes.registry import RECIPES
from gpialignd.alignment.recipes.site_acquire import traits_of
from gpialignd.alignment.validity.dependencies import Configurations, Scope
from gpialignd.cli.local_daemon import LocalDaemon
from gpialignd.config.loading import dump_config, load_config
from gpialignd.errors import BadInput, GpialignError
from gpialignd.recipes import Reading, Settings
from tests.alignment import stand_ins
from tests.alignment.linear import Sky
from tests.alignment.stand_ins import MASK, read_mask
from tests.support import do, simulate, until

GUIDE = Path(__file__).parents[2] / "docs" / "recipes.md"
DISC = (np.hypot(*np.indices((200, 300)) - 100.0) < 80) / 3


class Broken(Settings):
    def model_post_init(self, context):
        raise ZeroDivisionError


@pytest.fixture
def load(unstarted, tmp_path, monkeypatch):
    stand_ins.install(monkeypatch)

    def load(name="stop", **stop):
        config = stand_ins.configured(unstarted.config, **stop)
        config["alignment"]["sequences"][name] = config["alignment"]["sequences"].pop("stop")
        (tmp_path / "site.yaml").write_text(json.dumps(config))
        return load_config(tmp_path / "site.yaml")

    return load


@pytest.fixture
def plug_in(monkeypatch):
    """Installs what a function returns as the recipe ``acme``."""

    class Installed(dict):
        names = ("acme",)

    def plug_in(load):
        registry._load.cache_clear()
        installed = Installed(acme=SimpleNamespace(load=load))
        monkeypatch.setattr(registry, "_installed", lambda: installed)
        return installed

    yield plug_in
    registry._load.cache_clear()


def test_two_sequences_of_one_recipe_are_two_alignments_and_outlive_their_removal(unstarted):
    sequences = unstarted.config["alignment"]["sequences"]
    second = sequences["telescope-pupil"] | {"recipe": "telescope-pupil"}
    daemon = unstarted.start(alignment={"sequences": {"second": second}})
    daemon.align("telescope-pupil")
    assert (daemon.state_of("telescope-pupil"), daemon.state_of("second")) == ("aligned", "unknown")
    run_id = daemon.align("second")["run_id"]
    assert daemon.ask("describe")["sequences"]["second"]["aligns"] == "second"
    daemon.stop()
    daemon.config = deepcopy(daemon.config)
    del daemon.config["alignment"]["sequences"]["second"]
    daemon.start()
    assert "no longer has second" in daemon.ask("set_points")["stale"]["input_fold"]
    assert daemon.ask("replay", run_id=run_id)["steps"][-1]["difference"] == 0
    assert daemon.refusal("fit_drift").code == "too_few_points"


def test_replay_names_a_recipe_that_is_no_longer_installed(unstarted, monkeypatch):
    stand_ins.install(monkeypatch)
    released, unstarted.config = unstarted.config, stand_ins.configured(unstarted.config)
    run_id = unstarted.start().align("stop")["run_id"]
    unstarted.stop()
    monkeypatch.delitem(RECIPES, "any-mask")
    unstarted.config = released
    (step, *_) = unstarted.start().ask("replay", run_id=run_id)["steps"]
    assert "no recipe named 'any-mask'" in step["replayed"]["error"]["message"]
    assert unstarted.ask("history")["runs"][0]["run_id"] == run_id


def test_a_dump_from_before_recipes_had_names_makes_nothing_stale():
    now = load_config().model_dump(mode="json")
    then, other = deepcopy(now), deepcopy(now)
    for key in ("recipe", "options", "unmasked", "design", "rotation_tolerance_deg"):
        del then["alignment"]["sequences"]["star"][key]
    now["alignment"]["sequences"]["star"]["recipe"] = "star"
    other["alignment"]["sequences"]["star"]["recipe"] = "lyot"
    known = Configurations("now", {"now": now, "then": then, "other": other})
    assert known.changed_key("then", Scope.EVERYTHING, "star", "H") is None
    assert known.changed_key("other", Scope.RESPONSE, "star", "H").endswith("star.recipe")


def test_all_runs_in_optical_order_with_the_others_before_the_star():
    settings = load_config().alignment
    known = settings.sequences
    more = {"z": "x", "small-stop": "lyot", "a": "x"}
    more = {name: known["lyot"].model_copy(update={"recipe": it}) for name, it in more.items()}
    order = sequences_of_all(settings.model_copy(update={"all": None, "sequences": known | more}))
    assert " ".join(order) == "telescope-pupil ao-wfs apodizer lyot small-stop z a star"


def test_goal_and_max_step_follow_the_tolerance_and_a_dump_loads_again(load, tmp_path):
    config = load(tolerance=0.5)
    stop = config.alignment.sequences["stop"]
    assert (stop.goal, stop.max_step) == (0.05, 4)
    (tmp_path / "dump.yaml").write_text(dump_config(config))
    assert load_config(tmp_path / "dump.yaml") == config


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"name": "all"}, "means every sequence"),
        *(({"name": name}, "a name is") for name in ("a/b", "<b>", "-x", "a b", "a\n", "")),
        ({"recipe": None}, "stop: it names no recipe"),
        ({"recipe": "any-maks"}, "recipe: .*did you mean 'any-mask'"),
        ({"recipe": "ifs-pointing"}, "can only be held"),
        ({"recipe": "sharpness"}, "one axis, not of 2"),
        ({"options": {"a": 1}}, "options.a: unknown key"),
        ({"tolerance": "wide"}, r"\A[^\n]*tolerance: should be[^\n]*\Z"),
        ({"corrector": "turning_stage"}, "or rotation_tolerance_deg"),
        ({"recipe": "sharpness", "rotation_tolerance_deg": 1}, "does not measure rotation"),
        ({"recipe": "sharpness", "unmasked": {"lyot_wheel": "x"}}, "has no mask"),
        ({"unmasked": {"lyot_wheel": "Open"}}, "must differ"),
        ({"unmasked": {"wheel": "Open"}}, "no selector"),
        ({"design": "stop.fits"}, "takes no design"),
        ({"poke_um": 0.31}, "poke_um: .*limit"),
    ],
)
def test_a_mistake_in_a_sequence_is_named(load, changes, words):
    with pytest.raises(BadInput, match=words):
        load(**changes)


@pytest.mark.parametrize(
    ("image", "words"),
    [
        (np.stack([DISC, DISC]), "2-D"),
        (np.where(DISC, np.nan, 1), "not finite"),
        (1 + 0 * DISC, "blank"),
        (-DISC, "blank"),
        (None, "No such file"),
    ],
    ids=["cube", "nan", "blank", "negative", "absent"],
)
def test_a_bad_design_is_refused_by_its_key_and_file(load, tmp_path, monkeypatch, image, words):
    stand_ins.install(monkeypatch, needs=("design",))
    if image is not None:
        fits.writeto(tmp_path / "stop.fits", image)
    with pytest.raises(BadInput, match=rf"stop\.design: .*stop\.fits.*{words}"):
        load(design="stop.fits")


def test_a_design_is_archived_and_new_contents_void_what_rests_on_it(
    unstarted, tmp_path, monkeypatch
):
    def with_design(frames, layout):
        assert np.array_equal(frames["design"], DISC.astype(np.float32))
        return read_mask(frames, layout)

    stand_ins.install(monkeypatch, needs=("design",), analyse=with_design)
    fits.writeto(design := tmp_path / "stop.fits", DISC)
    unstarted.config = stand_ins.configured(unstarted.config, design=str(design))
    run_id = (daemon := unstarted.start()).align("stop")["run_id"]
    assert (daemon.state_dir / "frames" / run_id / "0001.fits").stat().st_size < DISC.size
    unmasked = {"sequences": {"stop": {"unmasked": {"apodizer_wheel": "CLEAR"}}}}
    assert daemon.restart(alignment=unmasked).state_of("stop") == "aligned"
    fits.writeto(design, DISC.T, overwrite=True)
    assert daemon.restart().state_of("stop") == "stale"
    assert daemon.refusal("apply_set_points").code == "stale_set_point"
    design.unlink()
    assert daemon.ask("replay", run_id=run_id)["steps"][-1]["difference"] == 0


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: 1 / 0, "cannot be loaded: division"),
        (lambda: sys.exit("no licence"), "cannot be loaded: no licence"),
        (lambda: read_mask, "does not name a Recipe"),
        (lambda: replace(MASK, shots=("lit",)), "shots must be"),
        (lambda: replace(MASK, shots=("dark", "unmasked_pushed")), "shots must be"),
        (lambda: replace(MASK, options=Broken), "options: the recipe .acme. raised ZeroDiv"),
        (lambda: replace(MASK, pattern=None), "go together"),
        (lambda: replace(MASK, pattern=lambda layout: np.ones(3)), "of shape"),
    ],
)
def test_a_broken_plug_in_fails_the_check(load, plug_in, make, words):
    plug_in(make)
    with pytest.raises(BadInput, match=words):
        load(recipe="acme")


def test_a_plug_in_may_not_have_the_name_of_a_built_in_recipe(load, plug_in):
    plug_in(lambda: MASK).names = ("any-mask",)
    with pytest.raises(BadInput, match="built in"):
        load()


def test_a_plug_in_that_raises_or_returns_nonsense_moves_nothing(unstarted, plug_in, monkeypatch):
    answers = [
        lambda: 1 / 0,
        lambda: (1, 1),
        lambda: Reading((1, 1, 1), 0.1),
        lambda: Reading(("a", "b"), 0.1),
        lambda: Reading((1, 1), -0.1),
        lambda: Reading((1, 1), 0.1, rotation_deg=1),
        lambda: Reading((1, 1), 0.1, fits={"unpoked": 1}),
        lambda: Reading((1, np.inf), 0.1),
    ]
    stand_ins.install(monkeypatch)
    plug_in(lambda: replace(MASK, analyse=lambda *_: answers[0]()))
    unstarted.config = stand_ins.configured(unstarted.config, recipe="acme")
    unstarted.start()
    codes = []
    while answers:
        codes.append(unstarted.do("run", sequence="stop")["error"]["code"])
        del answers[0]
    assert codes == ["recipe_failed"] * 7 + ["not_found"]
    assert [call for call in unstarted.calls if call[1] == "move"] == []
    assert unstarted.status()["state"] == "idle"


def test_the_guides_recipe_installs_and_aligns_the_simulator(tmp_path, monkeypatch):
    package, site = tmp_path / "acme-recipes", tmp_path / "site"
    package.mkdir()
    for name, code in re.findall(r"^`(\S+)`:\n\n```\w+\n(.*?)^```", GUIDE.read_text(), re.M | re.S):
        (package / name).write_text(code)
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--no-cache-dir"]
    pip = [sys.executable, "-m", "pip", "--isolated", "install", *offline, "--target", site]
    subprocess.run([*pip, package], check=True, capture_output=True)
    (package / "acme_recipes.py").unlink()
    monkeypatch.setenv("PYTHONPATH", f"{site}:{GUIDE.parents[1]}:{GUIDE.parents[1] / 'hardware'}")
    with LocalDaemon(tmp_path, package / "bench.yaml") as daemon, daemon.client("tester") as client:
        until(lambda: client.status()["state"] == "idle")
        before = off_the_grid(client)
        run = do(client, "run", sequence="beam")
        assert run["state"] == "succeeded", run["error"]
        assert off_the_grid(client) < before / 3


def off_the_grid(client):
    truth = simulate(client)["misalignment"]
    return math.dist(truth["telescope-pupil"], truth["ao-wfs"])


def test_a_sites_own_acquire_takes_its_frames_through_the_view(make_rig, plug_in, monkeypatch):
    seen = []

    def acquire(view, layout, frames, chances):
        view.forget_exposure()
        view.forget_dark()
        push_um = 2 * view.most_um * view.waves.spot_waves()[0]
        taken = view.take([(0, None), ("wave", push_um), (0, None)], frames)
        seen.append((view.seconds, view.moves(), view.method, chances.random()))
        return {"unpoked": taken[0], "dark": view.dark()}

    monkeypatch.setattr(StarMeter, "check_light", lambda *_: None)  # These frames show no star.
    recipe = replace(stand_ins.MASK, shots=("unpoked",), pattern=None, acquire=acquire)
    plug_in(lambda: recipe)
    rig = make_rig(exposure_s=0.0004)
    sequences = rig.bench.settings.sequences
    sequences["stop"] = sequences["stop"].model_copy(update={"recipe": "acme"})
    rig.align("stop")
    assert rig.true_residual("apodizer") < 0.03
    assert 0 < seen[0][0] <= 0.0004 and seen[0][1] != seen[-1][1]


@pytest.mark.parametrize("name", ["apodizer", "apodizer-howfs", "lyot", "mask"])
def test_the_error_of_the_pupils_centre_counts_in_every_fallback(name):
    config, recipe = load_config(), RECIPES[name]
    dm = config.dm.model_copy(update={"pupil_center_sigma": 0.432})
    layout = Layout(config.alignment.sequences["lyot"], dm, config.alignment.modes["H"])
    while recipe:
        exact = replace(recipe, analyse=lambda *_: Reading((0, 0), 0))
        assert analyse(name, exact, Frames({}), layout).sigma == pytest.approx(1)
        recipe = recipe.fallback


@pytest.mark.parametrize(("name", "center_sigma"), [("focal-mask", 0.432), ("lyot", None)])
def test_the_pupils_centre_adds_nothing_to_a_star_or_if_it_has_no_error(name, center_sigma):
    config = load_config()
    dm = config.dm.model_copy(update={"pupil_center_sigma": center_sigma})
    layout = Layout(config.alignment.sequences["lyot"], dm, config.alignment.modes["H"])
    exact = replace(RECIPES[name], analyse=lambda *_: Reading((0, 0), 0))
    assert analyse(name, exact, Frames({}), layout).sigma == 0


def test_a_sites_own_acquire_can_ask_for_a_new_exposure_and_a_new_dark():
    def acquire(view, *_):
        view.forget_exposure()
        view.forget_dark()
        return {}

    config, sky = load_config(), Sky()
    sky.dm = config.dm
    traits_of(acquire).acquire(sky, SimpleNamespace(settings=config.alignment.sequences["star"]))()
    assert sky.forgotten == [View.LIT, View.DARK]


@pytest.mark.parametrize("height", [0, np.nan])
def test_a_sites_pattern_must_be_finite_and_not_blank(plug_in, height):
    plug_in(lambda: replace(MASK, pattern=lambda layout: np.full(layout.dm.shape, height)))
    with pytest.raises(GpialignError, match="finite, not blank"):
        registry.find_recipe("acme").pattern(SimpleNamespace(dm=load_config().dm))
