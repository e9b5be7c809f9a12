"""λ/D on a spectrograph, from the spots of waves on the DM."""

import pytest

from gpialignd.alignment.control.sequences import light_path_for
from gpialignd.commissioning.focal_scale import lambda_over_d
from gpialignd.commissioning.views import Viewpoint


def find(rig):
    context, settings = rig.context("K1"), rig.config.alignment
    setup = settings.modes["K1"].setup | settings.sequences["star"].setup
    with light_path_for(context, ["star"]) as path:
        return lambda_over_d(rig.config, "star", Viewpoint(context, path, "ifs", setup, 0.05))


def test_it_is_the_scale_that_the_simulated_gpi_was_built_with(rig):
    finding = find(rig)
    assert finding.value == pytest.approx(1.875, abs=3 * finding.sigma) and finding.sigma < 0.005


def test_a_dm_that_does_nothing_gives_no_scale(rig, monkeypatch):
    mems = rig._simulator.bench.sensors.mems
    monkeypatch.setattr(mems, "_gains", 0 * mems._gains)
    finding = find(rig)
    assert finding.value is None and "make no spots on ifs" in finding.note
