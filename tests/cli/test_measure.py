import json
import math
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from matplotlib.image import imread

from gpialignd.cli.main import main
from tests.vision.pupil_optics import Optics, design
from tests.vision.sensor_scenes import cross_frames

STAR = (100.3, 98.6)
WAVELENGTHS_UM = 1.55 + 0.05 * np.arange(5)
GPI = {"IFSFILT": "IFSFILT_H_G1213", "APODIZER": "APOD_H_G6205", "OCCULTER": "FPM_H_G6225"}


def spots_at(radius_px, turn_deg=66.0):
    return complex(*STAR) + radius_px * 1j ** (np.arange(4) + turn_deg / 90)


def star_image(radius_px, peak=100.0, turn_deg=66.0, seed=0):
    pixels = np.arange(201) + 1j * np.arange(201)[:, None]
    distances = abs(pixels[..., None] - spots_at(radius_px, turn_deg))
    noise = np.random.default_rng(seed).normal(size=pixels.shape)
    return peak * np.exp(-(distances**2) / 4) @ [1, 1.05, 1.1, 1.15] + noise


def write_cube(name, *, blank_slice=None):
    """With the keywords that the GPI pipeline has written before it looks for spots."""
    cube = [
        star_image(37.8 * wavelength_um, 100 * (index != blank_slice), seed=index)
        for index, wavelength_um in enumerate(WAVELENGTHS_UM)
    ]
    primary, science = fits.PrimaryHDU(), fits.ImageHDU(np.float32(cube), name="SCI")
    primary.header.update(GPI, OBJECT="lamp")
    science.header.update(CTYPE3="WAVE", CUNIT3="microns", CRPIX3=1, CRVAL3=1.55, CD3_3=0.05)
    science.header.update(CTYPE1="RA---TAN", CTYPE2="DEC--TAN", CD1_1=-4e-6, CD2_2=4e-6)
    science.header.update(AVPARANG=0.0, COADDS0=1, ITIME0=1e6, SATS36_0="  1.000   1.000")
    quality = fits.ImageHDU(np.ones((2, 2), np.uint16), name="DQ")
    fits.HDUList([primary, science, quality]).writeto(name, checksum=True)


@pytest.fixture
def measure(tmp_path, monkeypatch, capsys):
    """Run the command in an empty folder: its exit status and its JSON."""
    monkeypatch.chdir(tmp_path)

    def run(words):
        status = main(["measure", *words.split(), "--json"])
        return status, json.loads(capsys.readouterr().out)

    return run


@pytest.fixture
def cross_center(measure):
    frames, center = cross_frames(0)
    for name, frame in zip(("poked", "flat", "dark"), frames, strict=True):
        fits.writeto(f"{name}.fits", frame)
    return center


def test_a_stack_is_measured_and_drawn(measure, cross_center):
    poked = fits.getdata("poked.fits").astype(float)
    ripple = np.random.default_rng(0).normal(0, 5000, poked.shape)
    fits.writeto("st$a^$ck.fits", np.array([poked + ripple, poked - ripple]))
    status, answer = measure("cross st$a^$ck.fits --flat flat.fits --dark dark.fits --plot fit.png")
    assert status == 0
    assert math.dist(answer["center"], cross_center) < 0.05
    red, _, blue, _ = np.moveaxis(imread("fit.png"), -1, 0)
    assert (blue - red > 0.4).any(), "the legs"
    assert (red - blue > 0.6).any(), "the centre"


def test_people_get_text(cross_center, capsys):
    assert main(["measure", "cross", "poked.fits", "--flat", "flat.fits"]) == 0
    text = capsys.readouterr().out
    assert text.startswith("center")
    assert text.count("length_px") == 4


