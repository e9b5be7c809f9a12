"""What one run leaves for the next, so that trying a new test takes seconds."""

import hashlib
import json
from functools import cache
from pathlib import Path
from typing import Any

from benchmarks.mutation.checks import PACKAGE

ROOT = PACKAGE.parent
_FOLDER = ROOT / ".mutation_cache"
_SHARED = ("gpialignd/**/*.py", "hardware/**/*.py", "tests/*.py", "benchmarks/mutation/checks.py")


def load(name: str) -> Any:
    path = _FOLDER / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else None


def save(name: str, value: Any) -> None:
    _FOLDER.mkdir(exist_ok=True)
    (part := _FOLDER / f"{name}.part").write_text(json.dumps(value, indent=0))
    part.replace(part.with_suffix(".json"))


def name_for(test_file: Path, tests: list[str]) -> str:
    """It changes with these tests, their helpers, and the code that they test."""
    content = _shared_digest() + test_file.read_bytes() + repr(tests).encode()
    return f"{test_file.stem}-{hashlib.sha256(content).hexdigest()[:16]}"


@cache
def _shared_digest() -> bytes:
    paths = sorted(path for pattern in _SHARED for path in ROOT.glob(pattern))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).digest()
