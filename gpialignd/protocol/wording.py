"""Parts of a run's record in words, for the daemon's events and for front ends alike."""

from collections.abc import Mapping
from typing import Any


def run_title(run: Mapping[str, Any]) -> str:
    """A run's record in a few words, such as ``measure lyot``."""
    args = run["args"]
    verb = "measure" if args.get("measure_only") else run["command"]
    about = [run["sequence"], *map(args.get, ("axis", "selector", "position", "camera"))]
    return " ".join(filter(None, (verb, *about, args["mode"] if verb == "set_mode" else None)))


def moves_in_words(moved: Mapping[str, Mapping[str, Any]]) -> str:
    """A run's ``moved``."""

    def place(at: str | float | None) -> str:
        return f"{at:.6g}" if isinstance(at, float) else at or "no known position"

    return ", ".join(
        f"{name} from {place(move['from'])} to {place(move['to'])} {move['unit']}".rstrip()
        for name, move in moved.items()
    )


def contrast_in_words(curve: Mapping[str, Any]) -> str:
    """One entry of a run's ``contrast``."""
    if error := curve["error"]:
        return f"not measured: {error['message']}"
    text = (
        f"{curve['mean']:.2e} ± {curve['mean_sigma']:.0e} from 4 to "
        f"{min(curve['separations_lod'][-1], 12):g} λ/D, against the {curve['scaled_by']}"
    )
    unlike = ", ".join(f"{name} {at}" for name, at in curve["unlike_mode"].items())
    return f"{text}, and with {unlike}, unlike the mode" if unlike else text
