"""CURVE key files, in ZeroMQ's certificate format."""

import re
import struct
from pathlib import Path

from zmq.utils import z85

from gpialignd.errors import BadInput
from gpialignd.files import read_whole

_KEY_BYTES = 32
_MAX_FILE_BYTES = 1 << 16
_KEY_LINE = re.compile(rb"^[ \t]*(public|secret)-key[ \t]*=(.*)", re.MULTILINE)


def read_public_key(path: Path) -> bytes:
    return _read(path)[0]


def read_key_pair(path: Path) -> tuple[bytes, bytes]:
    public, secret = _read(path)
    if secret is None:
        raise BadInput(f"{path} holds no secret key; use the file that ends in .key_secret")
    return public, secret


def _read(path: Path) -> tuple[bytes, bytes | None]:
    # pyzmq's own reader takes only a path, and would never finish with a pipe or a device.
    lines = _KEY_LINE.findall(read_whole(path, _MAX_FILE_BYTES))
    keys: dict[bytes, bytes] = {kind: key.strip(b" \t\r'\"") for kind, key in lines}
    if b"public" not in keys:
        raise BadInput(f"{path} is not a usable key file: it holds no public key")
    if not all(map(_is_key, keys.values())):
        raise BadInput(f"{path} is not a usable key file: a key is damaged or cut short")
    return keys[b"public"], keys.get(b"secret")


def _is_key(text: bytes) -> bool:
    try:
        return len(z85.decode(text)) == _KEY_BYTES
    except (ValueError, KeyError, struct.error):
        return False
