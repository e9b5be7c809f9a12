"""Fetching a run from the daemon, with its pictures."""

import base64
from typing import Any

from gpialignd.client import Client
from gpialignd.errors import GpialignError
from gpialignd.protocol.wire import unpack_image
from gpialignd.protocol.wording import run_title


def fetch_report(client: Client, run_id: str) -> tuple[dict[str, Any], bytes]:
    """The run, and its page."""
    from gpialignd.report.page import render_report  # matplotlib is slow to load

    run, views = fetch_pictured_run(client, run_id)
    return run, render_report(run_title(run), run, views).encode(errors="backslashreplace")


def fetch_frame_file(client: Client, run_id: str, step: int) -> bytes:
    packed = client.request("get_frame_file", {"run_id": run_id, "step": step})
    return base64.b64decode(packed["base64"])


def fetch_pictured_run(client: Client, run_id: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The run with its steps, and by sequence the views of its last measurement, where kept.

    Commissioning's own pictures go by their purpose.
    """
    run = client.request("get_run", {"run_id": run_id})
    last_steps = {
        step.get("sequence", step.get("purpose", "")): step
        for step in run["steps"]
        if _shows_its_own(step)
    }
    views = {}
    for sequence, step in last_steps.items():
        try:
            frames = client.request("get_frames", {"run_id": run_id, "step": step["step"]})
        except GpialignError as error:
            if error.code != "no_frames":
                raise
            continue
        views[sequence] = {
            name: (unpack_image(view), view["overlay"]) for name, view in frames["views"].items()
        }
    return run, views


def _shows_its_own(step: dict[str, Any]) -> bool:
    """A hold's frames belong to another sequence, unless they are why this one failed."""
    return "sensor" in step and (step.get("measurement") == step.get("sequence") or "error" in step)
