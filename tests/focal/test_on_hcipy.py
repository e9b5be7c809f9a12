"""A real daemon, a driver that it finds by entry point, and a file that names no kind of mask."""

from pathlib import Path

import pytest

from gpialignd.cli.local_daemon import LocalDaemon
from tests.focal import hcipy_coronagraph as bench
from tests.support import do

pytestmark = pytest.mark.slow


def document(**options):
    def device(kind, part=None, **more):
        return {"kind": kind, "driver": "hcipy", "options": {"part": part} if part else {}, **more}

    travel = {"limits": [-9, 9], "readback_tolerance": 0.001}
    limits = {"max_poke_um": 0.2, "max_surface_um": 0.5, "max_neighbour_um": 0.3}
    lit = {"sensor": "science", "setup": {"shutter": "out", "mask": "in"}}
    return {
        "version": 1,
        "backends": {"hcipy": options},
        "devices": {
            "science": device("camera", saturation=bench.FULL_SCALE),
            "dm": device("dm", actuators=[bench.ACTUATORS] * 2, **limits),
            **{name: device("axis", name, **travel) for name in ("x", "y", "lens")},
            **{name: device("selector", name) for name in ("mask", "shutter")},
        },
        "alignment": {
            "dark": {"shutter": "in"},
            "correctors": {
                "stage": {"axes": ["x", "y"], "calibration_step": 0.2},
                "lens": {"axes": ["lens"], "calibration_step": 0.3},
            },
            "sequences": {
                "focal-mask": lit | {"corrector": "stage", "tolerance": 0.1},
                "focus": lit | {"corrector": "lens", "tolerance": 0.02},
            },
        },
    }


@pytest.fixture(autouse=True)
def installed(tmp_path, monkeypatch):
    (info := tmp_path / "hcipy_bench-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: hcipy-bench\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        f"[gpialignd.drivers]\nhcipy = {bench.__name__}:HcipyBench\n"
    )
    monkeypatch.setenv("PYTHONPATH", f"{tmp_path}:{Path(__file__).parents[2]}", prepend=":")


@pytest.mark.parametrize(
    ("mask", "obscuration", "start_lod", "start_waves"),
    [
        ("lyot", 0.3, (-3.1, 2.2), 0.0),
        ("vortex", 0.0, (5.5, -5.5), 0.4),
        ("four-quadrant", 0.15, (0.2, 1.6), 0.0),
    ],
)
def test_the_loop_closes(tmp_path, mask, obscuration, start_lod, start_waves):
    config = document(
        mask=mask, obscuration=obscuration, start_lod=start_lod, start_waves=start_waves
    )
    with LocalDaemon(tmp_path, config) as daemon, daemon.client("tester") as client:
        run = do(client, "run", sequence="all" if start_waves else "focal-mask")
        assert run["state"] == "succeeded", run["error"]
    axes = {"lens": 0} | {name: at for it in run["alignments"] for name, at in it["axes"].items()}
    assert abs(bench.star_offset(start_lod, axes["x"], axes["y"])) < 0.03
    assert abs(bench.defocus_waves(start_waves, axes["lens"])) < 0.01
