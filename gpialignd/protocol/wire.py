"""Bytes on the wire: JSON within stated limits, UTC times and images."""

import base64
import json
import math
from datetime import UTC, datetime
from typing import Any, NoReturn

from gpialignd.errors import GpialignError

RequestId = str | int

PROTOCOL_VERSION = 1
DEFAULT_COMMAND_ENDPOINT = "tcp://127.0.0.1:5730"
DEFAULT_TELEMETRY_ENDPOINT = "tcp://127.0.0.1:5731"

MAX_REQUEST_BYTES = 64 * 1024
"""A longer request gets an error."""
MAX_WIRE_BYTES = 4 * 1024 * 1024
"""A longer one still is never read: ZeroMQ drops the connection."""
MAX_NESTING = 8

FINAL_STATES = frozenset({"succeeded", "failed", "aborted", "interrupted"})
IMAGE_DTYPE = "<f4"


class BadRequest(GpialignError):
    """A message that is not a well-formed command."""

    code = "bad_request"


def success(id: RequestId | None, result: dict[str, Any]) -> dict[str, Any]:
    return {"id": id, "ok": True, "result": result}


def encoded_success(id: bytes, result: bytes) -> bytes:
    """A reply, from its parts as they are already encoded."""
    return b'{"id":%b,"ok":true,"result":%b}' % (id, result)


def failure(id: RequestId | None, error: GpialignError) -> dict[str, Any]:
    return {"id": id, "ok": False, "error": error.as_dict()}


def utc_now() -> str:
    return utc_text(datetime.now(UTC))


def utc_text(moment: datetime) -> str:
    """Always of one width, so that times sort as text."""
    return moment.astimezone(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def encode(message: Any) -> bytes:
    """Standard JSON, always: records and numpy values become plain ones, and NaN becomes null."""
    try:
        return _ENCODER.encode(message).encode()
    except ValueError:
        lenient = json.dumps(message, default=_plain)
        return _ENCODER.encode(json.loads(lenient, parse_constant=lambda _: None)).encode()


def decode(payload: bytes) -> dict[str, Any]:
    """A JSON object. It may still hold NaN or be nested too deeply: see ``check_values``."""
    if len(payload) > MAX_REQUEST_BYTES:
        raise BadRequest(f"the request is longer than {MAX_REQUEST_BYTES} bytes")
    try:
        message = _DECODER.decode(payload.decode())
    except RecursionError:
        _too_deep()
    except ValueError as error:
        raise BadRequest(f"the request is not UTF-8 JSON: {error}") from None
    if not isinstance(message, dict):
        raise BadRequest("the request must be a JSON object")
    return message


def check_values(value: Any, depth: int = 1) -> None:
    """Python's JSON reader takes NaN, and reads 1e999 as infinity."""
    if isinstance(value, dict | list):
        if depth > MAX_NESTING:
            _too_deep()
        for item in value.values() if isinstance(value, dict) else value:
            if type(item) is not str:
                check_values(item, depth + 1)
    elif isinstance(value, float) and not math.isfinite(value):
        raise BadRequest("the request holds a number that is not finite")


def describe_image(image: Any) -> tuple[dict[str, Any], bytes]:
    """An array's shape and type, and its bytes, row after row from y = 0."""
    return {"shape": image.shape, "dtype": IMAGE_DTYPE}, image.astype(IMAGE_DTYPE).tobytes()


def pack_image(image: Any) -> dict[str, Any]:
    """An array inside JSON, for a reply."""
    description, pixels = describe_image(image)
    return description | {"base64": base64.b64encode(pixels).decode()}


def unpack_image(packed: dict[str, Any]) -> Any:
    import numpy as np  # Most commands need none, and start faster without it.

    pixels = np.frombuffer(base64.b64decode(packed["base64"]), packed["dtype"])
    return pixels.reshape(packed["shape"])


def _too_deep() -> NoReturn:
    raise BadRequest(f"the request is nested more than {MAX_NESTING} deep") from None


def _plain(value: Any) -> Any:
    if hasattr(value, "model_dump"):  # A record. Importing its type would slow every client.
        return value.model_dump()
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    unique = dict(pairs)
    if len(unique) < len(pairs):
        raise ValueError("a key is given twice")
    return unique


_ENCODER = json.JSONEncoder(allow_nan=False, default=_plain, separators=(",", ":"))
_DECODER = json.JSONDecoder(object_pairs_hook=_without_duplicates)
