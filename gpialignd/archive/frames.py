"""Each step's frames as one FITS file, in a folder for each run, within a limit of size."""

import os
import re
import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from astropy.io import fits

from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.alignment.results import FrameStep
from gpialignd.archive.disk import RESERVE_BYTES
from gpialignd.archive.frame_file import WAVELENGTHS, as_fits
from gpialignd.archive.frame_header import Circumstances, header_of
from gpialignd.errors import GpialignError
from gpialignd.files import cause, described, without_waiting

_RUN_ID = re.compile(r"[0-9]{8}-[0-9]{6}-[0-9a-f]{6}")
_STEP_FILE = re.compile(r"([0-9]{4}|[1-9][0-9]{4,})\.(fits|part)")


class FrameStore:
    """Counts and deletes only step files in run folders. Any thread may call it."""

    def __init__(self, folder: Path, max_bytes: float) -> None:
        self.trouble: str | None = None
        self._folder = folder
        self._max_bytes = max_bytes
        self._lock = threading.Lock()
        self._bytes_by_run: dict[str, int] = {}
        self._surveyed = False
        self._why_not_saved: str | None = None
        self._why_not_deleted: dict[str, str] = {}
        with suppress(OSError):  # The first save tries again, and reports it.
            self._survey()

    def save(
        self, run_id: str, step: FrameStep, frames: Frames, at: Circumstances | None = None
    ) -> bool:
        """Whether they were stored. If not, ``trouble`` says why."""
        content = as_fits(header_of(run_id, step, at or Circumstances()), frames)
        with self._lock:
            self._why_not_saved = None
            try:
                self._make_room(run_id, len(content))
                _write(self._path(run_id, step.step), content)
                self._bytes_by_run[run_id] = self._bytes_by_run.get(run_id, 0) + len(content)
            except OSError as error:
                self._why_not_saved = f"frames are not being archived: {described(error)}"
            self._sum_up_trouble()
            return self._why_not_saved is None

    def file(self, run_id: str, step: int) -> bytes:
        with _explained(run_id, step):
            with open(self._path(run_id, step), "rb", opener=without_waiting) as file:
                content = file.read(os.fstat(file.fileno()).st_size)
            if not content.startswith(b"SIMPLE"):
                raise EOFError
            return content

    def load(self, run_id: str, step: int) -> Frames:
        with _explained(run_id, step):
            path = self._path(run_id, step)
            with open(path, "rb", opener=without_waiting) as file, fits.open(file) as hdus:
                arrays = {hdu.name: hdu.data.astype(hdu.data.dtype.type) for hdu in hdus[1:]}
            if not arrays:
                raise EOFError
        wavelengths_um = arrays.pop(WAVELENGTHS, None)
        return Frames(
            {name.lower(): image for name, image in arrays.items()},
            None if wavelengths_um is None else tuple(wavelengths_um.tolist()),
        )

    def delete(self, run_id: str) -> None:
        """Frames that cannot be deleted are named in ``trouble``, and tried again at each save."""
        with self._lock:
            if run_id in self._bytes_by_run:
                self._delete(run_id)
                self._sum_up_trouble()

    def _path(self, run_id: str, step: int) -> Path:
        return self._folder / run_id / f"{step:04d}.fits"

    def _survey(self) -> None:
        # Run ids begin with their time, so the oldest comes first.
        for run in sorted(self._folder.iterdir()):
            if _RUN_ID.fullmatch(run.name):
                with suppress(OSError):  # What the daemon cannot read, it did not write.
                    self._bytes_by_run[run.name] = sum(_step_files(run).values())
        self._surveyed = True

    def _make_room(self, run_id: str, needed_bytes: int) -> None:
        if not self._surveyed:
            with suppress(FileExistsError):  # The survey says better what is there instead.
                self._folder.mkdir(parents=True)
            self._survey()
        if self._bytes_by_run.get(run_id, 0) + needed_bytes > self._max_bytes:
            raise OSError("this run alone is larger than max_frames_mb")
        for stuck in list(self._why_not_deleted):
            self._delete(stuck)
        excess_bytes = sum(self._bytes_by_run.values()) + needed_bytes - self._max_bytes
        for old, old_bytes in list(self._bytes_by_run.items()):
            if excess_bytes <= 0:
                break
            if old != run_id:
                self._delete(old)
                excess_bytes -= old_bytes - self._bytes_by_run.get(old, 0)
        if excess_bytes > 0:
            raise OSError("max_frames_mb is reached")
        self._folder.mkdir(parents=True, exist_ok=True)
        # Frames give way before the database does: outcomes matter more.
        if shutil.disk_usage(self._folder).free < needed_bytes + 2 * RESERVE_BYTES:
            raise OSError("the disk is nearly full")

    def _delete(self, run_id: str) -> None:
        run = self._folder / run_id
        try:
            for file, size in _step_files(run).items():
                file.unlink(missing_ok=True)
                self._bytes_by_run[run_id] = max(0, self._bytes_by_run[run_id] - size)
        except OSError as error:
            self._why_not_deleted[run_id] = f"old frames cannot be deleted: {described(error)}"
            return
        del self._bytes_by_run[run_id]
        self._why_not_deleted.pop(run_id, None)
        with suppress(OSError):  # It stays if somebody keeps something else in it.
            run.rmdir()

    def _sum_up_trouble(self) -> None:
        troubles = (self._why_not_saved, next(iter(self._why_not_deleted.values()), None))
        self.trouble = "; ".join(filter(None, troubles)) or None


@contextmanager
def _explained(run_id: str, step: int) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # astropy raises nearly every type on a damaged file.
        why = "are damaged"
        if isinstance(error, FileNotFoundError | NotADirectoryError):
            why = "are not kept"
        elif isinstance(error, OSError) and error.errno:
            why = f"cannot be read: {cause(error)}"
        message = f"the frames of step {step} of run {run_id} {why}"
        raise GpialignError(message, code="no_frames") from error


def _step_files(run: Path) -> dict[Path, int]:
    """With their sizes. The daemon makes no links, so what one leads to is somebody else's."""
    if run.is_symlink() or not run.is_dir():
        return {}
    with os.scandir(run) as entries:
        return {
            Path(entry): entry.stat().st_size
            for entry in entries
            if _STEP_FILE.fullmatch(entry.name) and entry.is_file(follow_symlinks=False)
        }


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(exist_ok=True)
    partial = path.with_suffix(".part")
    file = partial.open("xb")  # Whatever is there already is neither followed nor removed.
    try:
        with file:
            file.write(content)
        partial.rename(path)
    except OSError:
        with suppress(OSError):
            partial.unlink()
            path.parent.rmdir()
        raise
