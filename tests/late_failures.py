"""Histories in which ``all`` fails late. It prints what the judges found, as JSON.

It is run as a program, because the stand-ins patch the daemon for good.
"""

import json
from contextlib import nullcontext
from unittest import mock

from benchmarks.histories import stand_ins
from benchmarks.histories.bench import Trap
from benchmarks.histories.configuration import CORRECTORS
from benchmarks.histories.history import History, Start
from gpialignd.alignment.validity.memory import Memory


def aligned_in_h():
    history = History(Start(), short_deadlines=False)
    history.take(["send", "run", {"sequence": "all", "mode": "H"}])
    history.daemon.request_stop()
    history.daemon.has_ended(within_s=60)
    files = history.daemon.directory.files()
    history.discard()
    return Start(history.bench.truth, history.bench.exposures, history.known.set_points, files)


def viewer_fails_in_the_last_check(bench):
    """The star is aligned after the apodizer, so the viewer's next frame is for a check."""
    failure = Trap("expose", 0, "fail", "viewer")
    bench.traps.append(Trap("expose", 0, "", "ifs", lambda: bench.traps.append(failure)))


def pair_is_stranded_after_its_first_verdict(bench):
    """One mirror makes its run-up for the star, and then neither goes on nor comes back."""
    failures = [Trap("move", 1, "fail", "m2_tilt") for _ in range(2)]
    bench.traps.append(Trap("expose", 0, "", "ifs", lambda: bench.traps.extend(failures)))


def stage_is_stranded_before_its_verdict(bench):
    bench.traps.extend(Trap("move", 1, "fail", "stage_x") for _ in range(2))


def outcome(start, mishap, lists_nothing):
    """``lists_nothing`` breaks the daemon, so that the judge has something to find."""
    broken = mock.patch.object(Memory, "out_of_place", lambda _: [])
    with broken if lists_nothing else nullcontext():
        history = History(start, short_deadlines=False)
        mishap(history.bench)
        history.take(["send", "run", {"sequence": "all", "mode": "K"}])
        history.take(["recover"])
        record, truth = history.known.runs[0].record, history.bench.truth
        seen = {
            "results": {each["name"]: each["state"] for each in record["alignments"]},
            "said_to_have_moved": list(record.get("moved", ())),
            "listed": [each["device"] for each in history.daemon.read("snapshot")["out_of_place"]],
            "stage": {axis: truth.readback(axis) for axis in CORRECTORS["stage"]},
            "set_point": history.daemon.read("set_points", mode="K")["current"]["stage"],
            "apodizer_offset": abs(truth.with_masks_of("K").offset("apodizer")),
        }
        history.take(["send", "put_back", {}])
        return seen | {"breaches": list(history.close().breaches.values())}


if __name__ == "__main__":
    stand_ins.install()
    start = aligned_in_h()
    cases = {
        "check": (viewer_fails_in_the_last_check, False),
        "pair": (pair_is_stranded_after_its_first_verdict, False),
        "pair, unlisted": (pair_is_stranded_after_its_first_verdict, True),
        "stage": (stage_is_stranded_before_its_verdict, False),
        "stage, unlisted": (stage_is_stranded_before_its_verdict, True),
    }
    print(json.dumps({name: outcome(start, *case) for name, case in cases.items()}))