def test_nothing_found_is_status_1_and_writes_nothing(measure, cross_center):
    status, answer = measure("lyot dark.fits --plot fit.png")
    assert (status, answer["error"]["code"]) == (1, "not_found")
    assert not Path("fit.png").exists()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("cross poked.fits", "needs --flat"),
        ("apodizer flat.fits --flat flat.fits", "--flat is for pokes and cross"),
        ("lyot flat.fits --radius 60", "--radius is for satspots"),
        ("pupil flat.fits --write out.fits", "--write is for satspots"),
        ("satspots flat.fits --radius nan", "positive number"),
        ("satspots flat.fits --radius 0", "positive number"),
        ("apodizer absent.fits", "absent.fits: No such file"),
        ("apodizer flat.fits --dark small.fits", "the dark is 8x6 pixels"),
        ("satspots flat.fits --dark small.fits", "the dark is 8x6 pixels"),
        ("cross poked.fits --flat small.fits", "the flat is 8x6 pixels"),
        ("apodizer flat.fits --plot fit.txt", "must end in"),
        ("apodizer flat.fits --plot absent/fit.png", "no folder absent"),
        ("satspots flat.fits --write .", "not a regular file"),
        ("satspots flat.fits --write ./flat.fits", "would overwrite"),
        ("satspots flat.fits --dark dark.fits --write link.fits", "would overwrite"),
    ],
)
def test_bad_input_is_status_2_and_names_the_cause(measure, cross_center, words, cause):
    fits.writeto("small.fits", np.zeros((6, 8)))
    Path("link.fits").symlink_to("dark.fits")
    status, answer = measure(words)
    assert (status, answer["error"]["code"]) == (2, "bad_input")
    assert cause in answer["error"]["message"]


