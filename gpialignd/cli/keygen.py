"""Making CURVE keys."""

import argparse
import os
import re
from contextlib import suppress
from pathlib import Path

from gpialignd.cli.connection import Subparsers
from gpialignd.cli.output import show
from gpialignd.errors import BadInput
from gpialignd.files import cause
from gpialignd.protocol.keys import read_public_key


def add_parser(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser("keygen", help="make a CURVE key pair for a daemon or a client")
    parser.add_argument("key_name", metavar="NAME")
    parser.add_argument("--dir", type=Path, default=Path(), help="default: the current folder")
    parser.set_defaults(handler=_keygen)


def _keygen(args: argparse.Namespace) -> int:
    from zmq.auth import create_certificates

    name = args.key_name
    if not re.fullmatch(r"\w[\w.-]{0,31}", name, re.ASCII):
        raise BadInput("a key's name is up to 32 letters, digits, dots, dashes or underscores")
    public, secret = (args.dir / f"{name}.{ending}" for ending in ("key", "key_secret"))
    if existing := next(filter(os.path.lexists, (secret, public)), None):
        raise BadInput(f"{existing} exists; a key is never overwritten")
    old_mask = os.umask(0o077)
    try:
        args.dir.mkdir(parents=True, exist_ok=True)
        create_certificates(args.dir, name)
        public.chmod(0o644)
    except OSError as error:
        for path in (secret, public):  # Half a pair would be in the way of the next try.
            with suppress(OSError):
                path.unlink()
        raise BadInput(f"cannot write keys to {args.dir}: {cause(error)}") from error
    finally:
        os.umask(old_mask)
    key = read_public_key(public).decode()
    text = (
        f"secret key: {secret}\npublic key: {public}\n\n"
        "To let a client in with it, add this under security.clients:\n"
        f'  {name}: {{public_key: "{key}", role: observer}}'
    )
    files = {"secret_key_file": str(secret), "public_key_file": str(public)}
    show(args, {"public_key": key, **files}, text)
    return 0
