"""A camera that takes each new, completely written FITS file of a folder."""

import os
import time
from contextlib import suppress
from fnmatch import fnmatch
from pathlib import Path
from typing import NamedTuple

from pydantic import Field, NonNegativeFloat, PositiveFloat

from gpialign_hardware.fits_folder.start_time import header_start_s
from gpialign_hardware.frame_checks import why_not_mono
from gpialign_hardware.waiting import PollingDriver
from gpialignd.devices.interfaces import Backend, Camera, ConfigPath, Frame, Settings
from gpialignd.errors import BadInput, DeviceFault

_POLL_S = 0.05
_WATCHED_SUBFOLDERS = 3
"""Those changed last. A pipeline starts one for each night, and keeps years of them."""


class FolderOptions(Settings):
    folder: ConfigPath
    patterns: tuple[str, ...] = Field(("*.fits", "*.fit", "*.fits.gz", "*.fits.fz"), min_length=1)
    subfolders: str = "[0-9][0-9][0-9][0-9]*"
    """Those to look in as well. By default, any whose name starts as a date does."""
    require: dict[str, str] = Field(default_factory=dict)
    """Header values that tell this camera's files from others."""
    start_keywords: tuple[str, ...] | None = Field(None, max_length=2)
    clock_error_s: NonNegativeFloat = 0.1
    max_delay_s: PositiveFloat | None = None
    """The longest time from the start of an exposure to the last write of its file."""
    quiet_s: NonNegativeFloat = 0.2
    patience_s: PositiveFloat = 8.0
    wavelengths_um: tuple[PositiveFloat, ...] | None = None


class _Version(NamedTuple):
    """A file as it was at one look. Any write, or replacement, makes another."""

    modified_ns: int
    name: str
    size: int
    inode: int


class FolderCamera(PollingDriver, Camera):
    """Something else starts the exposures. This waits for one that began after it was asked."""

    Options = FolderOptions

    def connect(self) -> None:
        self._look()

    def expose(self, exposure_s: float) -> Frame:
        self._begin()
        asked_s = looked_s = time.monotonic()
        passed_over = self._look(subfolders=None)
        seen_between_s: dict[_Version, tuple[float, float]] = {}
        trouble = f"no new file matches {', '.join(self.options.patterns)}"
        while looked_s < asked_s + exposure_s + self.options.patience_s:
            self.waiting_for = f"a fresh file ({trouble})"
            self._pause(_POLL_S)
            last_looked_s, looked_s = looked_s, time.monotonic()
            for version in sorted(self._look() - passed_over):
                absent_s, present_s = seen_between_s.setdefault(version, (last_looked_s, looked_s))
                if looked_s - present_s < self.options.quiet_s:
                    continue
                self._pause(0)
                passed_over.add(version)
                try:
                    return self._frame(version, absent_s, asked_s)
                except BadInput as error:
                    trouble = str(error)
        raise DeviceFault(f"no fresh frame came to {self.options.folder}: {trouble}")

    def _look(self, subfolders: int | None = _WATCHED_SUBFOLDERS) -> set[_Version]:
        folder = self.options.folder
        try:
            versions, below = self._list(Path())
        except OSError as error:
            raise DeviceFault(f"cannot read {folder}: {error.strerror}") from error
        wanted = (each for each in below if fnmatch(each.name, self.options.subfolders))
        for each in sorted(wanted, reverse=True)[:subfolders]:
            with suppress(OSError):  # Such as lost+found.
                versions |= self._list(Path(each.name))[0]
        return versions

    def _list(self, subfolder: Path) -> tuple[set[_Version], set[_Version]]:
        """The files that are wanted, and the folders."""
        files: set[_Version] = set()
        folders: set[_Version] = set()
        with os.scandir(self.options.folder / subfolder) as entries:
            for entry in entries:
                if not entry.name.startswith(".") and (entry.is_dir() or self._is_wanted(entry)):
                    with suppress(FileNotFoundError):  # Renamed or removed as we looked.
                        status, name = entry.stat(), str(subfolder / entry.name)
                        version = _Version(status.st_mtime_ns, name, status.st_size, status.st_ino)
                        (folders if entry.is_dir() else files).add(version)
        return files, folders

    def _is_wanted(self, entry: os.DirEntry[str]) -> bool:
        name = entry.name.lower()
        matches = any(fnmatch(name, pattern.lower()) for pattern in self.options.patterns)
        return matches and entry.is_file()

    def _frame(self, version: _Version, absent_s: float, asked_s: float) -> Frame:
        """Raises BadInput with the reason to pass the file over."""
        from gpialignd.fits.reading import read_fits  # astropy is slow to load

        options, name = self.options, version.name
        image = read_fits(options.folder / name)
        if version not in self._look():
            raise BadInput(f"{name} changed while it was read")
        if why := why_not_mono(image.header):
            raise BadInput(f"{name} has {why}")
        for keyword, wanted in options.require.items():
            if (found := str(image.header.get(keyword.upper(), "")).strip()) != wanted:
                raise BadInput(f"{name} has {keyword} = '{found}', not '{wanted}'")
        try:
            stamped_s = header_start_s(image.header, options.start_keywords, options.clock_error_s)
        except ValueError as error:
            raise BadInput(f"{name}: {error}") from error
        started_s = self._earliest_start_s(version, stamped_s, absent_s)
        if started_s < asked_s:
            early_s = asked_s - started_s
            raise BadInput(f"{name} may have begun {early_s:.3g} s before it was asked for")
        wavelengths_um = options.wavelengths_um or image.wavelengths_um
        slices = len(image.data) if image.data.ndim == 3 else 1
        if wavelengths_um and len(wavelengths_um) != slices:
            raise BadInput(f"{name} has {slices} slices, for {len(wavelengths_um)} wavelengths")
        return Frame(image.data, started_s, wavelengths_um if image.data.ndim == 3 else None)

    def _earliest_start_s(
        self, version: _Version, stamped_s: float | None, absent_s: float
    ) -> float:
        """On the monotonic clock. Where there are two witnesses, the earlier wins."""
        to_monotonic_s = time.monotonic() - time.time()
        starts_s = [] if stamped_s is None else [stamped_s + to_monotonic_s]
        if self.options.max_delay_s is not None:
            # A file renamed in keeps its age; a file server's clock may run ahead of ours.
            written_s = min(version.modified_ns / 1e9 + to_monotonic_s, absent_s)
            starts_s.append(written_s - self.options.max_delay_s)
        if not starts_s:
            raise BadInput(f"{version.name} has no start time: set start_keywords or max_delay_s")
        return min(starts_s)


class FitsFolderBackend(Backend):
    drivers = (FolderCamera,)
