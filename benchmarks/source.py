"""Says which source a benchmark measures, so that its table is kept until that source changes."""

import ast
import hashlib
import subprocess
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).parents[1]
_PRODUCT = ("gpialignd", "hardware")
_ALSO_USED = {"epics_benches": ("config", "tests/epics"), "mutation": ("tests", "benchmarks")}
_ONLY_PRESENT = ("benchmarks.headlines", "benchmarks.page", "benchmarks.source")


def digest(benchmark: str) -> str:
    """Of the product, the benchmark and what it imports. The manual has no part in it."""
    whole = hashlib.sha256()
    for path in _files(benchmark):
        whole.update(path.relative_to(ROOT).as_posix().encode())
        whole.update(hashlib.sha256(path.read_bytes()).digest())
    return whole.hexdigest()[:16]


def commit(benchmark: str) -> str:
    """In words, which say so if the files that are measured differ from the commit's."""
    try:
        head = _git("rev-parse", "--short", "HEAD").strip()
        changed = _git("status", "--porcelain", "--", *_PRODUCT, *map(str, _files(benchmark)))
    except (OSError, subprocess.CalledProcessError):
        return "an unknown commit"
    return f"commit {head}" + (" with uncommitted changes" if changed else "")


def changed_since(commit: str) -> list[str]:
    """The files that now differ from that commit's, whether or not they are committed."""
    tracked = _git("diff", "--name-only", commit, "--")
    return (tracked + _git("ls-files", "--others", "--exclude-standard")).splitlines()


def _git(*arguments: str) -> str:
    return subprocess.check_output(["git", *arguments], cwd=ROOT, text=True)


def _files(benchmark: str) -> list[Path]:
    folders = (*_PRODUCT, *_ALSO_USED.get(benchmark, ()))
    found = {
        path
        for folder in folders
        for path in (ROOT / folder).rglob("[!.]*")
        if path.is_file() and "__pycache__" not in path.parts
    }
    modules = [f"benchmarks.{benchmark}", f"benchmarks.{benchmark}.__main__"]
    for module in modules:
        path = ROOT / f"{module.replace('.', '/')}.py"
        if path.exists() and path not in found and module not in _ONLY_PRESENT:
            found.add(path)
            modules += [each for each in _imports(path) if each.startswith("benchmarks.")]
    return sorted(found)


def _imports(path: Path) -> Iterator[str]:
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            yield node.module
            yield from (f"{node.module}.{each.name}" for each in node.names)
