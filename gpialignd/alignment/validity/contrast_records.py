"""A measured contrast, and what is remembered of each mode's."""

from typing import Literal

from pydantic import Field

from gpialignd.records import Failure, Record

When = Literal["before", "after", "now"]

MEAN_FROM_LOD, MEAN_TO_LOD = 4, 12


class Contrast(Record):
    """One that could not be measured has only its error."""

    when: When
    sequence: str | None = None
    scaled_by: str | None = None
    unlike_mode: dict[str, str] = Field(default_factory=dict)
    """Where the sequence's set-up has other masks than the mode."""
    separations_lod: tuple[float, ...] = ()
    contrasts: tuple[float, ...] = ()
    sigmas: tuple[float, ...] = ()
    mean: float | None = None
    mean_sigma: float | None = None
    """Both are over the rings from 4 to 12 λ/D, as far as the frame has them."""
    error: Failure | None = None


class MeanContrast(Record):
    mean: float
    sigma: float
    run_id: str


class ModeContrasts(Record):
    sequence: str
    configuration: str
    """The one that the best was measured with."""
    best: MeanContrast
    last_aligned: MeanContrast | None
    """The last that was measured, if everything read aligned at the time."""
