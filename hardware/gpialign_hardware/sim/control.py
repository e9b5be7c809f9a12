"""What a test or a demonstration may ask of the simulated world."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from gpialign_hardware.sim.options import MAX_MISALIGNMENT_PERCENT
from gpialign_hardware.sim.specs import Parts
from gpialignd.devices.interfaces import Settings
from gpialignd.errors import BadInput

_CAMERA_FAULTS = ("dark", "stale", "frozen", "cropped")
_OWN_FAULTS = {
    "camera": _CAMERA_FAULTS,
    "wfs": _CAMERA_FAULTS,
    "axis": ("stuck", "slipping", "reversed"),
    "selector": ("stuck",),
}


class _Strict(Settings):
    model_config = ConfigDict(strict=True)


def _parts(info: ValidationInfo) -> Parts:
    assert isinstance(info.context, Parts)
    return info.context


def _of_kind(kind: str) -> AfterValidator:
    def check(part: str, info: ValidationInfo) -> str:
        names = _parts(info).of_kind(kind)
        if part not in names:
            raise ValueError(f"a simulated {kind} is one of {', '.join(names)}")
        return part

    return AfterValidator(check)


_AxisName = Annotated[str, _of_kind("axis")]


class Move(_Strict):
    part: _AxisName
    by: float


class Select(_Strict):
    part: Annotated[str, _of_kind("selector")]
    position: str | None
    """None leaves the selector between positions."""

    @model_validator(mode="after")
    def _suits_the_part(self, info: ValidationInfo) -> Self:
        positions = _parts(info).selectors[self.part].positions
        if self.position not in (None, *positions):
            raise ValueError(f"position must be null or one of {', '.join(positions)}")
        return self


class FalseReadings(_Strict):
    part: Annotated[str, _of_kind("gauge")]
    value: float
    count: int = Field(ge=0)


class Misalign(_Strict):
    seed: int = Field(ge=0)
    percent: float = Field(ge=0, le=MAX_MISALIGNMENT_PERCENT)


class Fault(_Strict):
    part: str
    kind: str
    after_calls: int = Field(default=0, ge=0)

    @model_validator(mode="after")
    def _suits_the_part(self, info: ValidationInfo) -> Self:
        its_kinds = _parts(info).kinds
        if self.part not in its_kinds:
            raise ValueError(f"part must be one of {', '.join(its_kinds)}")
        kinds = ("hang", "disconnect", *_OWN_FAULTS.get(its_kinds[self.part], ()))
        if self.kind not in kinds:
            raise ValueError(f"kind must be one of {', '.join(kinds)} for {self.part}")
        return self


class Request(_Strict):
    temperature_c: float | None = Field(default=None, ge=-50, le=60)
    zenith_angle_deg: float | None = Field(default=None, ge=0, le=90)
    elapsed_h: float | None = Field(default=None, ge=0, le=1e6)
    misalign: Misalign | None = None
    move: Move | None = None
    select: Select | None = None
    lose_zero: list[_AxisName] = Field(default_factory=list)
    false_readings: FalseReadings | None = None
    fault: Fault | None = None
    clear_faults: bool = False
    worst: Literal["read", "forget"] | None = None
    mode: Literal["Y", "J", "H", "K1", "K2"] | None = None


def parse_request(request: Mapping[str, Any], parts: Parts) -> Request:
    given = dict(request) if isinstance(request, Mapping) else request
    try:
        return Request.model_validate(given, context=parts)
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"])) or "request"
        raise BadInput(f"simulator control: {where}: {first['msg']}") from error
