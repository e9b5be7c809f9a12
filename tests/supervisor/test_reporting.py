"""What a run says of its progress and its moves, and how the history is searched."""

import base64
import io
from datetime import UTC, datetime

import pytest
from astropy.io import fits

from gpialignd.supervisor.stages import StageClock


def stage_at(quick, part, method):
    held = quick.hold(part, method)
    run_id = quick.send("run", sequence="all")
    held.reached()
    stage = quick.ask("snapshot")["run"]["stage"]
    held.wake()
    quick.client.wait(run_id)
    return stage


def test_a_run_says_which_stage_it_is_at_and_remembers_its_times(quick):
    first = {"number": 1, "count": 3, "title": "telescope-pupil", "run_ends_at": None}
    assert stage_at(quick, "ao_wfs", "expose") == first
    assert stage_at(quick.restart(), "ao_wfs", "expose")["run_ends_at"]
    assert stage_at(quick, "pupil_viewer", "expose")["title"] == "apodizer"


def test_the_time_left_is_that_of_the_last_runs_remaining_stages():
    clock = StageClock([100, 200, 400])
    clock.begin(1, 3, "a")
    clock.begin(2, 3, "b")
    left = datetime.fromisoformat(clock.stage.run_ends_at) - datetime.now(UTC)
    assert left.total_seconds() == pytest.approx(600, abs=30)
    clock.skip(50)
    assert clock.times_s[-1] == pytest.approx(-50, abs=30), "a pause counted as work"


def test_a_run_and_its_event_say_what_moved_and_where_to(quick):
    run = quick.do("move_axis", axis="apodizer_x", by=0.1)
    assert run["moved"] == {"apodizer_x": {"from": 0, "to": pytest.approx(0.1), "unit": "mm"}}
    assert "moved apodizer_x from 0 to 0.1 mm" in quick.ask("snapshot")["events"][-1]["message"]
    assert "moved" not in quick.align(measure_only=True), "the masks were put back"


def test_history_is_filtered_by_whole_values_and_paged(quick):
    runs = [quick.align("apodizer", mode=mode) for mode in ("H", "K1", "H")]
    quick.do("flatten")

    def found(**args):
        return [runs.index(run) for run in quick.ask("history", **args)["runs"]]

    assert found(command="run", mode="H") == [2, 0]
    assert found(sequence="apodizer", day=runs[1]["submitted_at"][:10], mode="K1") == [1]
    assert found(mode="K") == found(state="failed") == found(requester="' OR 1 --") == []
    page = quick.ask("history", command="run", mode="H", limit=1)
    assert found(command="run", mode="H", before=page["next"]) == [0]


def test_an_archived_frame_says_how_the_bench_stood(quick):
    quick.simulate(temperature_c=7.5)
    run = quick.align("apodizer", mode="K1", measure_only=True)
    packed = quick.ask("get_frame_file", run_id=run["run_id"], step=1)["base64"]
    header = fits.getheader(io.BytesIO(base64.b64decode(packed)))
    assert (header["EXPTIME"], header["OBSMODE"], header["TAMBIENT"]) == (0.02, "K1", 7.5)
    selectors = {header[key]: header[f"SELAT{key[3:]}"] for key in header if key[3:].isdigit()}
    assert {"apodizer_wheel": "APOD_K1", "shutter": "open"}.items() <= selectors.items()
    assert (header["AXIS1"], header["AXAT1"]) == ("input_fold_tip", 0)
    assert quick.refusal("get_frame_file", run_id=run["run_id"], step=99).code == "no_frames"
