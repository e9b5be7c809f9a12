"""A typed size that the frames contradict is named, with both numbers."""

import pytest

from benchmarks.rig import Rig
from gpialignd.alignment.control import sequences
from gpialignd.alignment.recipes.typed_sizes import check_beam_fills_pupil
from gpialignd.alignment.settings import WfsGeometry
from gpialignd.errors import GpialignError
from tests.alignment.runs import with_sequence


def wfs(center=(23.5, 23.5), **geometry):
    return {"wfs": WfsGeometry(center=center, **geometry)}


@pytest.mark.parametrize(
    ("sequence", "typed", "words"),
    [
        ("ao-wfs", {"pupil_diameter_px": 160}, r"pupil_diameter_px is 160 px.* 4[23]"),
        ("telescope-pupil", {"pupil_diameter_px": 46}, r"pupil_diameter_px is 46 px.* 4[23]"),
        ("ao-wfs", wfs(rotation_deg=90), r"wfs.rotation_deg is 90.* -?0\.\d"),
        ("ao-wfs", wfs(mirrored=True), "wfs.mirrored is true.* false"),
        ("ao-wfs", wfs((95.5, 23.5)), r"wfs.center is \[95.5.*48x48"),
        *(
            ("star", {"lod_px_per_um": it}, rf"lod_px_per_um \({it}\).* 62\.")
            for it in (1.2, 2, 3.75)
        ),
    ],
)
def test_a_size_that_the_frames_contradict_is_named(sequence, typed, words):
    with (
        Rig(with_sequence(sequence, **typed), seed=11, misalignment_percent=1) as rig,
        pytest.raises(GpialignError, match=words) as caught,
    ):
        sequences.measure_only(rig.context(), sequence)
    assert caught.value.code == "wrong_size"


def test_a_beam_may_be_wider_than_the_pupil_but_not_narrower():
    check_beam_fills_pupil(40, beam_px=50)
    with pytest.raises(GpialignError, match="pupil_diameter_px is 50 px"):
        check_beam_fills_pupil(50, beam_px=40)
