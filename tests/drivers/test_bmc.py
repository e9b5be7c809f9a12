import json
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from gpialign_hardware.bmc.tables import read_table
from gpialignd import contract
from gpialignd.errors import BadInput, DeviceFault, Refused
from gpialignd.service.main import main as gpialignd
from tests.drivers.rig import STAND_INS, connected, stand_in

# 5 rows of 6, without the corners, numbered from 1 down the columns.
MAP = np.zeros((5, 6), int)
FITTED = np.ones((5, 6), bool)
FITTED[::4, ::5] = False
MAP.T[FITTED.T] = np.arange(1, 27)
FLAT = np.linspace(0.4, 0.5, 26)


@pytest.fixture
def sdk():
    with stand_in("bmc") as sdk:
        yield sdk


@pytest.fixture
def options(tmp_path):
    np.savetxt(tmp_path / "map.csv", MAP, "%d", ",")
    np.savetxt(tmp_path / "flat.txt", FLAT)
    files = {"actuator_map": str(tmp_path / "map.csv"), "flat": str(tmp_path / "flat.txt")}
    return {"serial": "25CW004#014", "first_channel": 1, "gain_um": -2, "max_command": 0.7} | files


def poke(x, y, height_um):
    surface_um = np.zeros(MAP.shape)
    surface_um[y, x] = height_um
    return surface_um


class TestContract(contract.MirrorContract):
    shape, actuator, poke_um = MAP.shape, (3, 1), 0.1

    @pytest.fixture
    def device(self, sdk, options):
        return contract.Device("bmc", options)


@pytest.mark.parametrize(
    ("exponent", "expected"), [(2, (FLAT[14] ** 2 + 0.05) ** 0.5), (1, FLAT[14] + 0.05)]
)
def test_a_poke_reaches_its_own_channel_through_the_voltage_law(sdk, options, exponent, expected):
    with connected("bmc", "dm", options | {"exponent": exponent}) as dm:
        dm.write(poke(3, 1, -0.1))
    assert sdk.voltages == pytest.approx([*FLAT[:14], expected, *FLAT[15:], *[0] * 14])


@pytest.mark.parametrize(
    ("surface_um", "why"),
    [
        (poke(3, 1, 0.6), r"\[3, 1\] would need a command outside 0 to 0.7"),
        (poke(3, 1, -0.6), "outside 0 to 0.7"),
        (poke(3, 1, np.nan), "outside"),
        (poke(5, 0, 0.1), r"\[5, 0\] is not in the actuator map"),
        (np.zeros((6, 5)), "has shape"),
    ],
)
def test_a_shape_that_the_mirror_cannot_take_is_refused_whole(sdk, options, surface_um, why):
    with connected("bmc", "dm", options) as dm, pytest.raises(Refused, match=why):
        dm.write(surface_um)
    assert sdk.calls == ["open_dm"]


def test_the_flat_outlives_a_reset_and_the_stop_step(sdk, options, tmp_path):
    with connected("bmc", "dm", options) as dm:
        assert dm.read() is None
        dm.write(poke(3, 1, 0.1))
    grid = {"actuators": [6, 5], "pupil_center": [2.5, 2], "pupil_diameter_actuators": 4}
    limits = {"max_poke_um": 0.2, "max_surface_um": 1, "max_neighbour_um": 1}
    axis = {"kind": "axis", "driver": "sim", "limits": [-1, 1], "readback_tolerance": 0.01}
    devices = {
        "dm": {"kind": "dm", "driver": "bmc", "options": options} | grid | limits,
        "ifs": {"kind": "camera", "driver": "sim", "options": {"part": "ifs"}},
        "source": {"kind": "selector", "driver": "sim", "options": {"part": "source"}},
    } | {name: axis | {"options": {"part": name}} for name in ("ao_m1_tip", "ao_m1_tilt")}
    star = {"sensor": "ifs", "corrector": "m1", "flood": {"source": "flood"}, "lod_px_per_um": 2}
    alignment = {
        "dark": {"source": "off"},
        "modes": {"H": {"satellite_radius_lod": 20}},
        "correctors": {"m1": {"axes": ["ao_m1_tip", "ao_m1_tilt"], "calibration_step": 0.1}},
        "sequences": {"star": star | {"exposure_s": 1, "tolerance": 1, "goal": 0.1, "max_step": 1}},
    }
    config = tmp_path / "bench.yaml"
    config.write_text(json.dumps({"version": 1, "devices": devices, "alignment": alignment}))
    assert gpialignd(["--config", str(config), "--state-dir", str(tmp_path), "--flatten"]) == 0
    assert sdk.voltages[:26] == pytest.approx(FLAT)
    assert sdk.calls == ["open_dm", "send_data", "send_data"]


