"""Every command. A class's docstring and fields are what ``describe`` reports."""

from collections.abc import Collection
from enum import StrEnum
from typing import Annotated, Any, ClassVar, Self

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, model_validator

from gpialignd.protocol.wire import BadRequest
from gpialignd.settings import none_named

Name = Annotated[str, Field(min_length=1, max_length=64, pattern=r"^[^\p{C}]+$")]
RunId = Annotated[str, Field(pattern=r"^[0-9A-Za-z-]{1,64}$")]
Time = Annotated[AwareDatetime, Field(strict=False)]

COMMANDS: dict[str, type["Command"]] = {}


class Access(StrEnum):
    OBSERVER = "observer"
    """Anybody who can connect."""
    OPERATOR = "operator"
    """Any operator, whoever has control."""
    CONTROL = "control"
    """An operator, unless somebody else has control."""


class Message(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class Command(Message):
    name: ClassVar[str]
    access: ClassVar[Access]

    def __init_subclass__(cls, name: str = "", access: Access = Access.CONTROL) -> None:
        super().__init_subclass__()
        if name:
            cls.name, cls.access = name, access
            COMMANDS[name] = cls


class Status(Command, name="status", access=Access.OBSERVER):
    """The daemon's state. Never waits on a device."""


class Health(Command, name="health", access=Access.OBSERVER):
    """Good, warning or bad, with the reasons."""


class Snapshot(Command, name="snapshot", access=Access.OBSERVER):
    """All that a subscriber who joins late has missed."""


class Describe(Command, name="describe", access=Access.OBSERVER):
    """The protocol's version and limits, and every command and sequence with its schema."""


class Wait(Command, name="wait", access=Access.OBSERVER):
    """The run, as soon as it has ended, or as it stands when the time is up."""

    run_id: RunId
    timeout_s: float = Field(default=60.0, ge=0, le=86400)


class GetRun(Command, name="get_run", access=Access.OBSERVER):
    """The run with its steps."""

    run_id: RunId
    after_step: int = Field(default=0, ge=0, le=10**6)
    with_configuration: bool = False


class GetFrames(Command, name="get_frames", access=Access.OBSERVER):
    """The pictures of one archived step, with the fits to draw on them."""

    run_id: RunId
    step: int = Field(ge=1, le=10**6)


class GetFrameFile(Command, name="get_frame_file", access=Access.OBSERVER):
    """The FITS file of one archived step, in base64."""

    run_id: RunId
    step: int = Field(ge=1, le=10**6)


class History(Command, name="history", access=Access.OBSERVER):
    """Runs, newest first. For the next page, pass the reply's ``next`` as ``before``."""

    limit: int = Field(default=50, ge=1, le=1000)
    before: RunId | None = None
    command: Name | None = None
    sequence: Name | None = None
    mode: Name | None = None
    state: Name | None = None
    requester: Name | None = None
    day: str | None = Field(default=None, pattern=r"^[0-9]{4}-[0-9]{2}-[0-9]{2}$")
    """Of UTC. Only the runs that match all of these six are listed."""


class Replay(Command, name="replay", access=Access.OBSERVER):
    """Measure a run's archived frames again."""

    run_id: RunId


class InMode(Command):
    mode: Name | None = Field(default=None, description="Default: the mode now in the beam.")


class ListSetPoints(InMode, name="set_points", access=Access.OBSERVER):
    """A mode's set points, newest first."""

    limit: int = Field(default=100, ge=1, le=5000)


class ListDriftModels(InMode, name="drift_models", access=Access.OBSERVER):
    """A mode's fitted drift models."""


class Run(InMode, name="run"):
    """Queue an alignment."""

    sequence: Name
    measure_only: bool = False
    contrast: bool = False


class Calibrate(InMode, name="calibrate"):
    """Queue a new measurement of how a sequence's corrector responds."""

    sequence: Name


class Commission(InMode, name="commission"):
    """Queue a survey of the bench that finds whatever the configuration leaves out."""


class Contrast(InMode, name="contrast"):
    """Queue a measurement of the raw contrast. It moves no corrector."""

    forget_best: bool = False


class SetMode(Command, name="set_mode"):
    """Queue a change of mode: put its masks in, and apply those of its set points that hold."""

    mode: Name


class Abort(Command, name="abort", access=Access.OPERATOR):
    """Stop one run; or with no ``run_id`` every run, any poke, tracking and the live view."""

    run_id: RunId | None = None


class Pause(Command, name="pause"):
    """Hold the current run after the step that it is in."""


class Resume(Command, name="resume"):
    """Carry on after a pause."""


class Init(Command, name="init"):
    """Connect to every device afresh, flatten the DM and leave the parked state."""


class Park(Command, name="park"):
    """Stop tracking, flatten the DM, move to the park set-up, and refuse work until ``init``."""


class Reset(Command, name="reset"):
    """Connect to every device afresh and flatten the DM. If that works, clear the fault."""


class PutBack(Command, name="put_back"):
    """Restore the set-up that an interrupted run found, and any mirror that it left displaced."""


class Expose(Command, name="expose"):
    """Take a picture with the light as it is, and publish and archive it."""

    camera: Name
    exposure_s: float = Field(gt=0)
    frames: int = Field(default=1, ge=1, le=256)


class LiveView(Command, name="live_view"):
    """Publish a camera's frames while idle, for as long as it is renewed. No camera ends it."""

    camera: Name | None = None
    exposure_s: float = Field(default=0.01, gt=0, le=10)
    poked: bool = False


class RenewLiveView(Command, name="renew_live_view"):
    """Keep the live view going for another three seconds, if there is one."""


class MoveAxis(Command, name="move_axis"):
    """Move one axis ``to`` a position or ``by`` a distance."""

    axis: Name
    to: float | None = None
    by: float | None = None

    @model_validator(mode="after")
    def _one_target(self) -> Self:
        if (self.to is None) == (self.by is None):
            raise ValueError("give either to or by")
        return self


class Select(Command, name="select"):
    """Move one wheel, shutter or source."""

    selector: Name
    position: Name


class Poke(Command, name="poke"):
    """Poke DM actuators, each ``[x, y]``. The poke clears itself after ``duration_s``."""

    actuators: list[Annotated[list[int], Field(min_length=2, max_length=2)]] = Field(
        min_length=1, max_length=256
    )
    surface_um: float
    duration_s: float = Field(default=10.0, gt=0, le=300)


class Flatten(Command, name="flatten"):
    """Clear any poke."""


class TakeControl(Command, name="take_control"):
    """Take or renew the control lease, in the name of the request's ``client``."""

    duration_s: float = Field(default=60.0, gt=0, le=600)


class ReleaseControl(Command, name="release_control"):
    """Give the control lease up."""


class ApplySetPoints(InMode, name="apply_set_points"):
    """Move the correctors, or one, to a mode's current set points."""

    corrector: Name | None = None


class RollBack(InMode, name="roll_back"):
    """Withdraw a corrector's current set point, in favour of the one before. Moves nothing."""

    corrector: Name


class FitDrift(InMode, name="fit_drift"):
    """Fit a mode's set points against temperature and zenith angle."""

    since: Time | None = None


class Track(InMode, name="track"):
    """Switch open-loop tracking of the drift models on or off."""

    on: bool


class Simulate(Command, name="simulate"):
    """Change the simulated bench, and read its truth."""

    request: dict[str, Any] = Field(default_factory=dict)


def checked_name(name: str, among: Collection[str], what: str) -> str:
    """For an argument that names something in the configuration."""
    if name not in among:
        raise BadRequest(none_named(what, name, among))
    return name
