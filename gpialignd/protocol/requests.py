"""The envelope around a command, and its reply."""

from dataclasses import dataclass
from typing import Annotated, Any, TypeVar

from pydantic import Field, ValidationError

from gpialignd.protocol.commands import COMMANDS, Command, Message, Name, Time
from gpialignd.protocol.wire import BadRequest, RequestId, check_values
from gpialignd.settings import suggest

M = TypeVar("M", bound=Message)

_MAX_ID_LENGTH = 128
_MAX_ERROR_LENGTH = 400


class Envelope(Message):
    id: Annotated[str, Field(min_length=1, max_length=_MAX_ID_LENGTH)] | int
    command: Name
    args: dict[str, Any] | None = None
    client: Name | None = Field(default=None, description="Who is asking.")
    deadline: Time | None = Field(default=None, description="Refuse it if it arrives later.")
    validate_only: bool = Field(default=False, description="Answer as usual, but do nothing.")


@dataclass(frozen=True)
class Request:
    envelope: Envelope
    command: Command


def request_id(message: dict[str, Any]) -> RequestId | None:
    """The id to reply to, if even a broken request has a usable one."""
    found = message.get("id")
    return found if type(found) in (str, int) and len(str(found)) <= _MAX_ID_LENGTH else None


def parse_request(message: dict[str, Any]) -> Request:
    check_values(message)
    envelope = _validated(Envelope, message)
    if envelope.command not in COMMANDS:
        hint = suggest(envelope.command, COMMANDS)
        raise BadRequest(f"no command '{envelope.command}'; {hint}", code="unknown_command")
    return Request(envelope, _validated(COMMANDS[envelope.command], envelope.args or {}))


def _validated(model: type[M], given: dict[str, Any]) -> M:
    try:
        return model.model_validate(given)
    except ValidationError as invalid:
        errors = invalid.errors(include_input=False)
        error = next((each for each in errors if each["type"] == "extra_forbidden"), errors[0])
    where = str(error["loc"][0])[:_MAX_ID_LENGTH] if error["loc"] else "args"
    problem = error["msg"]
    if error["type"] == "extra_forbidden":
        problem = f"unknown key; {suggest(where, model.model_fields)}"
    raise BadRequest(f"{where}: {problem}"[:_MAX_ERROR_LENGTH])