def test_every_error_code_is_reported_and_a_new_connection_recovers(sdk, options):
    with connected("bmc", "dm", options) as dm:
        sdk.errors.update(send_data=sdk.ERR_TIMEOUT, close_dm=sdk.ERR_TIMEOUT, open_dm=1)
        with pytest.raises(DeviceFault, match="send the command: error 5, Timed out"):
            dm.write(poke(3, 1, 0))
        assert dm.read() is None
    with pytest.raises(DeviceFault, match=r"open .*Timed out.*No hardware"):
        connected("bmc", "dm", options).__enter__()
    with pytest.raises(DeviceFault, match="not open"):
        dm.write(poke(3, 1, 0))
    sdk.errors.clear()
    with connected("bmc", "dm", options) as dm:
        dm.write(poke(3, 1, 0))
    assert sdk.voltages[:26] == pytest.approx(FLAT)


def test_a_missing_sdk_says_how_to_get_it_and_sdk_path_finds_it(options, tmp_path):
    with pytest.raises(DeviceFault, match=r"Boston Micromachines supplies.*sdk_path"):
        connected("bmc", "dm", options).__enter__()
    script = (
        "from tests.drivers.rig import connected\n"
        f"with connected('bmc', 'dm', {options | {'sdk_path': str(STAND_INS)}}): pass"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=STAND_INS.parents[2])


@pytest.mark.parametrize(
    ("name", "table", "why"),
    [
        ("map.csv", np.where(MAP == 2, 3, MAP), "channel 3 appears 2 times"),
        ("map.csv", np.where(MAP == 2, 2.5, MAP), "2.5 is not a channel"),
        ("map.csv", np.where(MAP == 2, 41, MAP), "needs 41 channels; there are 40"),
        ("map.csv", MAP.ravel(), "expected a grid"),
        ("flat.txt", FLAT * 200, "fractions of the highest voltage"),
        ("flat.txt", np.append(0, FLAT), "has 27 values"),
        ("flat.txt", FLAT.reshape(2, 13), "2 rows of 13"),
    ],
)
def test_a_wrong_table_is_named_and_nothing_is_sent(sdk, options, tmp_path, name, table, why):
    np.savetxt(tmp_path / name, table)
    with pytest.raises((BadInput, Refused), match=f"{name}.*{why}"):
        connected("bmc", "dm", options).__enter__()
    assert "send_data" not in sdk.calls


def test_the_flat_may_be_a_fits_image_laid_out_like_the_map(sdk, options, tmp_path):
    fits.writeto(tmp_path / "flat.fits", np.where(FITTED, FLAT[MAP - 1], np.nan))
    with connected("bmc", "dm", options | {"flat": tmp_path / "flat.fits"}) as dm:
        dm.write(poke(3, 1, 0))
    assert sdk.voltages[:26] == pytest.approx(FLAT)


@given(
    delimiter=st.sampled_from([",", ", ", ";", "\t", "  "]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    title=st.sampled_from(["", "Miroir déformable", "# 12, 13", "sep=;"]),
    cell=st.sampled_from(["{}", '"{}"', "{:.3E}"]),
)
def test_a_table_reads_the_same_however_it_was_saved(
    tmp_path_factory, delimiter, newline, encoding, title, cell
):
    table = [[0.5, -1.0, 0.25], [12.0, 0.125, 3.0]]
    text = newline.join([title, *(delimiter.join(map(cell.format, row)) for row in table)])
    path = tmp_path_factory.mktemp("table") / "table.csv"
    path.write_bytes((text.replace(".", ",") if delimiter == ";" else text).encode(encoding))
    assert read_table(path).tolist() == table


@pytest.mark.parametrize(
    ("content", "why"),
    [
        (b"1,2\n3,four\n", "line 2: 'four' is not a number"),
        (b"1,2\n3,4,5\n", "line 2 has 3 cells, not 2"),
        (b"1,x2,3\n4,5,6\n", "line 1: 'x2' is not a number"),
        (b"#DIV/0!\n0.5\n", "line 1: '#DIV/0!' is not a number"),
        (b"", "no table"),
        (b"PK\x03\x04\0\0", "save it as CSV"),
    ],
)
def test_what_is_no_table_is_refused_with_the_cause(tmp_path, content, why):
    (tmp_path / "table").write_bytes(content)
    with pytest.raises(BadInput, match=why):
        read_table(tmp_path / "table")
