"""Whether a frame is the one that was asked for. Any client can leave a camera set otherwise."""

from collections.abc import Mapping
from typing import Any

from gpialignd.errors import DeviceFault

_EXPOSURE_SHARE, _EXPOSURE_SLACK_S = 0.1, 5e-5
"""A camera rounds its exposure to whole rows, and a header rounds it again."""
_TYPE_KEYWORDS = ("FRAME", "IMAGETYP")
_UNLIT_TYPES = ("dark", "bias", "zero", "offset")


def check_exposure_time(asked_s: float, taken_s: float, witness: str) -> None:
    if abs(taken_s - asked_s) > _EXPOSURE_SHARE * asked_s + _EXPOSURE_SLACK_S:
        limit = "min_exposure_s" if taken_s > asked_s else "max_exposure_s"
        raise DeviceFault(
            f"{witness} says that it exposes for {taken_s:g} s, not {asked_s:g} s: "
            f"if that is the camera's limit, give it as the device's {limit}"
        )


def why_no_image(header: Mapping[str, Any]) -> str | None:
    """What a FITS header says against taking its pixels for a plain image of the light."""
    for keyword in _TYPE_KEYWORDS:
        if (kind := str(header.get(keyword, "")).strip()).lower().startswith(_UNLIT_TYPES):
            return f"{keyword} = '{kind}', so it is not a light frame"
    return why_not_mono(header)


def why_not_mono(header: Mapping[str, Any]) -> str | None:
    if pattern := str(header.get("BAYERPAT", "")).strip():
        return f"BAYERPAT = '{pattern}', so it is a colour mosaic"
    return None
