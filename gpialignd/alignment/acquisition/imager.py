"""The imager: the one way in which anything takes frames."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, Protocol

from numpy.typing import NDArray

from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.alignment.settings import Setup
from gpialignd.devices.interfaces import Frame
from gpialignd.devices.mirror import Surface
from gpialignd.devices.settings import MirrorSettings
from gpialignd.errors import GpialignError


class View(Enum):
    """What the selectors let a camera see."""

    LIT = "the measurement's own set-up"
    DARK = "that, with the light blocked"
    FLOOD = "that, under even light"
    UNMASKED = "that, with the mask out"


class Light(Enum):
    """What a camera looks at, which decides how its exposure is chosen."""

    BEAM = "steady light over many pixels"
    STAR = "a point, which brightens a thousandfold as it leaves its mask"


@dataclass(frozen=True)
class Viewing:
    """A camera, with the set-ups through which one measurement looks."""

    sensor: str
    setup: Setup
    flood: Setup = field(default_factory=dict)
    unmasked: Setup = field(default_factory=dict)
    exposure_s: float | None = None
    """It is found unless given. For a star it is only the longest allowed."""
    light: Light = Light.BEAM
    design: NDArray[Any] | None = None
    """The mask's drawing, which goes with every set of frames."""


@dataclass(frozen=True)
class FrameSpec:
    """One frame of a set. Those that have the same name are averaged."""

    name: str
    poke_um: Surface | None = None
    view: View = View.LIT
    count: int | None = None
    """How many exposures it averages, if not as many as the rest of its set."""


UNPOKED, DARK = FrameSpec("unpoked"), FrameSpec("dark", view=View.DARK)


@dataclass
class UnmaskedFrames:
    """The frames with the mask out, which all the measurements of one view share."""

    frames: dict[str, Frame]
    beam_shift: float = 0.0
    """How far the beam has moved since, as any measurement last saw it."""


class BadFrames(GpialignError):
    """A set that failed a check. It is kept, so that somebody can look at it."""

    def __init__(self, cause: GpialignError, frames: Frames) -> None:
        super().__init__(str(cause), code=cause.code)
        self.frames = frames


class Imager(Protocol):
    """Takes sets of frames with one camera, and answers for their set-up, exposure and darks."""

    viewing: Viewing
    count: int
    """How many exposures each frame averages."""
    unmasked: UnmaskedFrames | None

    @property
    def dm(self) -> MirrorSettings: ...

    @property
    def flat_um(self) -> Surface: ...

    @property
    def state(self) -> Hashable:
        """A value that differs once a wheel or an axis has moved, or the run has paused."""

    @property
    def can_borrow_unmasked(self) -> bool:
        """Whether another measurement has unmasked frames that would serve the next set."""

    def take(
        self, specs: Sequence[FrameSpec], count: int | None = None, stretch: float = 1
    ) -> Frames:
        """Take these frames in order, at one exposure that suits them all.

        Darks, floods and unmasked frames are used again for as long as they hold. ``stretch``
        multiplies that exposure, to see whether the counts follow it.
        """

    def exposure_s(self, view: View = View.LIT) -> float | None:
        """Return the exposure that this view last had."""

    def forget(self, *views: View) -> None:
        """Drop what is kept of these views. For the lit view, that is a star's exposure."""

    def progress(self, message: str) -> None:
        """Tell whoever is watching what is being done."""
