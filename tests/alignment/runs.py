"""Helpers for tests of whole runs."""

import pytest

from gpialignd.config.loading import load_config
from gpialignd.errors import GpialignError

ALL = ["telescope-pupil", "ao-wfs", "apodizer", "lyot", "star"]


def with_sequence(name, **changes):
    config = load_config()
    changed = config.alignment.sequences[name].model_copy(update=changes)
    every = config.alignment.sequences | {name: changed}
    alignment = config.alignment.model_copy(update={"sequences": every})
    return config.model_copy(update={"alignment": alignment})


def assert_as_found(rig, before):
    now = rig.control()
    assert now["axes"] == pytest.approx(before["axes"], abs=1e-9)
    assert now["selectors"] == before["selectors"]
    assert now["dm_peak_um"] == now["limit_violations"] == 0


def failure_of(rig, sequence):
    """Run a sequence that must fail, and must leave everything as it found it."""
    before = rig.control()
    with pytest.raises(GpialignError) as caught:
        rig.align(sequence)
    assert_as_found(rig, before)
    assert not rig.results[sequence].within_tolerance
    return caught.value
