"""An INDI camera, which takes one exposure on demand and sends it as a FITS BLOB."""

import base64
import time
import zlib

from gpialign_hardware.frame_checks import check_exposure_time, why_no_image
from gpialign_hardware.indi.device import Address, IndiDevice, IndiOptions, split
from gpialignd.devices.interfaces import Camera, Frame
from gpialignd.errors import DeviceFault

_EARLIEST_FRACTION = 0.9
"""An image that comes sooner than this much of the exposure belongs to an earlier one."""
_HARMFUL_SWITCHES = {
    ("UPLOAD_MODE", "UPLOAD_LOCAL"): "it sends no image to a client",
    ("CCD_FRAME_TYPE", "FRAME_DARK"): "its frames show no light",
    ("CCD_FRAME_TYPE", "FRAME_BIAS"): "its frames show no light",
}


class CameraOptions(IndiOptions):
    exposure: Address = "CCD_EXPOSURE.CCD_EXPOSURE_VALUE"
    image: Address = "CCD1.CCD1"
    abort: Address | None = "CCD_ABORT_EXPOSURE.ABORT"


class IndiCamera(IndiDevice, Camera):
    Options = CameraOptions

    def _needs(self) -> dict[str, str]:
        options = self.options
        return self._kinds(Number=options.exposure, BLOB=options.image, Switch=options.abort)

    def expose(self, exposure_s: float) -> Frame:
        from gpialignd.fits.reading import read_fits  # astropy is slow to load

        self._begin()
        name, _ = split(self.options.exposure)
        self._refreshed(name)
        self._check_range(self.options.exposure, exposure_s)
        self.waiting_for = "another client's exposure to end"
        self._await(lambda: not self._is_busy(name))
        self._check_switches()
        # Only for now: the server drops a client that lets other people's images pile up.
        self._session.want_images(True)
        try:
            started_s = time.monotonic()
            with self._stopping_by(self.options.abort, name):
                content = self._take(exposure_s, started_s)
        finally:
            self._session.want_images(False)
        image = read_fits(content)
        if why := why_no_image(image.header):
            raise DeviceFault(f"its frame has {why}: check CCD_FRAME_TYPE and the capture format")
        if isinstance(taken_s := image.header.get("EXPTIME"), int | float):
            check_exposure_time(exposure_s, taken_s, "EXPTIME")
        return Frame(image.data, started_s, image.wavelengths_um)

    def _check_switches(self) -> None:
        for (name, element), harm in _HARMFUL_SWITCHES.items():
            switch = self._session.properties.get(name)
            if switch and element in switch.members and switch.text(element) == "On":
                raise DeviceFault(f"its {name} is {element}, so {harm}")

    def _take(self, exposure_s: float, started_s: float) -> bytes:
        name, element = split(self.options.exposure)
        image_name, image_element = split(self.options.image)
        blob = self._property(image_name).member(image_element)
        blob.text, busy_before = None, self._property(name).busy_reports

        def drop_early_image() -> None:
            if time.monotonic() < started_s + exposure_s * _EARLIEST_FRACTION:
                blob.text = None

        def has_image() -> bool:
            drop_early_image()
            return bool((blob.text or "").strip())

        def has_ended() -> bool:
            drop_early_image()
            return self._unless_in_alert(name).state != "Busy"

        self._command(name, {element: repr(float(exposure_s))})
        self.waiting_for = f"{name} to end, and {image_name} to bring its image"
        while not (has_ended() and has_image()):
            self._await(has_ended)
            # Some cameras report Ok before they begin, or before they send.
            left_s = max(started_s + exposure_s - time.monotonic(), 0)
            if self._property(name).busy_reports > busy_before:
                left_s = 0
            patience_s = left_s + self.options.patience_s
            has_news = self._await(lambda: has_image() or self._is_busy(name), patience_s)
            if not (has_news or self._session.is_receiving):
                self._check_switches()
                raise DeviceFault(f"{name} ended with no image: did another client abort it?")
        content, form = base64.b64decode(blob.text or ""), blob.get("format", "")
        if "fit" not in form.lower():
            raise DeviceFault(f"it sent a '{form}' image: set its transfer format to FITS")
        return zlib.decompress(content) if form.endswith(".z") else content
