"""The simulator's section of the configuration."""

from collections.abc import Collection
from pathlib import Path
from typing import Self

from pydantic import Field, field_validator, model_validator

from gpialign_hardware.sim.benches import BENCHES
from gpialign_hardware.sim.flaws import CONTRADICTIONS, FLAWS
from gpialign_hardware.sim.optics.focal_masks import FOCAL_MASKS
from gpialign_hardware.sim.optics.zernikes import Zernikes
from gpialignd.devices.interfaces import Settings
from gpialignd.settings import none_named

MAX_MISALIGNMENT_PERCENT = 10.0


class SimOptions(Settings):
    """How the bench is built. The seed decides the size of every flaw, and all noise."""

    seed: int = Field(default=0, ge=0)
    time_scale: float = Field(default=1.0, ge=0, le=1000)
    misalignment_percent: float = Field(default=2.0, ge=0, le=MAX_MISALIGNMENT_PERCENT)
    harsh: bool = False
    frame_buffer_depth: int = Field(default=1, ge=0, le=32)
    ifs_slices: int = Field(default=5, ge=1, le=37)
    memory_file: Path | None = None
    bench: str = "gpi"
    flaws: tuple[str, ...] | None = None
    """Unless given, the bench's usual ones."""
    stop: str | None = None
    """The mask in the lab bench's rotating holder."""
    focal_mask: str | None = None
    obscured: bool = False
    waves_before_mask: Zernikes = Field(default_factory=dict)
    waves_after_mask: Zernikes = Field(default_factory=dict)
    """These four are the lab bench's as well."""

    @field_validator("bench")
    @classmethod
    def _is_a_bench(cls, bench: str) -> str:
        _check_known("bench", bench, BENCHES)
        return bench

    @field_validator("flaws")
    @classmethod
    def _can_go_together(cls, flaws: tuple[str, ...] | None) -> tuple[str, ...] | None:
        for flaw in flaws or ():
            _check_known("flaw", flaw, FLAWS)
        for pair in CONTRADICTIONS:
            if set(pair) <= set(flaws or ()):
                raise ValueError(f"a bench cannot have both {' and '.join(pair)}")
        return flaws

    @model_validator(mode="after")
    def _suit_the_bench(self) -> Self:
        description = BENCHES[self.bench]
        for flaw, reason in description.impossible_flaws.items():
            if flaw in (self.flaws or ()):
                raise ValueError(f"the {self.bench} bench cannot have the flaw {flaw}: {reason}")
        if self.stop is not None:
            if not description.stops:
                raise ValueError(f"the {self.bench} bench has no holder for a stop of one's choice")
            _check_known("stop", self.stop, description.stops)
        if (self.focal_mask is not None or self.obscured) and self.bench != "lab":
            raise ValueError("only the lab bench has a choice of focal_mask, and can be obscured")
        if (self.waves_before_mask or self.waves_after_mask) and self.bench != "lab":
            raise ValueError("only the lab bench can be given aberrations of a chosen size")
        if self.focal_mask is not None:
            _check_known("focal mask", self.focal_mask, FOCAL_MASKS)
        return self


def _check_known(what: str, name: str, known: Collection[str]) -> None:
    if name not in known:
        raise ValueError(none_named(what, name, known))
