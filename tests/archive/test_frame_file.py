import io

import numpy as np
import pytest
from astropy.io import fits

from gpialignd.alignment.acquisition.frames import Frames
from gpialignd.archive.frame_file import as_fits

CARDS = [("ONE", 1, ""), ("ONE", 1.0, "[s]"), ("ONE", True, ""), ("NAME", "it's long " * 9, "")]


@pytest.mark.parametrize("more_cards", [0, 26, 27, 60], ids="{} more cards".format)
def test_the_file_is_byte_for_byte_what_astropy_writes(more_cards):
    cards = CARDS + [(f"AXAT{number}", number / 7, "") for number in range(more_cards)]
    rng = np.random.default_rng(0)
    images = {
        "unpoked": rng.normal(size=(3, 5, 7)),
        "dark": np.asfortranarray(rng.integers(0, 4096, (24, 30))),
        "poked": np.full((2, 2), np.nan),
    }
    hdus = fits.HDUList([fits.PrimaryHDU(header=fits.Header(cards))])
    for name, image in images.items():
        hdus.append(fits.ImageHDU(image.astype("f4"), name=name))
    hdus.append(fits.ImageHDU(np.array([1.5, 1.6, 1.7]), name="WAVELENGTHS"))
    hdus.writeto(expected := io.BytesIO())
    assert as_fits(cards, Frames(images, (1.5, 1.6, 1.7))) == expected.getvalue()

    design = np.eye(6)
    with fits.open(io.BytesIO(as_fits(cards, Frames({"design": design} | images)))) as packed:
        packed.verify("exception")
        assert isinstance(packed["DESIGN"], fits.CompImageHDU)
        np.testing.assert_array_equal(packed["DESIGN"].data, design)
        np.testing.assert_array_equal(packed["DARK"].data, images["dark"])
