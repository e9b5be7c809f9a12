import bz2
import gzip
import io

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from gpialignd.errors import BadInput
from gpialignd.fits.reading import read_fits

FRAME = np.arange(30 * 40).reshape(30, 40) * 50


def written(*hdus):
    file = io.BytesIO()
    fits.HDUList(list(hdus)).writeto(file)
    return file.getvalue()


def with_card(content, card):
    """Put a card, valid or not, at the end of the first header."""
    end = content.index(b"END".ljust(80))
    return content[:end] + card.ljust(80) + b"END".ljust(80) + content[end + 160 :]


PLAIN = written(fits.PrimaryHDU(FRAME.astype(np.uint16)))
TILED = written(fits.PrimaryHDU(), fits.CompImageHDU(FRAME.astype(np.uint16)))
SCIENCE = written(
    fits.PrimaryHDU(),
    fits.ImageHDU(np.zeros((30, 40), np.uint8), name="DQ"),
    fits.ImageHDU(FRAME.astype(np.float32), name="SCI"),
    fits.ImageHDU(np.ones((30, 48), np.int16), name="ERR"),
)


@pytest.mark.parametrize("dtype", ["u2", "u4", "i4", "i8", "f4", "f8"])
@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_every_pixel_type_gives_its_physical_values(dtype, kind):
    options = {"compression_type": "GZIP_1", "quantize_level": 0} if kind != fits.ImageHDU else {}
    content = written(fits.PrimaryHDU(), kind(FRAME.astype(dtype), **options))
    np.testing.assert_array_equal(read_fits(content).data, FRAME)


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress])
@pytest.mark.parametrize("content", [PLAIN, TILED, SCIENCE], ids=["plain", "tiled", "science"])
def test_a_path_and_its_bytes_read_alike_whatever_the_name(tmp_path, content, pack):
    path = tmp_path / "frame.dat"
    path.write_bytes(pack(content))
    for source in (path, str(path), pack(content)):
        np.testing.assert_array_equal(read_fits(source).data, FRAME)


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize(("scale", "zero"), [(0.001, 1e6), (1, 32768)])
def test_scaled_integers_keep_their_precision_and_blank_is_nan(kind, scale, zero):
    hdu = kind(np.array([[1, 2], [-32768, 4]], np.int16))
    hdu.header.update(BSCALE=scale, BZERO=zero, BLANK=-32768)
    data = read_fits(written(fits.PrimaryHDU(), hdu)).data
    np.testing.assert_allclose(data, np.array([[1, 2], [np.nan, 4]]) * scale + zero, rtol=1e-13)


def test_the_image_header_overrides_the_primary():
    primary, image = fits.PrimaryHDU(), fits.ImageHDU(FRAME)
    primary.header.update(APODIZER="APOD_H", ITIME=1)
    image.header["ITIME"] = 2
    header = read_fits(written(primary, image)).header
    assert (header["APODIZER"], header["ITIME"]) == ("APOD_H", 2)


@pytest.mark.parametrize(
    "card",
    [
        b"OBJECT  = no quotes",
        b"temp    = 1.2.3",
        b"NOTE    = 'caf\xe9'",
        b"GAIN    = NaN",
        b"A=\t1",
    ],
)
def test_a_sloppy_card_does_no_harm(card):
    np.testing.assert_array_equal(read_fits(with_card(PLAIN, card)).data, FRAME)


@pytest.mark.parametrize(
    "content",
    [PLAIN[: 2880 + FRAME.size * 2], PLAIN + bytes(2880), PLAIN + b"stray bytes"],
    ids=["unpadded", "overpadded", "trailing"],
)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_wrong_padding_is_not_truncation(tmp_path, content, pack):
    (tmp_path / "f").write_bytes(pack(content))
    for source in (tmp_path / "f", pack(content)):
        np.testing.assert_array_equal(read_fits(source).data, FRAME)


def test_axes_of_length_one_are_dropped():
    assert read_fits(written(fits.PrimaryHDU(FRAME[None, None]))).data.shape == FRAME.shape


