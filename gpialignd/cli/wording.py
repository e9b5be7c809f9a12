"""Runs, steps and alignments as lines of text."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from gpialignd.cli.output import table
from gpialignd.protocol.wording import contrast_in_words, moves_in_words, run_title

Json = Mapping[str, Any]


def number(value: float | None) -> str | None:
    return None if value is None else f"{value:.4f}"


def residual(record: Json) -> str | None:
    if record.get("residual") is None:
        return None
    return f"{record['residual']:.4f} ± {record['sigma']:.4f}"


def rotation(record: Json) -> str | None:
    if record.get("rotation_deg") is None:
        return None
    return f"{record['rotation_deg']:+.4f} ± {record['rotation_sigma_deg']:.4f}"


def step_line(step: Json) -> str:
    if step["kind"] == "expose":
        what = f"pictured {step['purpose']}" if "purpose" in step else f"exposed {step['sensor']}"
    elif step["kind"] == "move":
        places = ", ".join(f"{axis} {number(at)}" for axis, at in step["to"].items())
        what = f"moved ({step['purpose']}): {places}"
    elif "error" in step:
        what = f"{step['measurement']} ({step['purpose']}): {step['error']['message']}"
    else:
        labels = ("x ", "y ") if len(step["offset"]) == 2 else ("",)
        offset = ", ".join(f"{at}{it:+.4f}" for at, it in zip(labels, step["offset"], strict=True))
        what = (
            f"{step['measurement']} ({step['purpose']}): "
            f"{offset}, ± {step['sigma']:.4f} {step['unit']}"
        )
        if turned := rotation(step):
            what += f"; rotation {turned} deg"
    return f"{step['step']:4}  {what}"


def levels(step: Json) -> str:
    """Of a picture that was asked for."""
    if (peak := step.get("peak")) is None:
        return "no pixel has a value"
    if (share := step.get("saturated_share")) is None:
        return f"peak {peak:.6g}; the camera's saturation is not configured"
    return f"peak {peak:.6g}; {100 * share:.3g} % of the pixels are saturated"


def run_summary(run: Json) -> str:
    lines = []
    if run["alignments"]:
        heading = ("alignment", "before", "after", "tolerance", "unit", "corrections", "verdict")
        rows = [row for each in run["alignments"] for row in _alignment_rows(each)]
        lines += [table(heading, rows), ""]
    lines += [
        f"{each['name']} {name}: {value:.3f}"
        for each in run["alignments"]
        for name, value in each.get("details", {}).items()
    ]
    if findings := run.get("finding_details"):
        lines += [_findings_table(findings), ""]
    if curves := run.get("contrast"):
        lines += [_contrast_table(curves), *contrast_lines(curves), ""]
    lines += [f"moved {moves_in_words({name: it})}" for name, it in run.get("moved", {}).items()]
    lines += [f"not moved: {why}" for why in run.get("not_applied", {}).values()]
    simulated = " (simulated)" if run["simulated"] else ""
    lines.append(f"{run_title(run)} {run['state']}{simulated}: run {run['run_id']}")
    if error := run["error"]:
        lines += [f"{error['message']} [{error['code']}]", error["advice"]]
    return "\n".join(lines)


def contrast_lines(curves: Sequence[Json]) -> list[str]:
    return [f"raw contrast {each['when']}: {contrast_in_words(each)}" for each in curves]


def _contrast_table(curves: Sequence[Json]) -> str:
    columns = [
        {
            lod: f"{value:.2e} ± {sigma:.0e}"
            for lod, value, sigma in zip(
                it["separations_lod"], it["contrasts"], it["sigmas"], strict=True
            )
        }
        for it in curves
    ]
    rows = [(f"{lod:g}", *(it.get(lod) for it in columns)) for lod in sorted(set().union(*columns))]
    return table(("λ/D", *(it["when"] for it in curves)), rows)


def _found_value(finding: Json) -> str:
    return f"{json.dumps(finding['value'])} ± {finding['sigma']:g} {finding['unit']}".rstrip()


def _findings_table(findings: Sequence[Json]) -> str:
    """The responses are left to the report."""
    rows = [
        (
            ".".join(each["key"][{"devices": 1, "alignment": 2}.get(each["key"][0], 0) :]),
            each["note"]
            if each["value"] is None
            else _found_value(each) + " (a typed value wins)" * each["is_typed"],
        )
        for each in findings
        if each["key"][0] != "response"
    ]
    return table(("key", "found"), sorted(rows))


def _alignment_rows(result: Json) -> list[list[object]]:
    verdict = result["state"]
    if verdict == "succeeded":
        verdict = "in tolerance" if result["within_tolerance"] else "OUT OF TOLERANCE"
    before, after = number(result["initial"]), residual(result)
    tolerance = f"{result['tolerance']:g}"
    rows = [
        [result["name"], before, after, tolerance, result["unit"], result["corrections"], verdict]
    ]
    if cells := rotation_cells(result):
        rows.append(["  rotation", "", *cells, "", ""])
    return rows


def rotation_cells(record: Json) -> list[str | None]:
    """Its value, tolerance and unit, or nothing if it has neither a value nor a tolerance."""
    turned, tolerance = rotation(record), record.get("rotation_tolerance_deg")
    return [turned, tolerance and f"{tolerance:g}", "deg"] if turned or tolerance else []
