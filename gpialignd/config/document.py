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
from gpialignd.files import read_whole

KeyPath = tuple[str | int, ...]
_Pairs = dict[Any, tuple[yaml.Node, yaml.Node]]

_MAX_BYTES = 1 << 20
_MAX_VALUES = 100_000
_MAX_DEPTH = 32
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
    text = _read_text(path)
    try:
        return _Reader(text, path).read()
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        hint = " (indent with spaces, not tabs)" if "\\t" in str(error.problem) else ""
        line = mark.line + 1 if mark else 1
        problem = ", ".join(filter(None, (error.context, error.problem)))
        raise BadInput(f"{path}:{line}: not valid YAML: {problem}{hint}") from error
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        problem = f"it holds the control character U+{error.character:04X}"
        raise BadInput(f"{path}:{line}: not valid YAML: {problem}") from error
    except (ValueError, OverflowError) as error:  # PyYAML trusts the numbers in escapes.
        raise BadInput(f"{path}: not valid YAML: {error}") from error
    except RecursionError:
        raise BadInput(f"{path}: nested too deeply, or an alias refers to itself") from None


def _read_text(path: Path) -> str:
    raw = read_whole(path, _MAX_BYTES)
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


class _Reader(yaml.BaseLoader):
    """Counts each use of a node, since aliases let a few lines stand for billions of values."""

    def __init__(self, text: str, path: Path) -> None:
        super().__init__(text)
        self._path = path
        self._places: dict[KeyPath, str] = {}
        self._values = self._characters = 0

    def read(self) -> Document:
        root = self.get_single_node()
        self._values = self._characters = 0
        if not isinstance(root, yaml.MappingNode):
            raise BadInput(f"{self._path}: expected keys and values, such as 'version: 1'")
        return Document(self._path, self._convert(root, ()), self._places)

    def compose_node(self, parent: yaml.Node | None, index: Any) -> Any:
        """Parsing is slow, so a file that is too long as it stands is refused part of the way."""
        if node := super().compose_node(parent, index):
            self._count(node)
        return node

    def _count(self, node: yaml.Node) -> None:
        self._values += 1
        self._characters += len(node.value) if isinstance(node, yaml.ScalarNode) else 0
        if self._values > _MAX_VALUES or self._characters > _MAX_BYTES:
            raise BadInput(
                f"{self._place(node)}: with its aliases and merges written out, the file has "
                f"more than {_MAX_VALUES} keys and values, or {_MAX_BYTES} characters"
            )

    def _place(self, node: yaml.Node) -> str:
        return f"{self._path}:{node.start_mark.line + 1}"

    def _convert(self, node: yaml.Node, keys: KeyPath) -> Any:
        self._count(node)
        if len(keys) > _MAX_DEPTH:
            raise RecursionError
        if isinstance(node, yaml.ScalarNode):
            return None if node.style is None and node.value in _NULLS else node.value
        if isinstance(node, yaml.SequenceNode):
            children = {index: (item, item) for index, item in enumerate(node.value)}
            return list(self._convert_children(children, keys).values())
        return self._convert_children(self._pairs(node), keys)

    def _convert_children(self, children: _Pairs, keys: KeyPath) -> dict[Any, Any]:
        converted = {}
        for key, (key_node, value_node) in children.items():
            self._places[(*keys, key)] = self._place(key_node)
            converted[key] = self._convert(value_node, (*keys, key))
        return converted

    def _pairs(self, node: yaml.Node) -> _Pairs:
        """A mapping's nodes by key, with those of ``<<`` underneath its own."""
        if not isinstance(node, yaml.MappingNode):
            raise BadInput(f"{self._place(node)}: '<<' takes keys and values")
        own: _Pairs = {}
        for key, value in node.value:
            self._count(key)
            if not isinstance(key, yaml.ScalarNode):
                raise BadInput(f"{self._place(key)}: a key must be a plain name")
            if key.value in own:
                raise BadInput(
                    f"{self._place(key)}: duplicate key '{key.value}', first given on line "
                    f"{own[key.value][0].start_mark.line + 1}; remove one of them"
                )
            own[key.value] = (key, value)
        merged: _Pairs = {}
        if "<<" in own:
            source = own.pop("<<")[1]
            for each in source.value[::-1] if isinstance(source, yaml.SequenceNode) else [source]:
                self._count(each)
                merged |= self._pairs(each)
        return merged | own
