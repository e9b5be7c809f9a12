"""An option that converts units: of either sign, and safe to divide by."""

from typing import Annotated

from pydantic import AfterValidator


def _not_zero(scale: float) -> float:
    if scale == 0:
        raise ValueError("must not be zero")
    return scale


Scale = Annotated[float, AfterValidator(_not_zero)]
