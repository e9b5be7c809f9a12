"""Prints docs/reference.md, from the docstrings of the public names."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import griffe

_ROOT = Path(__file__).parents[1]
_PUBLIC = {
    "gpialignd.client": None,
    "gpialignd.errors": (
        *("GpialignError", "BadInput", "NotFound", "NoPattern", "WrongMask"),
        *("Refused", "NotCommissioned", "DeviceFault", "Aborted"),
    ),
    "gpialignd.vision": None,
    "gpialignd.fits.reading": ("read_fits", "FitsImage"),
    "gpialignd.devices.interfaces": None,
    "gpialignd.recipes": None,
    "gpialign_hardware.sim": ("Bench",),
}
"""By module. None stands for its ``__all__``."""
_HEAD = """\
# Python reference

These are the names that [stay stable](architecture.md#what-stays-stable). `make reference` writes
this page from their docstrings. The classes of `gpialignd.contract` are described under
[writing a driver](drivers/plug-ins.md#the-contract-suite), and `SimOptions` under the
[simulator](simulator.md#options).
"""
_NOT_PUBLIC = ("model_config", "traits")


def reference() -> str:
    loader = griffe.GriffeLoader(search_paths=[_ROOT, _ROOT / "hardware"])
    for package in ("gpialignd", "gpialign_hardware"):
        loader.load(package)
    parts = [_HEAD.rstrip()]
    for path, names in _PUBLIC.items():
        module = loader.modules_collection[path]
        parts += [f"## `{path}`", *_prose(module)]
        for name in names or module.exports:
            parts += [f"### `{name}`", *_described(module[name])]
    return "\n\n".join(parts).replace("``", "`").replace("\0", "```") + "\n"


def _described(named: Any) -> Iterator[str]:
    if named.is_function:
        yield f"\0text\n{_signature(named)}\n\0"
    elif named.is_class and (bases := [f"`{it}`" for it in named.bases if _is_shown(it)]):
        yield f"It extends {', '.join(bases)}."
    yield from _prose(named)
    members = named.members.values() if named.is_class else ()
    shown = [it for it in members if it.name == "__init__" or not it.name.startswith("_")]
    if lines := [_member(it) for it in shown if it.name not in _NOT_PUBLIC]:
        yield "\n".join(lines)


def _is_shown(base: object) -> bool:
    return not str(base).startswith(("_", "ABC"))


def _member(member: Any) -> str:
    code = _signature(member) if member.is_function else member.name
    if member.is_attribute and member.annotation:
        code += f": {member.annotation}"
    elif member.is_attribute and str(member.value).startswith("'"):
        code += f" = {member.value}"
    return " ".join([f"- `{code}`", *(" ".join(text.split()) for text in _prose(member))])


def _signature(function: Any) -> str:
    words = []
    for each in (it for it in function.parameters if it.name not in ("self", "cls", *_NOT_PUBLIC)):
        if each.kind is griffe.ParameterKind.keyword_only and "*" not in words:
            words.append("*")
        if each.kind is griffe.ParameterKind.var_positional:
            words.append(f"*{each.name}")
        elif each.kind is griffe.ParameterKind.var_keyword:
            words.append(f"**{each.name}")
        else:
            words.append(f"{each.name}={each.default}" if each.default else each.name)
    if function.name == "__init__":
        return f"{function.parent.name}({', '.join(words)})"
    return f"{function.name}({', '.join(words)}) -> {function.returns}"


def _prose(named: Any) -> Iterator[str]:
    for section in named.docstring.parse("google", warnings=False) if named.docstring else ():
        if isinstance(section.value, str):
            yield section.value
        elif section.kind is griffe.DocstringSectionKind.returns:
            yield f"**Returns:** {_one_line(' '.join(it.description for it in section.value))}"
        else:
            raises = section.kind is griffe.DocstringSectionKind.raises
            yield "\n".join(
                f"- {f'**Raises** `{it.annotation}`' if raises else f'`{it.name}`'}: "
                + _one_line(it.description)
                for it in section.value
            )


def _one_line(text: str) -> str:
    return " ".join(text.split())


if __name__ == "__main__":
    print(reference(), end="")
