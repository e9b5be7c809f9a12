"""What ``gpialign drift`` prints of a model."""

import argparse

from gpialignd.cli.set_points import _print_models
from tests.alignment.test_drift import GRID, fitted, measured, shifted


def printed(capsys, **dump_options):
    points = measured(GRID * 2)
    points[5] = shifted(points[5], 3, run_id="wild")
    model = fitted(points).model_dump(mode="json", **dump_options)
    fit = {"sequence": "lyot", "tolerance": 1, "unit": "%", "model": model}
    _print_models(argparse.Namespace(json=False), {"models": [fit]})
    return capsys.readouterr().out.splitlines()


def test_conditions_are_counted_and_outliers_are_named(capsys):
    heading, row, outlier = printed(capsys)
    assert (heading.split()[1:3], row.split()[1:3]) == (["points", "conditions"], ["31", "16"])
    assert outlier == "lyot leaves out an outlier: run wild at 4.0 °C and 20.0 deg"


def test_a_model_from_format_1_has_neither(capsys):
    _, row = printed(capsys, exclude={"conditions", "outliers"})
    assert row.split()[1:3] == ["31", "-"]
