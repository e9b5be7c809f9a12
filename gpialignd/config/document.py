"""YAML as people save it, with the line of every key.

Scalars stay text until the schema says what they are. That is how ``1e-3`` becomes a number,
``010`` ten, and ``off`` either false or the name of a position, as each is meant.
"""

import codecs
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from gpialignd.errors import BadInput

KeyPath = tuple[str | int, ...]

_MAX_BYTES = 1 << 20
_MAX_VALUES = 100_000
_NULLS = {"", "~", "null", "Null", "NULL"}
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass
class Document:
    path: Path
    data: dict[str, Any] = field(default_factory=dict)
    places: dict[KeyPath, str] = field(default_factory=dict)

    def error(self, keys: KeyPath, problem: str) -> BadInput:
        """An error that points at ``keys``, or at the nearest of its parents that is written."""
        written: KeyPath = ()
        for key in keys:
            if (*written, key) in self.places:
                written += (key,)
        named = written if keys[-1:] == written[-1:] else (*written, keys[-1])
        label = f"{'.'.join(map(str, named))}: " if named else ""
        return BadInput(f"{self.places.get(written, self.path)}: {label}{problem}")


def read_document(path: Path) -> Document:
    document = Document(path)
    text = _read_text(path)
    try:
        root = yaml.compose(text, yaml.BaseLoader)
        if not isinstance(root, yaml.MappingNode):
            raise BadInput(f"{path}: expected keys and values, such as 'version: 1'")
        document.data = _convert(root, (), document)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        hint = " (indent with spaces, not tabs)" if "\\t" in str(error.problem) else ""
        line = mark.line + 1 if mark else 1
        problem = ", ".join(filter(None, (error.context, error.problem)))
        raise BadInput(f"{path}:{line}: not valid YAML: {problem}{hint}") from error
    except yaml.YAMLError as error:
        raise BadInput(f"{path}: not valid YAML: {error}") from error
    except RecursionError:
        raise BadInput(f"{path}: nested too deeply, or an alias refers to itself") from None
    return document


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise BadInput(f"{path}: {error.strerror}") from error
    if len(raw) > _MAX_BYTES:
        raise BadInput(f"{path}: larger than the limit of {_MAX_BYTES} bytes")
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise BadInput(f"{path}:{line}: not UTF-8 or UTF-16; save the file as UTF-8") from error
    # Tabs at the ends of lines, and spaces pasted from a web page, look like nothing at all.
    lines = text.replace("\u00a0", " ").rstrip("\x1a").splitlines()
    return "".join(f"{line.rstrip()}\n" for line in lines)


def _convert(node: yaml.Node, keys: KeyPath, document: Document) -> Any:
    if len(document.places) > _MAX_VALUES:
        raise BadInput(f"{document.path}: its aliases expand to more than {_MAX_VALUES} values")
    if isinstance(node, yaml.ScalarNode):
        return None if node.style is None and node.value in _NULLS else node.value
    if isinstance(node, yaml.SequenceNode):
        children = {index: (item, item) for index, item in enumerate(node.value)}
        return list(_convert_children(children, keys, document).values())
    return _convert_children(_pairs(node, document.path), keys, document)


def _convert_children(
    children: dict[Any, tuple[yaml.Node, yaml.Node]], keys: KeyPath, document: Document
) -> dict[Any, Any]:
    converted = {}
    for key, (key_node, value_node) in children.items():
        document.places[(*keys, key)] = f"{document.path}:{key_node.start_mark.line + 1}"
        converted[key] = _convert(value_node, (*keys, key), document)
    return converted


def _pairs(node: yaml.Node, path: Path) -> dict[str, tuple[yaml.Node, yaml.Node]]:
    """A mapping's nodes by key, with those of ``<<`` underneath its own."""
    if not isinstance(node, yaml.MappingNode):
        raise BadInput(f"{path}:{node.start_mark.line + 1}: '<<' takes keys and values")
    own: dict[str, tuple[yaml.Node, yaml.Node]] = {}
    for key, value in node.value:
        place = f"{path}:{key.start_mark.line + 1}"
        if not isinstance(key, yaml.ScalarNode):
            raise BadInput(f"{place}: a key must be a plain name")
        if key.value in own:
            raise BadInput(
                f"{place}: duplicate key '{key.value}', first given on line "
                f"{own[key.value][0].start_mark.line + 1}; remove one of them"
            )
        own[key.value] = (key, value)
    merged: dict[str, tuple[yaml.Node, yaml.Node]] = {}
    if "<<" in own:
        source = own.pop("<<")[1]
        for each in source.value if isinstance(source, yaml.SequenceNode) else [source]:
            merged = _pairs(each, path) | merged
    return merged | own
