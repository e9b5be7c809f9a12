"""Fills the report's template."""

import base64
import io
import json
from collections.abc import Mapping, Sequence
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from gpialignd.plots.chart import draw_chart
from gpialignd.plots.contrast import draw_contrast
from gpialignd.plots.overlay import draw_fit
from gpialignd.plots.run import VIEW_TITLES, draw_convergence
from gpialignd.protocol.wording import contrast_in_words

Json = Mapping[str, Any]

_PICTURE_INCHES = (3.7, 3.1)
_PICTURE_DPI = 130
_TEMPLATES = Environment(
    loader=PackageLoader("gpialignd.report", "."),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


def render_report(title: str, run: Json, views: Mapping[str, Json]) -> str:
    """``run`` has its steps. ``views`` has, by sequence and view, an image and its shapes."""
    exposures = [step for step in run["steps"] if "sensor" in step]
    findings = run.get("finding_details", ())
    if findings:  # Each has its own picture, so only what failed needs another.
        exposures = [step for step in exposures if "error" in step and run["error"]][-1:]
    curves = run.get("contrast", ())
    exposures = [step for step in exposures if not curves or step["kind"] == "measure"]
    sequences = dict.fromkeys(step.get("sequence", "") for step in exposures)
    return _TEMPLATES.get_template("report.html").render(
        title=title,
        run=run,
        verdict=_verdict(run),
        findings=[_finding(each, views) for each in findings],
        contrast_lines=[(each["when"], contrast_in_words(each)) for each in curves],
        contrast_pictures=_contrast_pictures(curves, views),
        sections=[_section(run, name, views.get(name, {})) for name in sequences],
        moves=[step for step in run["steps"] if step["kind"] == "move"],
    )


def _verdict(run: Json) -> tuple[str, str]:
    """Its tone and its words. A run that only measures succeeds whatever it finds."""
    if run["state"] != "succeeded":
        return "bad" if run["state"] == "failed" else "caution", run["state"].capitalize()
    if not run["alignments"]:
        return "plain", "Done"
    if all(each["within_tolerance"] for each in run["alignments"]):
        return "good", "In tolerance"
    return "bad", "Out of tolerance"


def _section(run: Json, sequence: str, views: Json) -> Json:
    alignment = next((each for each in run["alignments"] if each["name"] == sequence), None)
    pictures = {}
    for view, (image, shapes) in views.items():
        figure = _figure()
        draw_fit(figure.add_subplot(), image, shapes)
        pictures[VIEW_TITLES.get(view, view)] = _data_url(figure)
    if alignment and alignment["initial"] is not None:
        figure = _figure()
        draw_convergence(figure.add_subplot(), alignment, run["steps"])
        pictures["convergence"] = _data_url(figure)
    return {"name": sequence, "alignment": alignment, "pictures": pictures, "kept": bool(views)}


def _contrast_pictures(curves: Sequence[Json], views: Mapping[str, Json]) -> dict[str, str]:
    pictures = {}
    if measured := [each for each in curves if not each["error"]]:
        draw_contrast((figure := _figure()).add_subplot(), measured)
        pictures["mean in rings; a triangle is an upper limit"] = _data_url(figure)
    for each in measured:
        if view := views.get(f"contrast {each['when']}"):
            draw_fit((figure := _figure()).add_subplot(), *view["image"])
            pictures[f"the star, {each['when']}"] = _data_url(figure)
    return pictures


def _finding(finding: Json, views: Mapping[str, Json]) -> Json:
    figure = None
    if finding["chart"]:
        draw_chart((figure := _figure()).add_subplot(), finding["chart"])
    elif view := views.get(finding["picture"]):
        draw_fit((figure := _figure()).add_subplot(), *view["image"])
    value = None if finding["value"] is None else json.dumps(finding["value"])
    return {**finding, "value": value, "url": figure and _data_url(figure)}


def _figure() -> Figure:
    return Figure(figsize=_PICTURE_INCHES, dpi=_PICTURE_DPI, layout="constrained")


def _data_url(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
