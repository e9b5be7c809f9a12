"""A measurement as text for people."""

from typing import Any

_FIRST = ("center", "sigma_px")


def describe(result: dict[str, Any]) -> str:
    """One field to a line, and one line for each item of a list such as the spots."""
    x, y = result["center"]
    rows = [("center", f"x {x:.3f}, y {y:.3f}  +- {result['sigma_px']:.2g} px")]
    for name, value in result.items():
        if name == "slices":
            rows += [(f"slice {index}", _slice(each)) for index, each in enumerate(value)]
        elif name not in _FIRST:
            nested = _is_list(value) and any(_is_list(v) or isinstance(v, dict) for v in value)
            items = value if nested else [value]
            rows += [("" if index else name, _text(item)) for index, item in enumerate(items)]
    width = max(len(label) for label, _ in rows)
    return "\n".join(f"{label:{width}}  {text}" for label, text in rows)


def _slice(each: dict[str, Any]) -> str:
    wavelength = f"{each['wavelength_um']:.4f} um  " if each["wavelength_um"] else ""
    if not each["good"]:
        return f"{wavelength}bad: {each['reason']}"
    return f"{wavelength}center {_text(each['center'])}  radius {each['radius_px']:.2f} px"


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return "  ".join(f"{name} {_text(item)}" for name, item in value.items())
    if _is_list(value):
        return f"({', '.join(map(_text, value))})"
    if isinstance(value, float):
        return f"{value:.3f}" if 0.01 <= abs(value) < 1e6 else f"{value:.3g}"
    return str(value)


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple)
