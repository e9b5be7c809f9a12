"""What the two programs' command lines share: their version, completion and hints."""

import argparse
import re
from collections.abc import Iterator
from difflib import get_close_matches
from typing import Any

_SHELLS = ("bash", "zsh", "tcsh")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version  # Slow to load, and so is shtab.

        print(parser.prog, version("gpialignd"))
        parser.exit()


class _Completion(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, _: Any, shell: Any, *__: Any) -> None:
        import shtab

        for action in _all_actions(parser):
            if getattr(action.type, "__name__", "") == "Path":
                action.complete = shtab.FILE  # type: ignore[attr-defined]
        print(shtab.complete(parser, shell))
        parser.exit()


def add_program_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--version", action=_Version, nargs=0, help="print the version and exit")
    parser.add_argument(
        "--completion", action=_Completion, choices=_SHELLS, help="print a completion script"
    )


def with_hint(message: str, parser: argparse.ArgumentParser) -> str:
    """One of argparse's complaints, with the nearest word that would have been understood."""
    if wrong := re.fullmatch(r"(.*invalid choice: '(.*)') \(choose from (.*)\)", message, re.S):
        choices = [choice.strip("'") for choice in wrong[3].split(", ")]
        nearest = get_close_matches(wrong[2], choices, n=1)
        return f"{wrong[1]}; did you mean '{nearest[0]}'?" if nearest else message
    if wrong := re.match(r"unrecognized arguments:.*? (--[\w-]+)", message):
        options = {name for action in _all_actions(parser) for name in action.option_strings}
        if wrong[1] not in options and (nearest := get_close_matches(wrong[1], options, 1, 0.7)):
            return f"{message}; did you mean '{nearest[0]}'?"
    return message


def _all_actions(parser: argparse.ArgumentParser) -> Iterator[argparse.Action]:
    for action in parser._actions:  # argparse has no public way to list them.
        yield action
        for child in action.choices.values() if isinstance(action.choices, dict) else ():
            if isinstance(child, argparse.ArgumentParser):
                yield from _all_actions(child)
