"""CURVE key files, in ZeroMQ's certificate format."""

from pathlib import Path

from zmq.utils import z85

from gpialignd.errors import BadInput

_KEY_BYTES = 32


def read_public_key(path: Path) -> bytes:
    return _read(path)[0]


def read_key_pair(path: Path) -> tuple[bytes, bytes]:
    public, secret = _read(path)
    if secret is None:
        raise BadInput(f"{path} holds no secret key; use the file that ends in .key_secret")
    return public, secret


def _read(path: Path) -> tuple[bytes, bytes | None]:
    from zmq.auth import load_certificate  # Loads asyncio, which a plain client does without.

    try:
        public, secret = load_certificate(path)
        if any(len(z85.decode(key)) != _KEY_BYTES for key in (public, secret or public)):
            raise ValueError("a key has the wrong length")
    except (OSError, ValueError, KeyError) as error:
        raise BadInput(f"{path} is not a usable key file: {error}") from error
    return public, secret
