"""One device's properties, kept up to date from an INDI server's stream of XML."""

import codecs
import re
import select
import socket
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any
from xml.etree.ElementTree import Element, SubElement, XMLPullParser, tostring

from gpialignd.errors import DeviceFault
from gpialignd.settings import suggest

_VECTOR = re.compile(r"(def|set)(Number|Switch|Text|Light|BLOB)Vector")
_CHUNK_BYTES = 1 << 20


@dataclass
class Property:
    name: str
    kind: str
    state: str = "Idle"
    members: dict[str, Element] = field(default_factory=dict)
    definitions: int = 0
    """How often the device has described it, which it does once for each request."""
    busy_reports: int = 0

    def member(self, name: str) -> Element:
        if name not in self.members:
            raise DeviceFault(f"{self.name} has no element '{name}'; {suggest(name, self.members)}")
        return self.members[name]

    def text(self, name: str) -> str:
        return (self.member(name).text or "").strip()

    def number(self, name: str) -> float:
        return parse_number(self.text(name))

    def limits(self, name: str) -> tuple[float, float] | None:
        low, high = (parse_number(self.member(name).get(end, "0")) for end in ("min", "max"))
        return (low, high) if low < high else None


def parse_number(text: str) -> float:
    """A decimal or, as the protocol allows, a sexagesimal such as ``-0:30:00``."""
    parts = re.split(r"[:; ]+", text.strip())
    size = sum(abs(float(part)) / 60.0**place for place, part in enumerate(parts))
    return -size if parts[0].startswith("-") else size


class Session:
    def __init__(self, host: str, port: int, device: str, patience_s: float) -> None:
        self.properties: dict[str, Property] = {}
        self.last_message = ""
        self._device = device
        self._server = f"the INDI server at {host}:{port}"
        try:
            self._socket = socket.create_connection((host, port), patience_s)
        except OSError as error:
            raise DeviceFault(f"cannot reach {self._server}: {error.strerror or error}") from error
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # Drivers are not held to UTF-8, and one stray degree sign would end the parse.
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")
        parser: Any = XMLPullParser(("start", "end"))
        parser.feed("<stream>")  # The protocol has no root element.
        self._root: Element = next(parser.read_events())[1]
        self._parser = parser
        self._depth = 0

    @property
    def is_receiving(self) -> bool:
        """A message, such as a large image, has begun to arrive and not yet ended."""
        return self._depth > 0

    def close(self) -> None:
        self._socket.close()

    def ask(self, name: str | None = None) -> None:
        self._send(Element("getProperties", {"version": "1.7"} | ({"name": name} if name else {})))

    def command(self, target: Property, values: Mapping[str, str]) -> None:
        vector = Element(f"new{target.kind}Vector", name=target.name)
        for name, value in values.items():
            target.member(name)
            SubElement(vector, f"one{target.kind}", name=name).text = value
        self.last_message = ""
        self._send(vector)

    def want_images(self, wanted: bool) -> None:
        request = Element("enableBLOB")
        request.text = "Also" if wanted else "Never"
        self._send(request)

    def receive(self, wait_s: float) -> bool:
        """Take in what has arrived. False if nothing did within ``wait_s``."""
        try:
            if not select.select([self._socket], [], [], wait_s)[0]:
                return False
            chunk = self._socket.recv(_CHUNK_BYTES)
        except OSError as error:
            raise DeviceFault(f"lost {self._server}: {error}") from error
        if not chunk:
            raise DeviceFault(f"lost {self._server}: it closed the connection")
        for message in self._parse(chunk):
            if message.get("device") == self._device:
                self._apply(message)
        return True

    def _send(self, message: Element) -> None:
        message.set("device", self._device)
        try:
            self._socket.sendall(tostring(message, encoding="unicode").encode() + b"\n")
        except OSError as error:
            raise DeviceFault(f"lost {self._server}: {error}") from error

    def _parse(self, chunk: bytes) -> Iterator[Element]:
        self._parser.feed(self._decoder.decode(chunk))
        if hasattr(self._parser, "flush"):  # Expat 2.6 holds back a tag that came in pieces.
            self._parser.flush()
        for event, element in self._parser.read_events():
            self._depth += 1 if event == "start" else -1
            if self._depth == 0:
                self._root.remove(element)
                yield element

    def _apply(self, message: Element) -> None:
        name = message.get("name", "")
        self.last_message = message.get("message") or self.last_message
        if message.tag == "delProperty":
            for each in [name] if name else list(self.properties):
                self.properties.pop(each, None)
        elif vector := _VECTOR.fullmatch(message.tag):
            if vector[1] == "def":
                self.properties.setdefault(name, Property(name, vector[2])).definitions += 1
            if known := self.properties.get(name):
                known.state = message.get("state", known.state)
                known.busy_reports += known.state == "Busy"
                for member in message:
                    kept = known.members.setdefault(member.get("name", ""), member)
                    kept.attrib.update(member.attrib)  # An update need not repeat the limits.
                    kept.text = member.text
