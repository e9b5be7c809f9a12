"""Set points taken at nearly the same temperature and zenith angle count as one condition."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from gpialignd.alignment.drift.forms import Floats

SAME_WITHIN_C = 1.0
SAME_WITHIN_DEG = 5.0
"""These are the half axes of an ellipse. Both are well above a gauge's noise."""


class ConditionGroups(NamedTuple):
    of_point: NDArray[np.intp]
    """The index of each set point's condition."""
    averaging: Floats
    """This matrix turns a row for each set point into the mean row of each condition."""
    touching: NDArray[np.bool_]
    """Whether two conditions hold set points that are near each other. Each touches itself."""


def group_conditions(readings: Floats) -> ConditionGroups:
    """Each row of ``readings`` is a temperature in °C and a zenith angle in degrees.

    Points gather round centres that are not near each other. Joining every near pair instead
    would chain a whole slow night into one condition.
    """
    # Sorted and without duplicates, so that neither order nor exact repeats move a centre.
    places, place_of_point = np.unique(readings, axis=0, return_inverse=True)
    scaled = places / (SAME_WITHIN_C, SAME_WITHIN_DEG)
    distances = cdist(scaled, scaled)
    near = distances < 1
    centres: list[int] = []
    # The most crowded go first, so that a cloud of repeats is taken by its middle.
    for place in np.argsort(-near.sum(axis=1), kind="stable"):
        if not near[place, centres].any():
            centres.append(int(place))
    of_place = distances[centres].argmin(axis=0)
    of_point = of_place[place_of_point.ravel()]
    members = np.arange(len(centres))[:, None] == of_point
    touching = np.zeros((len(centres), len(centres)), dtype=bool)
    first, second = near.nonzero()
    touching[of_place[first], of_place[second]] = True
    return ConditionGroups(of_point, members / members.sum(axis=1, keepdims=True), touching)
