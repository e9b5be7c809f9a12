import gzip
import io
import itertools
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import numpy as np
import pytest
from astropy.io import fits

from gpialign_hardware.fits_folder.start_time import header_start_s
from gpialignd import contract
from gpialignd.errors import DeviceFault
from tests.drivers.rig import connected, repeating

SHAPE = (3, 20, 30)
QUICK = {"quiet_s": 0, "clock_error_s": 0.001}


def iso(unix_s):
    return datetime.fromtimestamp(unix_s, UTC).strftime("%Y-%m-%dT%H:%M:%S.%f")


def cube(level=1, age_s=0.0, **cards):
    """A file laid out as GPI's are. With no age, it has no start time."""
    if age_s is not None:
        date, time_of_day = iso(time.time() - age_s).split("T")
        cards = {"DATE-OBS": date, "UTSTART": time_of_day} | cards
    axis = {"CTYPE3": "WAVE", "CUNIT3": "microns", "CRVAL3": 1.5, "CD3_3": 0.1, "CRPIX3": 1}
    science = fits.ImageHDU(np.full(SHAPE, level, "f4"), fits.Header(axis), "SCI")
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(cards)), science]).writeto(
        file := io.BytesIO()
    )
    return file.getvalue()


@pytest.fixture
def expose(tmp_path):
    """Takes one frame, while the steps are carried out one after another."""

    def expose(*steps, **options):
        options = {"folder": tmp_path, "patience_s": 5} | QUICK | options
        with connected("fits-folder", "camera", options) as camera, ThreadPoolExecutor() as pool:
            waiting, pause = threading.Event(), camera._pause
            camera._pause = lambda duration_s: waiting.set() or pause(duration_s)
            exposing = pool.submit(camera.expose, 0.01)
            assert waiting.wait(10)
            for step in steps:
                time.sleep(0.08)
                step()
            return exposing.result()

    return expose


@pytest.fixture
def put(tmp_path):
    return lambda name, *args, **cards: lambda: (tmp_path / name).write_bytes(cube(*args, **cards))


class TestContract(contract.CameraContract):
    shape, exposure_s = SHAPE, 0.02

    @pytest.fixture
    def device(self, tmp_path):
        numbers = itertools.count()

        def deliver():
            content = cube(number := next(numbers))
            time.sleep(self.exposure_s)
            (tmp_path / f"{number}.fits").write_bytes(content)

        with repeating(deliver, 0.01):
            yield contract.Device("fits-folder", {"folder": tmp_path} | QUICK)


def test_a_cube_comes_with_its_wavelengths(expose, put):
    assert expose(put("a.fits")).wavelengths_um == pytest.approx((1.5, 1.6, 1.7))
    assert expose(put("b.fits"), wavelengths_um=[1, 2, 3]).wavelengths_um == (1, 2, 3)


def test_old_wrong_and_early_files_are_passed_over(expose, put, tmp_path):
    put("before.fits", 1)()
    frame = expose(
        put(".hidden.fits", 2, INSTRUME="GPI"),
        put("draft.fits.tmp", 3, INSTRUME="GPI"),
        put("other.fits", 4, INSTRUME="GMOS"),
        put("begun-before-the-move.fits", 5, 30, INSTRUME="GPI"),
        lambda: (tmp_path / "notes.fits").write_text("not FITS"),
        lambda: (tmp_path / "folder.fits").mkdir(),
        put("RIGHT.FITS", 6, INSTRUME="GPI"),
        require={"instrume": "GPI"},
    )
    assert frame.data.mean() == 6


