"""Measuring many files, in the formats that cameras and notebooks write."""

import csv
import json
import struct
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from benchmarks.cores import CORES
from gpialignd.cli.main import main
from gpialignd.errors import BadInput
from gpialignd.image_files import read_image
from tests.support import do

RAMP = (np.arange(6 * 8).reshape(6, 8) * 1000).astype(np.uint16)


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def disc(x, y=60.0, seed=0):
    distance = np.hypot(np.arange(160) - x, np.arange(120)[:, None] - y)
    noise = np.random.default_rng(seed).normal(99, 5, (120, 160))
    return 1000 * np.clip(40.5 - distance, 0, 1) + noise


def appended(name):
    for offset in (-1.0, 1.0):
        tifffile.imwrite(name, RAMP + offset, append=True)


def after_a_thumbnail(name):
    tifffile.imwrite(name, RAMP[::2, ::2], subfiletype=1)
    tifffile.imwrite(name, RAMP, append=True)


def turned(orientation):
    tags = {"compression": "tiff_lzw", "tiffinfo": {274: orientation}}
    return lambda name: Image.fromarray(RAMP).save(name, **tags)


WRITERS = {
    **{f"turned-{orientation}.tif": turned(orientation) for orientation in range(1, 9)},
    "thumbnail.tif": after_a_thumbnail,
    "alpha.tif": lambda name: tifffile.imwrite(
        name, np.dstack([RAMP, 0 * RAMP]), planarconfig="contig", extrasamples=["unassalpha"]
    ),
    "a.png": lambda name: Image.fromarray(RAMP).save(name),
    "lzw.tif": lambda name: Image.fromarray(RAMP).save(name, compression="tiff_lzw"),
    "big-endian.tif": lambda name: tifffile.imwrite(name, RAMP, byteorder=">"),
    "double.tiff": lambda name: tifffile.imwrite(name, RAMP.astype(float), bigtiff=True),
    "pages.tif": appended,
    "rgb.tif": lambda name: tifffile.imwrite(name, np.dstack([RAMP] * 3), photometric="rgb"),
    "fortran.npy": lambda name: np.save(name, np.asfortranarray(RAMP)[None]),
    "misnamed.fits": lambda name: Image.fromarray(RAMP).save(name, "PNG"),
    "four.fits": lambda name: fits.writeto(name, np.broadcast_to(RAMP, (2, 3, 6, 8)).copy()),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_pixels(name):
    WRITERS[name](name)
    np.testing.assert_array_equal(read_image(Path(name)).mean_frame(), RAMP)


def test_an_extension_and_a_plane_can_be_chosen():
    cubes = np.arange(6).reshape(2, 3, 1, 1) * np.ones((6, 8))
    axis = fits.Header({"CTYPE3": "WAVE", "CUNIT3": "um", "CRVAL3": 1.0, "CDELT3": 0.5})
    fits.HDUList([fits.PrimaryHDU(RAMP), fits.ImageHDU(cubes, axis, "CUBES")]).writeto("a.fits")
    mean = read_image(Path("a.fits"), "cubes")
    assert (mean.data[:, 0, 0].tolist(), mean.wavelengths_um) == ([1.5, 2.5, 3.5], (1, 1.5, 2))
    one = read_image(Path("a.fits[1]"), planes=(1, 2))
    assert (one.data.shape, one.data[0, 0], one.wavelengths_um) == ((6, 8), 5, (2,))
    for extension, planes, why in (("DQ", (), "0 PRIMARY, 1 CUBES"), ("1", (2,), "planes 0 to 1")):
        with pytest.raises(BadInput, match=why):
            read_image(Path("a.fits"), extension, planes)


def empty_png(name, side=60_000, bits=8, colours=0):
    def chunk(content):
        length, check = len(content) - 4, zlib.crc32(content)
        return struct.pack(">I", length) + content + struct.pack(">I", check)

    header = chunk(b"IHDR" + struct.pack(">IIBBBBB", side, side, bits, colours, 0, 0, 0))
    Path(name).write_bytes(b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT"))


@pytest.mark.parametrize(
    ("write", "why"),
    [
        (empty_png, "too large"),
        (lambda name: empty_png(name, 8, bits=16, colours=2), "16-bit colour"),
        (lambda name: tifffile.imwrite(name, shape=(9000, 9000), dtype="u1"), "too large"),
        (lambda name: np.lib.format.open_memmap(name, "w+", "u1", (9000, 9000)), "too large"),
        (lambda name: np.save(name, np.array([[{}] * 2] * 2)), "damaged"),
        (lambda name: np.save(name, RAMP * 1j), "not real numbers"),
        (lambda name: np.save(name, RAMP[0]), "two or more dimensions"),
        (lambda name: np.save(name, np.zeros((2,) * 5)), "expected a frame"),
    ],
)
def test_what_is_too_large_or_no_image_is_refused_by_name(write, why):
    write("a.npy")
    with pytest.raises(BadInput, match=rf"a\.npy: .*{why}"):
        read_image(Path("a.npy"))


@given(st.sampled_from(["a.png", "lzw.tif", "double.tiff", "fortran.npy"]), st.floats(0, 0.6))
def test_a_truncated_file_is_refused(tmp_path_factory, name, share):
    WRITERS[name](path := tmp_path_factory.mktemp("cut") / name)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(BadInput, match=name):
        read_image(path)


@pytest.mark.parametrize("imagej", [False, True])
@pytest.mark.parametrize("share", [0.3, 0.5, 0.7])
def test_a_stack_that_has_lost_its_last_pages_is_refused(imagej, share):
    tifffile.imwrite(path := Path("a.tif"), np.ones((6, 60, 80), "u2"), imagej=imagej)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(BadInput, match="truncated"):
        read_image(path)


def test_a_plot_replaces_an_older_plot_but_no_frame():
    for name in ("a.png", "b.png"):
        Image.fromarray(disc(80).astype("u2")).save(name)
    for plot, status in (("fit.png", 0), ("fit.png", 0), ("a.png", 2)):
        assert main(["measure", "pupil", "--plot", plot, "b.png"]) == status
    assert Path("a.png").read_bytes() == Path("b.png").read_bytes()


def test_many_files_give_a_row_each_in_order_whatever_some_hold(capsys):
    names = [f"{number}.npy" for number in range(33)]
    for number, name in enumerate(names):
        np.save(name, disc(70 + number / 2, seed=number))
    np.save("=blank.npy", np.random.default_rng(0).normal(size=(120, 160)))
    command = [sys.executable, "-m", "gpialignd.cli", "measure", "pupil", *names, "=blank.npy"]
    on_every_core = ["taskset", "--cpu-list", ",".join(map(str, CORES))]
    command = [*on_every_core, *command, "--csv", "out.csv"]
    ran = subprocess.run(command, capture_output=True, text=True)
    assert (ran.returncode, ran.stderr) == (1, "") and "measured 33 of 34" in ran.stdout
    *good, blank = csv.DictReader(Path("out.csv").read_text("utf-8-sig").splitlines())
    assert [float(row["x"]) for row in good] == pytest.approx(70 + np.arange(33) / 2, abs=0.05)
    assert (blank["file"], blank["x"], bool(blank["error"])) == ("'=blank.npy", "", True)
    assert main(["measure", "pupil", "0.npy", "absent.tif", "--json"]) == 2
    assert [*json.loads(capsys.readouterr().out)["results"][1]] == ["file", "error"]


@pytest.mark.parametrize("words", ["--csv a.npy b.npy", "a.npy b.npy --plot fit.png"])
def test_no_frame_is_overwritten_by_a_slip(words):
    for name in ("a.npy", "b.npy"):
        np.save(name, disc(80))
    assert main(["measure", "pupil", *words.split()]) == 2
    assert np.load("a.npy").shape == (120, 160)


def test_an_archived_step_brings_its_own_dark_and_its_cube_its_wavelengths(
    shared_daemon, client, capsys
):
    def measured(kind, sequence):
        run = do(client, "run", sequence=sequence, measure_only=True)
        file = shared_daemon.state_dir / "frames" / run["run_id"] / f"{run['step_count']:04d}.fits"
        assert main(["measure", kind, str(file), "--json"]) == 0
        return file, json.loads(capsys.readouterr().out)

    file, found = measured("lyot", "lyot")
    assert main(["measure", "lyot", f"{file}[UNPOKED]", "--dark", f"{file}[DARK]", "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == found
    assert main(["measure", "lyot", f"{file}[UNPOKED]", "--dark", str(file), "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == found
    assert main(["measure", "pokes", f"{file}[UNPOKED]", "--flat", str(file)]) == 1
    capsys.readouterr()
    file, found = measured("satspots", "star")
    assert all(1.4 < it["wavelength_um"] < 1.9 for it in found["slices"])
    assert main(["measure", "satspots", str(file), "--write", "copy.fits"]) == 2