def test_a_stack_is_averaged_over_its_finite_values():
    stack = np.array([[[1, np.nan], [np.nan, 4]], [[3, 5], [np.nan, np.inf]]])
    mean = read_fits(written(fits.PrimaryHDU(stack))).mean_frame()
    np.testing.assert_array_equal(mean, [[2, 5], [np.nan, 4]])


@given(st.integers(6, len(SCIENCE) - 1).filter(lambda length: length % 2880))
def test_a_cut_file_is_called_truncated_unless_only_padding_is_lost(length):
    padding = [range(5760 + 1200, 8640), range(11520 + 4800, 17280)]
    if any(length in span for span in padding):
        assert read_fits(SCIENCE[:length]).data.shape == FRAME.shape
    else:
        with pytest.raises(BadInput, match="truncated"):
            read_fits(SCIENCE[:length])


@given(st.integers(3, len(gzip.compress(SCIENCE)) - 1))
def test_a_cut_gzip_stream_is_called_truncated(length):
    with pytest.raises(BadInput, match="truncated"):
        read_fits(gzip.compress(SCIENCE)[:length])


def test_cut_tiles_are_called_truncated():
    with pytest.raises(BadInput, match="truncated"):
        read_fits(TILED[:6100])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"\x89PNG\r\n" * 999, "not a FITS file"),
        (gzip.compress(b"some text"), "not a FITS file"),
        (gzip.compress(PLAIN)[:-8] + bytes(8), "damaged"),
        (written(fits.PrimaryHDU()), "no image"),
        (written(fits.PrimaryHDU(np.ones(9))), "no image"),
        (written(fits.PrimaryHDU(), fits.BinTableHDU(np.zeros(3, "f4,f4"))), "no image"),
        (written(fits.PrimaryHDU(np.ones((2, 3, 4, 5)))), "5x4x3x2"),
        (PLAIN.replace(b"       40", b" 40000000", 1), "too large: 40000000x30"),
        (TILED.replace(b"       40", b" 40000000", 1), "too large: 40000000x30"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unusable_file_is_refused_with_its_cause(content, cause):
    with pytest.raises(BadInput, match=cause):
        read_fits(content)


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(BadInput, match=r"gone\.fits: No such file"):
        read_fits(tmp_path / "gone.fits")
    with pytest.raises(BadInput, match="not a regular file"):
        read_fits(tmp_path)


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        ({"CRVAL3": 1.5, "CD3_3": 0.1, "CRPIX3": 1, "CUNIT3": "microns"}, (1.5, 1.6, 1.7)),
        ({"CRVAL3": 1600, "CDELT3": 100, "CRPIX3": 2, "CUNIT3": "nm"}, (1.5, 1.6, 1.7)),
        ({"CRVAL3": 1.5e-6, "CDELT3": 1e-7}, (1.5, 1.6, 1.7)),
        ({"CRVAL3": 1.5, "CDELT3": 0.1, "CRPIX3": 0, "IFSFILT": "H"}, (1.5, 1.6, 1.7)),
        ({"CRVAL3": 1.5, "CDELT3": 0.1, "CTYPE3": "STOKES"}, None),
        ({"CRVAL3": "unknown", "CDELT3": 0.1}, None),
        ({"CRVAL3": 1.5, "CDELT3": -1}, None),
        ({"CRVAL3": 1.5}, None),
    ],
)
def test_wavelengths_come_from_a_sensible_axis_only(cards, expected):
    hdu = fits.PrimaryHDU(np.ones((3, 4, 4)))
    hdu.header.update({"CTYPE3": "WAVE"} | cards)
    assert read_fits(written(hdu)).wavelengths_um == pytest.approx(expected)


@pytest.mark.parametrize("end", [b"END", b"   "], ids=["after the image", "in its header"])
def test_the_search_for_a_headers_end_stops(tmp_path, end):
    path = tmp_path / "endless.fits"
    fits.writeto(path, np.ones((4, 4)))
    path.write_bytes(path.read_bytes().replace(b"END     ", end.ljust(8)))
    with path.open("r+b") as file:
        file.truncate(40_000_000)
    with pytest.raises(BadInput, match="a header has no end"):
        read_fits(path)
