"""The base of every section of the configuration, a driver's options included."""

import difflib
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationInfo, WrapValidator, model_validator
from pydantic_core import PydanticCustomError

from gpialignd.errors import NotCommissioned

T = TypeVar("T")


def known(value: T | None, key: str) -> T:
    """A setting that the file may leave for commissioning to find."""
    if value is None:
        raise NotCommissioned(f"{key} is not in the configuration, and has not been found yet")
    return value


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, or all of them."""
    by_folded = {name.casefold(): name for name in known}
    nearest = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    if nearest:
        return f"did you mean '{by_folded[nearest[0]]}'?"
    return f"known: {', '.join(by_folded.values()) or 'none'}"


def none_named(what: str, name: str, known: Iterable[str]) -> str:
    return f"no {what} is named '{name}'; {suggest(name, known)}"


class TextFromFolder(str):
    """A value from a file that another extends."""

    folder: Path

    def __new__(cls, text: str, folder: Path) -> Self:
        made = super().__new__(cls, text)
        made.folder = folder
        return made


def _beside_the_file(given: Any, validate: Callable[[Any], Path], info: ValidationInfo) -> Path:
    path = validate(given)
    folder: Path = getattr(given, "folder", (info.context or {}).get("folder", Path()))
    if b"\0" in os.fsencode(path):
        raise ValueError("a path cannot hold a null character")
    try:
        return folder / path.expanduser()
    except RuntimeError:
        raise ValueError(f"there is no home folder for '{path.parts[0]}'") from None


ConfigPath = Annotated[Path, WrapValidator(_beside_the_file)]
"""A path that, if relative, starts from the configuration file's folder."""


class Settings(BaseModel):
    """A section of the configuration: frozen, finite, and with no unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return {} if given is None else given
        for key in given:
            if key not in cls.model_fields:
                raise PydanticCustomError(
                    "unknown_key",
                    "unknown key; {hint}",
                    {"key": key, "hint": suggest(str(key), cls.model_fields)},
                )
        # A section whose lines are all commented out reads as null.
        return {
            key: value
            for key, value in given.items()
            if value is not None or cls.model_fields[key].default_factory is None
        }
