"""An INDI camera, which takes one exposure on demand and sends it as a FITS BLOB."""

import base64
import time
import zlib

from gpialign_hardware.indi.device import Address, IndiDevice, IndiOptions, split
from gpialignd.devices.interfaces import Camera, Frame
from gpialignd.errors import DeviceFault

_EARLIEST_FRACTION = 0.9
"""An image that comes sooner than this much of the exposure belongs to an earlier one."""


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
        self._await(lambda: self._property(name).state != "Busy")  # Somebody else's exposure.
        # Only for now: the server drops a client that lets other people's images pile up.
        self._session.want_images(True)
        try:
            started_s = time.monotonic()
            with self._stopping_by(self.options.abort, name):
                content = self._take(exposure_s, started_s)
        finally:
            self._session.want_images(False)
        image = read_fits(content)
        return Frame(image.data, started_s, image.wavelengths_um)

    def _take(self, exposure_s: float, started_s: float) -> bytes:
        name, element = split(self.options.exposure)
        image_name, image_element = split(self.options.image)
        blob = self._property(image_name).member(image_element)
        blob.text = None

        def delivered() -> bool:
            if time.monotonic() < started_s + exposure_s * _EARLIEST_FRACTION:
                blob.text = None
            return self._sound(name).state != "Busy" and bool((blob.text or "").strip())

        self._command(name, {element: repr(float(exposure_s))})
        self._await(delivered)
        content, form = base64.b64decode(blob.text or ""), blob.get("format", "")
        if "fit" not in form.lower():
            raise DeviceFault(f"it sent a '{form}' image: set its transfer format to FITS")
        return zlib.decompress(content) if form.endswith(".z") else content