def test_a_failed_write_is_reported_and_leaves_no_part(measure, monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    fits.writeto("star.fits", star_image(60))
    monkeypatch.setattr(Path, "replace", full_disk)
    status, answer = measure("satspots star.fits --write out.fits")
    assert (status, "No space left" in answer["error"]["message"]) == (2, True)
    assert [path.name for path in Path().iterdir()] == ["star.fits"]


def test_a_header_hint_picks_the_satellites_over_a_brighter_square(measure):
    image = star_image(62) + star_image(35, peak=400, turn_deg=20, seed=1)
    fits.writeto("gpi.fits", image, fits.Header(GPI))
    assert measure("satspots gpi.fits")[1]["radius_px"] == pytest.approx(62, abs=0.1)
    assert measure("satspots gpi.fits --radius 35")[1]["radius_px"] == pytest.approx(35, abs=0.1)


def test_a_wrong_header_is_forgiven_but_not_a_wrong_radius(measure):
    fits.writeto("binned.fits", star_image(40), fits.Header(GPI))
    assert math.dist(measure("satspots binned.fits")[1]["center"], STAR) < 0.05
    assert measure("satspots binned.fits --radius 62")[0] == 1


def test_the_copy_gains_the_pipelines_keywords_and_nothing_else_changes(measure):
    write_cube("cube.fits", blank_slice=1)
    before = Path("cube.fits").read_bytes()
    os.link("cube.fits", "out.fits")
    _, answer = measure("satspots cube.fits --write out.fits")
    assert Path("cube.fits").read_bytes() == before
    with fits.open("out.fits", checksum=True) as copy, fits.open("cube.fits") as original:
        for new, old in zip(copy[1:], original[1:], strict=True):
            np.testing.assert_array_equal(new.data, old.data, strict=True)
        header = copy["SCI"].header
    assert [header["PSFCENTX"], header["PSFCENTY"]] == pytest.approx(answer["center"])
    assert (int(header["SATSMASK"], 16), header["SATSWARN"]) == (0b10111, "0")
    assert (header["SATSORDR"], header["SPOTWAVE"]) == (1, pytest.approx(1.65))
    assert "SATS36_0" not in header
    for index, wavelength_um in enumerate(WAVELENGTHS_UM):
        for number, spot in enumerate(np.sort(spots_at(37.8 * wavelength_um))):
            text = header[f"SATS{index}_{number}"]
            assert abs(complex(float(text[:7]), float(text[8:])) - spot) < 0.1
    assert [header[f"SATF2_{n}"] for n in range(4)] == pytest.approx([105, 110, 100, 115], rel=0.03)


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_a_copy_of_scaled_integers_keeps_its_values(measure, kind):
    image = kind(np.int16(100 * star_image(60, turn_deg=45)))
    image.header.update(BSCALE=0.01, BZERO=7.0)
    fits.HDUList([fits.PrimaryHDU(), image]).writeto("star.fits")
    assert measure("satspots star.fits --write out.fits.gz")[0] == 0
    data, header = fits.getdata("out.fits.gz", header=True)
    np.testing.assert_array_equal(data, fits.getdata("star.fits"))
    diagonal = [np.array(header[f"SATS0_{n}"].split(), float) for n in (0, 3)]
    assert np.mean(diagonal, axis=0) == pytest.approx(STAR, abs=0.1)


def test_a_sloppy_unpadded_file_can_be_copied(measure):
    fits.writeto("star.fits", np.float32(star_image(60)), fits.Header({"OBJECT": "a lamp"}))
    sloppy = Path("star.fits").read_bytes().replace(b"'a lamp  '", b"caf\xe9 lamp ")
    Path("star.fits").write_bytes(sloppy[: 2880 + 4 * 201**2])
    first = measure("satspots star.fits --write out.fits")
    assert first == measure("satspots out.fits") == (0, first[1])
    assert Path("out.fits").read_bytes().endswith(sloppy[2880:])


def test_pyklip_reads_the_same_centres_from_the_copy(measure):
    write_cube("cube.fits")
    _, answer = measure("satspots cube.fits --write out.fits")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pyKLIP's own deprecations
        from pyklip.instruments.GPI import GPIData

        dataset = GPIData(["out.fits"], recalc_centers=False, recalc_wvs=False, quiet=True)
    ours = [each["center"] for each in answer["slices"]]
    np.testing.assert_allclose(dataset.centers, ours, atol=1e-3)
    np.testing.assert_allclose(dataset.centers, [STAR] * 5, atol=0.05)


def test_pyklip_calibrates_by_a_files_own_fluxes_and_skips_a_bad_slice(measure):
    write_cube("sound.fits")
    write_cube("bad.fits", blank_slice=1)
    for name in ("sound", "bad"):
        with fits.open(f"{name}.fits", "update") as file:  # As the pipeline leaves them.
            for index in {0, 1, 2, 3, 4} - ({1} if name == "bad" else set()):
                for number, spot in enumerate(spots_at(37.8 * WAVELENGTHS_UM[index])):
                    file["SCI"].header[f"SATS{index}_{number}"] = (
                        f"{spot.real:7.3f} {spot.imag:7.3f}"
                    )
                    file["SCI"].header[f"SATF{index}_{number}"] = 200.0 + number
        assert measure(f"satspots {name}.fits --write {name}-out.fits")[0] == 0
    by_x = np.argsort(spots_at(37.8 * WAVELENGTHS_UM[0]))
    assert [fits.getval("bad-out.fits", f"SATF0_{n}", "SCI") for n in range(4)] == [*200 + by_x]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pyKLIP's own deprecations
        from pyklip.instruments.GPI import GPIData

        files = ["sound-out.fits", "bad-out.fits"]
        dataset = GPIData(files, recalc_centers=False, recalc_wvs=False, quiet=True)
    np.testing.assert_allclose(dataset.dn_per_contrast * GPIData.spot_ratio["H"], 201.5)


def test_the_command_starts_without_the_heavy_libraries():
    code = "import sys, gpialignd.cli.measure; print({'numpy', 'astropy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_a_mask_is_measured_by_its_design_and_the_wrong_design_is_named(measure):
    optics = Optics("bump", turn_deg=0, mirrored=True, fringes=0.1)
    fits.writeto("in.fits", optics.frame())
    fits.writeto("out.fits", optics.frame(masked=False))
    for mask in ("bump", "annulus"):
        fits.writeto(f"{mask}.fits", design(mask))
    status, found = measure("mask in.fits --design bump.fits --unmasked out.fits --plot fit.png")
    assert (status, found["mirrored"]) == (0, True)
    assert abs(complex(*found["center"]) - optics.to_camera(optics.offset)) < 0.05
    assert found["rotation_deg"] == pytest.approx(optics.camera_deg, abs=0.05)
    assert imread("fit.png").std() > 0
    status, refused = measure("mask in.fits --design annulus.fits")
    assert (status, refused["error"]["code"]) == (1, "not_found")
    assert refused["error"]["message"].startswith("annulus.fits: ")
    assert "--design" in measure("mask in.fits")[1]["error"]["message"]
    assert "is for mask" in measure("lyot in.fits --unmasked out.fits")[1]["error"]["message"]
