"""The type in which a waveform keeps its elements, which is not always the type that travels."""

from typing import Any

import numpy as np

from gpialign_hardware.epics.connection import Connection, field_of

_ELEMENT_TYPES = {
    "CHAR": "int8",
    "UCHAR": "uint8",
    "SHORT": "int16",
    "USHORT": "uint16",  # It travels as LONG.
    "LONG": "int32",
    "ULONG": "uint32",  # This and the next two travel as DOUBLE.
    "INT64": "int64",
    "UINT64": "uint64",
    "FLOAT": "float32",
    "DOUBLE": "float64",
    "ENUM": "uint16",
}


def type_field(pv: str) -> str:
    """What to open as optional."""
    return field_of(pv, "FTVL")


def element_type(ioc: Connection, pv: str) -> np.dtype[Any]:
    if stored := _ELEMENT_TYPES.get(ioc.text(type_field(pv))):
        return np.dtype(stored)
    return ioc.read(pv)[0].data.dtype
