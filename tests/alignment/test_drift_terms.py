"""A drift model has no more terms than its conditions can bear."""

import numpy as np

from gpialignd.alignment.drift.model import fit_drift


def test_few_conditions_earn_few_terms_however_well_more_would_fit():
    points = [
        {
            "temperature_c": celsius,
            "zenith_angle_deg": degrees,
            "axes": {
                "x": celsius**2,
                "y": np.sin(np.radians(degrees)) + np.cos(np.radians(degrees)),
            },
        }
        for celsius in (0, 5, 10)
        for degrees in (0, 30, 60)
    ]
    assert len(fit_drift(points, ["x", "y"], np.diag([1.0, 300.0])).terms) <= len(points) / 2
