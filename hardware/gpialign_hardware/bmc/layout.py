"""The site's actuator map and flat."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gpialign_hardware.bmc.tables import read_table
from gpialignd.errors import BadInput

_MAX_CHANNELS = 65536


def read_channel_map(path: Path, first_channel: int) -> NDArray[np.int_]:
    """The channel of each ``[y, x]``, counted from 0; -1 where there is no actuator."""
    table = read_table(path) - first_channel
    fitted = table >= 0
    used = table[fitted]
    if min(table.shape) < 2 or not used.size:
        raise BadInput(f"{path}: expected a grid of channel numbers, a line for each row")
    if (odd := used[(used != np.round(used)) | (used >= _MAX_CHANNELS)]).size:
        raise BadInput(f"{path}: {odd[0] + first_channel:g} is not a channel number")
    values, counts = np.unique(used, return_counts=True)
    if counts.max() > 1:
        raise BadInput(
            f"{path}: channel {values[counts.argmax()] + first_channel:g} appears {counts.max()} "
            f"times; a place with no actuator is empty, or below first_channel ({first_channel})"
        )
    return np.where(fitted, table, -1).astype(int)


def read_flat(path: Path, channels: NDArray[np.int_], max_command: float) -> NDArray[np.float64]:
    """The command of each channel, from a list in channel order or a grid like the map."""
    table = read_table(path)
    if table.shape == channels.shape:
        flat = np.zeros(channels.max() + 1)
        flat[channels[channels >= 0]] = table[channels >= 0]
    elif min(table.shape) == 1:
        flat = table.ravel()
    else:
        raise BadInput(
            f"{path} has {table.shape[0]} rows of {table.shape[1]} values: expected one row, one "
            f"column (with decimal points, not commas), or the map's shape {channels.shape}"
        )
    if (faulty := np.flatnonzero(~((flat >= 0) & (flat <= max_command)))).size:
        raise BadInput(
            f"{path}: channel {faulty[0]} (from 0) is {flat[faulty[0]]:g}; a flat holds fractions "
            f"of the highest voltage, from 0 to max_command ({max_command:g})"
        )
    return flat
