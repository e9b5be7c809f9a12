"""Each step's frames as one FITS file, in a folder for each run, within a limit of size."""

import io
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from gpialignd.alignment.recipe import Frames
from gpialignd.archive.database import RESERVE_BYTES
from gpialignd.errors import GpialignError

FRAMES_VERSION = 1
_WAVELENGTHS = "WAVELENGTHS"


class FrameStore:
    def __init__(self, folder: Path, max_bytes: float) -> None:
        self.trouble: str | None = None
        self._folder = folder
        self._max_bytes = max_bytes
        # Run ids begin with their time, so the oldest comes first.
        self._bytes_by_run = {
            run.name: sum(file.stat().st_size for file in run.iterdir())
            for run in sorted(folder.glob("*/"))
        }

    def save(self, run_id: str, step: dict[str, Any], frames: Frames) -> bool:
        """Whether they were stored. If not, ``trouble`` says why."""
        path = self._path(run_id, step["step"])
        partial = path.with_suffix(".part")
        try:
            content = _as_fits(run_id, step, frames)
            self._make_room(run_id, len(content))
            path.parent.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(content)
            partial.rename(path)
        except OSError as error:
            self.trouble = f"frames are not being archived: {error.strerror or error}"
            with suppress(OSError):
                partial.unlink()
            return False
        self._bytes_by_run[run_id] = self._bytes_by_run.get(run_id, 0) + len(content)
        self.trouble = None
        return True

    def load(self, run_id: str, step: int) -> Frames:
        try:
            with self._path(run_id, step).open("rb") as file, fits.open(file) as hdus:
                arrays = {hdu.name: hdu.data.astype(hdu.data.dtype.type) for hdu in hdus[1:]}
        except (OSError, ValueError, TypeError) as error:
            why = "are not kept" if isinstance(error, FileNotFoundError) else "are damaged"
            message = f"the frames of step {step} of run {run_id} {why}"
            raise GpialignError(message, code="no_frames") from error
        wavelengths_um = arrays.pop(_WAVELENGTHS, None)
        return Frames(
            {name.lower(): image for name, image in arrays.items()},
            None if wavelengths_um is None else tuple(wavelengths_um.tolist()),
        )

    def delete(self, run_id: str) -> None:
        self._bytes_by_run.pop(run_id, None)
        shutil.rmtree(self._folder / run_id, ignore_errors=True)

    def _path(self, run_id: str, step: int) -> Path:
        return self._folder / run_id / f"{step:04d}.fits"

    def _make_room(self, run_id: str, needed_bytes: int) -> None:
        if self._bytes_by_run.get(run_id, 0) + needed_bytes > self._max_bytes:
            raise OSError("this run alone is larger than max_frames_mb")
        # Frames give way before the database does: outcomes matter more.
        if shutil.disk_usage(self._folder.parent).free < needed_bytes + 2 * RESERVE_BYTES:
            raise OSError("the disk is nearly full")
        while sum(self._bytes_by_run.values()) + needed_bytes > self._max_bytes:
            self.delete(next(each for each in self._bytes_by_run if each != run_id))


def _as_fits(run_id: str, step: dict[str, Any], frames: Frames) -> bytes:
    header = fits.Header(
        [
            ("ORIGIN", "gpialignd"),
            ("GPIAVERS", FRAMES_VERSION, "version of this file's layout"),
            ("RUNID", run_id),
            ("STEP", step["step"]),
            ("DATE", step["time"].rstrip("Z")),
            ("SENSOR", step["sensor"].encode("unicode_escape").decode()),
            ("NCOMBINE", step["frames_averaged"], "exposures in each mean"),
        ]
    )
    hdus = fits.HDUList([fits.PrimaryHDU(header=header)])
    for name, image in frames.images.items():
        hdus.append(fits.ImageHDU(image.astype(">f4"), name=name.upper()))
    if frames.wavelengths_um:
        hdus.append(fits.ImageHDU(np.array(frames.wavelengths_um), name=_WAVELENGTHS))
    buffer = io.BytesIO()
    hdus.writeto(buffer)
    return buffer.getvalue()
