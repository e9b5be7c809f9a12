"""Squares of peaks that are neither pokes nor satellite spots, however clear they are."""

import numpy as np
from scipy.spatial import KDTree

from gpialignd.vision.blobs import Band
from gpialignd.vision.masks.ellipse import Positions, as_points, compass
from gpialignd.vision.squares import brightest_peaks

_PEER_HEIGHT = 0.4
_MOST_CELLS = 8
"""Satellites with their star, second orders and waffle fill fewer cells of any lattice."""
_MOST_STEP = 1.5
"""Over the filter's response. A right-angled corner has about 3, and a sharp one 2."""
_STEP_OF_CLUTTER = 8.0


def is_in_lattice(band: Band, corners: Positions) -> bool:
    """Whether peaks as high as the corners repeat about them in two directions, at any pitch."""
    height = float(np.median(band.sample(band.response, corners)))
    signed = np.sign(height) * band.response
    peers = band.in_frame(brightest_peaks(signed, _PEER_HEIGHT * abs(height), signed.size)[0])
    if peers.size < 2 * _MOST_CELLS:
        return False
    tree, steps = KDTree(as_points(peers)), np.arange(-4, 5)
    for nearest in np.asarray(tree.query(as_points(corners), 9)[1]):
        origin, sides = peers[nearest[0]], peers[nearest[1:]] - peers[nearest[0]]
        across = sides[np.abs(np.sin(np.angle(sides / sides[0]))) > 0.6]
        if across.size == 0:
            continue
        nodes = origin + steps * sides[0] + steps[:, None] * across[0]
        first, second = np.transpose(tree.query(as_points(nodes.ravel()), 2)[0]) / abs(sides[0])
        # A node holds one peak. Among dense speckles every place has several near it.
        held = ((first < 0.25) & (second > 0.5)).reshape(nodes.shape)
        if np.sum(held[1:, 1:] & held[1:, :-1] & held[:-1, 1:] & held[:-1, :-1]) > _MOST_CELLS:
            return True
    return False


def are_field_corners(band: Band, corners: Positions, clutter: float) -> bool:
    """Whether the light steps across the corners, where a spot would fall away on every side.

    ``clutter`` is the scatter of the band's response, which makes steps of its own.
    """
    places = corners[:, None, None] + band.width_px * np.outer(compass(16)[:8], [-6, -3, 3, 6])
    last_y, last_x = (np.array(band.smooth.shape) - 1) * band.binning
    x, y = places.real.clip(band.binning, last_x), places.imag.clip(band.binning, last_y)
    # These weights cancel a sloping background, and leave a step.
    steps = np.abs(band.sample(band.smooth, x + 1j * y) @ [-1, 2, -2, 1]).max(axis=1)
    height = np.abs(band.sample(band.response, corners)).mean()
    return bool(np.median(steps) > _MOST_STEP * height + _STEP_OF_CLUTTER * clutter)