@pytest.mark.parametrize(("name", "pack"), [("a.fits", bytes), ("a.fits.gz", gzip.compress)])
def test_a_file_is_taken_only_when_it_is_whole(expose, tmp_path, name, pack):
    content = pack(cube(7, age_s=None))
    cuts = (0, len(content) // 4, len(content) * 3 // 4, len(content))
    steps = [lambda cut=cut: (tmp_path / name).write_bytes(content[:cut]) for cut in cuts]
    assert (expose(*steps, max_delay_s=0.01).data == 7).all()


def test_a_file_made_at_full_size_is_left_until_the_writing_stops(expose, put):
    assert expose(put("a.fits", 0), put("a.fits", 7), quiet_s=0.6).data.mean() == 7


def test_a_file_may_be_renamed_in_or_written_over(expose, put, tmp_path):
    renamed = expose(put("draft", 1), lambda: (tmp_path / "draft").rename(tmp_path / "a.fits"))
    assert (renamed.data.mean(), expose(put("a.fits", 2)).data.mean()) == (1, 2)


def test_with_no_time_in_the_header_the_pipelines_delay_is_waited_out(expose, put, tmp_path):
    def rename_an_old_one_in():
        put("draft", 2, None)()
        os.utime(tmp_path / "draft", (0, 0))
        (tmp_path / "draft").rename(tmp_path / "old.fits")

    steps = put("soon.fits", 1, None), lambda: time.sleep(0.6), rename_an_old_one_in
    frame = expose(*steps, put("late.fits", 3, None), max_delay_s=0.6)
    assert frame.data.mean() == 3
    assert frame.started_s < time.monotonic() - 0.6


@pytest.mark.parametrize(
    ("cards", "why"),
    [
        ({"age_s": None}, "no start time: set start_keywords or max_delay_s"),
        ({"age_s": -3600}, "in the future: check the clocks"),
        ({"age_s": 60}, "may have begun .* before it was asked for"),
        ({"TIMESYS": "TAI"}, "TAI, not UTC"),
    ],
)
def test_when_no_frame_will_do_the_fault_says_why(expose, put, cards, why):
    with pytest.raises(DeviceFault, match=f"a.fits.*{why}"):
        expose(put("a.fits", **cards), patience_s=0.4)


def test_a_missing_folder_is_named(expose, tmp_path):
    with pytest.raises(DeviceFault, match=r"cannot read .*absent"):
        expose(folder=tmp_path / "absent")


@pytest.mark.parametrize(
    ("header", "keywords"),
    [
        ({"DATE-OBS": "2013-11-12T23:59:30"}, None),
        ({"DATE-OBS": "2013-11-12", "TIME-OBS": "23:59:30.0"}, None),
        ({"DATE-OBS": "2013-11-13", "UTSTART": "23:59:30"}, None),
        ({"DATE-OBS": "2013-11-12T23:59:59", "MJD-OBS": 56609 - 30 / 86400}, None),
        ({"BEGAN": "2013-11-12T20:59:30-03:00"}, ["began"]),
    ],
)
def test_a_start_is_read_in_each_usual_form(monkeypatch, header, keywords):
    midnight_s = datetime(2013, 11, 13, tzinfo=UTC).timestamp()
    monkeypatch.setattr(time, "time", lambda: midnight_s + 20)
    assert header_start_s(header, keywords, 2) == pytest.approx(midnight_s - 32, abs=1e-3)


def test_a_file_in_a_dated_subfolder_is_seen_and_none_deeper(expose, put, tmp_path):
    for night in range(8):
        (tmp_path / f"2612{night:02}").mkdir()
        put(f"2612{night:02}/old.fits", 5, age_s=1000)()
    tonight = (tmp_path / "261220" / "deeper").mkdir
    steps = lambda: tonight(parents=True), put("261220/deeper/a.fits", 2), put("261220/a.fits", 3)
    assert expose(*steps).data.max() == 3


def test_another_cameras_subfolder_is_not_looked_in(expose, put, tmp_path):
    (tmp_path / "guider").mkdir()
    assert expose(put("guider/a.fits", 2), put("b.fits", 3)).data.max() == 3


def test_a_colour_mosaic_is_passed_over(expose, put):
    assert expose(put("a.fits", 2, BAYERPAT="RGGB"), put("b.fits", 3)).data.max() == 3
