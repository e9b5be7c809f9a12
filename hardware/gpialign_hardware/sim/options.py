"""The simulator's section of the configuration."""

from pathlib import Path

from pydantic import Field

from gpialignd.devices.interfaces import Settings

MAX_MISALIGNMENT_PERCENT = 10.0


class SimOptions(Settings):
    """How the bench is built. The seed decides every flaw and all noise."""

    seed: int = Field(default=0, ge=0)
    time_scale: float = Field(default=1.0, ge=0, le=1000)
    misalignment_percent: float = Field(default=2.0, ge=0, le=MAX_MISALIGNMENT_PERCENT)
    harsh: bool = False
    frame_buffer_depth: int = Field(default=1, ge=0, le=32)
    ifs_slices: int = Field(default=5, ge=1, le=37)
    memory_file: Path | None = None
