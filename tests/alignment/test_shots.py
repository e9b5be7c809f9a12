"""Which frames a probe takes, and when the mask's wheel may move."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.alignment.acquisition.pokes import within_room
from gpialignd.alignment.recipes.registry import RECIPES
from gpialignd.devices.mirror import check_poke
from gpialignd.devices.settings import MirrorSettings
from gpialignd.errors import GpialignError, NoPattern, Refused
from tests.alignment import stand_ins
from tests.alignment.stand_ins import MASK, read_mask

OUT = {"apodizer_wheel": "CLEAR"}
DM = MirrorSettings(
    kind="dm",
    driver="sim",
    actuators=(8, 8),
    pupil_center=(3.5, 3.5),
    pupil_diameter_actuators=7,
    bad_actuators=((1, 2),),
    max_poke_um=0.3,
    max_surface_um=0.35,
    max_neighbour_um=0.6,
)


def wheel_moves(daemon, wheel="apodizer_wheel"):
    return [call[2] for call in daemon.calls if call[:2] == (wheel, "select")]


def test_the_unmasked_frame_is_taken_first_and_once_and_is_in_every_set(make_rig, unstarted):
    seen, exposed_through = [], []

    def noisy(frames, layout):
        seen.append((frames, layout.previous))
        return replace(read_mask(frames, layout), sigma=0.02, carried=len(seen))

    rig = make_rig({"analyse": noisy}, unmasked=OUT, max_frames=8)
    for skip in range(13):
        unstarted.before(
            "pupil_viewer",
            "expose",
            lambda bench: exposed_through.append(bench.selected("apodizer_wheel")),
            skip,
        )
    pauses = iter([False, True])
    rig.checkpoint = lambda: next(pauses, False)
    rig.bench.settings.sequences.pop("focus")
    rig.align("all")
    assert exposed_through == ["CLEAR"] * 3 * 4 + ["APOD_H"]
    assert wheel_moves(unstarted) == ["CLEAR", "APOD_H"]
    assert all(np.array_equal(frames["unmasked"], seen[0][0]["unmasked"]) for frames, _ in seen)
    assert [it and it.carried for _, it in seen] == [None, *range(1, len(seen))]


def test_a_reading_may_ask_for_one_new_unmasked_frame(make_rig, unstarted):
    previous = []

    def asking(frames, layout):
        previous.append(layout.previous)
        return replace(read_mask(frames, layout), needs_new_unmasked=not rig.steps)

    rig = make_rig({"analyse": asking}, unmasked=OUT)
    rig.align("stop")
    assert wheel_moves(unstarted) == ["CLEAR", "APOD_H"] * 2
    assert previous.count(None) == 2


def test_an_unmasked_frame_that_a_small_move_has_spoilt_is_taken_again(make_rig, unstarted):
    def analyse(frames, layout):
        reading = stand_ins.read_mask(frames, layout)
        is_first = sum(call[0] == "apodizer_wheel" for call in unstarted.calls) <= 2
        return replace(reading, sigma=0.12, beam_shift=0.13) if is_first else reading

    rig = make_rig({"analyse": analyse}, unmasked={"apodizer_wheel": "CLEAR"})
    rig.align("stop")
    assert rig.results["stop"].sigma < 0.01


def test_a_wheel_that_only_unmasked_names_goes_back_to_where_it_was_found(make_rig, unstarted):
    rig = make_rig(unmasked=OUT)
    del rig.bench.settings.modes["H"].setup["apodizer_wheel"]
    rig.control(select={"part": "apodizer_wheel", "position": "APOD_J"})
    rig.align("stop")
    assert wheel_moves(unstarted) == ["CLEAR", "APOD_J"]
    rig.control(select={"part": "apodizer_wheel", "position": "CLEAR"})
    with pytest.raises(Refused, match="not in the beam"):
        rig.align("stop")


def test_an_unmasked_position_that_the_wheel_lacks_is_refused_at_once(make_rig, unstarted):
    rig = make_rig(unmasked={"apodizer_wheel": "gone"})
    with pytest.raises(Refused, match="gone"):
        rig.align("all")
    assert [call for call in unstarted.calls if call[1] != "write"] == []


def test_the_pattern_is_pushed_and_pulled_and_nothing_else(make_rig, unstarted):
    make_rig().align("stop")
    pokes = [call[2] for call in unstarted.calls if call[1] == "write" and call[2].any()]
    assert all(np.array_equal(poke, (-1) ** at * pokes[0]) for at, poke in enumerate(pokes))
    assert np.abs(pokes[0]).max() == 0.1


@given(st.integers(0, 10_000), st.floats(0.01, 0.3))
def test_any_flat_leaves_a_safe_push_and_pull_that_spares_only_the_cramped(seed, poke_um):
    chance = np.random.default_rng(seed)
    flat_um, wanted_um = chance.uniform(-0.3, 0.3, (8, 8)), chance.choice([-1, 1], (8, 8)) * poke_um
    flat_um[5:, 5:] = 0
    push_um = within_room(wanted_um, flat_um, DM)
    for sign in (1, -1):
        check_poke(sign * push_um, flat_um, DM)
    assert ((push_um == wanted_um) | (push_um == 0)).all()
    assert push_um[6:, 6:].all()


def test_the_views_are_less_the_dark_and_hide_the_design():
    levels = {"unmasked": 9, "dark": 1, "unpoked": 5, "pushed": 8, "pulled": 2}
    images = {shot: np.full((2, 2), level) for shot, level in levels.items()}
    frames = Frames(images | {"design": np.ones((3, 3))})
    assert {name: it[0, 0] for name, it in frames.views().items()} == {
        "unmasked": 8,
        "unpoked": 4,
        "poked": 3,
    }
    assert set(frames.lit()) == set(levels) - {"dark"}


def patternless(frames, layout):
    raise NoPattern("no pattern shows")


def test_a_pattern_that_never_shows_gets_one_more_look_and_then_the_fallback(
    unstarted, monkeypatch
):
    fallback = replace(RECIPES["apodizer"], analyse=read_mask)
    stand_ins.install(monkeypatch, analyse=patternless, fallback=fallback)
    unstarted.config = stand_ins.configured(unstarted.config, max_frames=64)
    run_id = unstarted.start().align("stop")["run_id"]
    steps = unstarted.ask("get_run", run_id=run_id)["steps"]
    assert [(it["step"], it["frames_averaged"]) for it in steps if "error" in it] == [
        (1, 1),
        (2, 4),
    ]
    replayed = unstarted.ask("replay", run_id=run_id)["steps"]
    assert [it["difference"] for it in replayed] == [None, None] + [0] * (len(replayed) - 2)


def test_a_fallback_that_lacks_a_setting_is_not_used(make_rig):
    rig = make_rig({"analyse": patternless, "fallback": replace(MASK, needs=("wfs",))})
    with pytest.raises(GpialignError) as caught:
        rig.align("stop")
    assert caught.value.code == "not_found"
