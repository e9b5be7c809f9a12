"""``gpialign measure`` on frames that the simulator did not make, held to their own limits."""

import json
import math
import runpy
from collections import defaultdict

import pytest

from gpialignd.cli.main import main


def centre_error_px(case, status, answer, limits):
    if case.get("refuse"):
        assert (status, answer["error"]["code"]) == (1, "not_found"), case["args"]
        return 0.0
    assert status == 0, (case["args"], answer)
    if "rotation_deg" in case:
        error_deg = abs(answer["rotation_deg"] - case["rotation_deg"])
        assert error_deg <= case.get("rotation_within", limits["ROTATION_LIMIT_DEG"]), case["args"]
    if "mirrored" in case:
        assert answer["mirrored"] == case["mirrored"], case["args"]
    if "spiders" in case:
        assert len(answer["spiders"]) == case["spiders"], case["args"]
    for spot in case.get("spots", []):
        nearest_px = min(math.dist(spot, found) for found in answer["spots"])
        assert nearest_px <= limits["SPOT_LIMIT_PX"], case["args"]
    return math.dist(answer["center"], case["center"])


@pytest.mark.parametrize(
    "kind", ["mask", "apodizer", "pupil", "lyot", "pokes", "cross", "satspots"]
)
def test_every_group_is_within_its_limit(kind, reference_frames, monkeypatch, capsys):
    limits = runpy.run_path(str(reference_frames / "score"))
    errors_px = defaultdict(list)
    for listing in sorted(reference_frames.rglob("cases.json")):
        monkeypatch.chdir(listing.parent)
        for case in json.loads(listing.read_text()):
            if case["args"][0] == kind:
                status = main(["measure", *case["args"], "--json"])
                answer = json.loads(capsys.readouterr().out)
                limit_px = limits["RMS_LIMIT_PX"].get(case["group"], case.get("within", 0.0))
                errors_px[case["group"], limit_px].append(
                    centre_error_px(case, status, answer, limits)
                )
    assert errors_px
    for (group, limit_px), errors in errors_px.items():
        assert math.hypot(*errors) / math.sqrt(len(errors)) <= limit_px, group
