"""One device's PVs.

Each device has a client of its own. A write that an IOC holds up then delays no other device,
and a new driver searches at once, however long the IOC has been away.
"""

import os
import re
import socket
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any

from gpialign_hardware.epics.reading import Reading
from gpialign_hardware.site_library import import_site_library
from gpialignd.errors import Aborted, DeviceFault

if TYPE_CHECKING:
    from gpialign_hardware.epics.client import Client

_DEFAULT_PORT = 5064
_POLL_S = 0.005
_OPTIONAL_WAIT_S = 0.2
"""A gateway answers late for a PV that no other client has asked it for."""
_STALL_S = 0.05


def split_address(address: str) -> tuple[str, int]:
    match = re.fullmatch(r"([\w-]{1,63}(?:\.[\w-]{1,63})*)(?::(\d+))?", address, re.ASCII)
    if not match or not 0 < (port := int(match[2] or _DEFAULT_PORT)) < 2**16:
        raise ValueError(f"'{address}' is neither host nor host:port")
    return match[1], port


def field_of(pv: str, field: str) -> str:
    return f"{pv.partition('.')[0]}.{field}"


class Connection:
    """Once lost, it stays lost. Only ``interrupt`` may be called from another thread."""

    def __init__(
        self,
        addresses: Sequence[str],
        timeout_s: float,
        waits_for: Callable[[str], None] = lambda what: None,
    ) -> None:
        self.waits_for = waits_for
        """Tells the daemon what to blame if the call misses its deadline."""
        self._timeout_s = timeout_s
        self._addresses = [split_address(address) for address in addresses]
        self._searched: list[str] = []
        self._witness: str | None = None
        self._client: Client | None = None
        self._interrupted = threading.Event()
        self._heeds_interrupts = False

    def open(self, *names: str | None, optional: Sequence[str] = ()) -> None:
        """Find the PVs, skipping any None. ``has`` tells whether an optional one exists."""
        needed = [name for name in names if name is not None]
        client = self._client = self._client or self._new_client()
        # An IOC answers in order, so the optional ones are settled once the others are.
        client.search([*optional, *needed])
        with suppress(TimeoutError):
            self.until(lambda: all(map(client.has, needed)), "no answer")
        if missing := [name for name in needed if not client.has(name)]:
            more = f" and {len(missing) - 1} more" if len(missing) > 1 else ""
            raise DeviceFault(
                f"no IOC has {missing[0]}{more}; searched {', '.join(self._searched)}"
            )
        self._witness = self._witness or min(needed, key=client.capacity, default=None)
        self._await_optional(optional)
        for name in {name for name in optional if not client.has(name)}:
            client.forget(name)
        for name in filter(client.holds_text, needed):
            raise DeviceFault(f"{name} holds text, not a number or an enum")

    def close(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            client.close()

    def has(self, name: str) -> bool:
        return self._client is not None and self._client.has(name)

    def capacity(self, name: str) -> int:
        return self._live(name).capacity(name)

    def read(self, *names: str) -> list[Reading]:
        """Fresh values, in one round trip."""
        return self._live(*names).get(names, self._timeout_s)

    def number(self, name: str) -> float:
        return self.read(name)[0].number

    def raw(self, name: str, otherwise: float = 0.0) -> float:
        """An optional PV's number, whatever its alarm."""
        return self.read(name)[0].raw if self.has(name) else otherwise

    def text(self, name: str) -> str:
        """An optional PV's string or state. It is empty if there is no such PV."""
        return self.read(name)[0].text if self.has(name) else ""

    def link(self, field: str) -> str:
        """The PV that a link field names. Read as a string, it would be cut at 39 characters."""
        text = self.text(field)
        if self.has(field + "$"):
            text = self.read(field + "$")[0].data.tobytes().partition(b"\0")[0].decode("latin-1")
        return next(iter(text.split()), "")

    def write(self, name: str, value: Any, meanwhile: Callable[[], None] = lambda: None) -> None:
        """Return once the IOC has finished all that the write sets off, or at an interrupt."""
        completed = threading.Event()

        def has_completed() -> bool:
            if not completed.wait(10 * _POLL_S):
                meanwhile()
            return completed.is_set()

        self._writable(name).put(name, value, completed.set)
        self.waits_for(f"the IOC to finish the write to {name}")
        self.until(has_completed)
        self._live(name)  # A lost connection completes a write too.

    def post(self, name: str, value: Any) -> None:
        """For stops: an IOC would queue a ``write`` behind the very one that it is to end."""
        self._writable(name).put(name, value, None)

    def watch(self, name: str) -> list[float]:
        """A list that grows by each value the PV takes, so that no short pulse is missed."""
        values: list[float] = []
        self._live(name).subscribe(name, values.append)
        self.until(lambda: bool(values), f"{name} sent no update")
        return values

    def until(
        self, condition: Callable[[], bool], failure: str | None = None, extra_s: float = 0.0
    ) -> None:
        """Wait for ever, or if there is a ``failure`` to report, for the timeout."""
        end_s = time.monotonic() + self._timeout_s + extra_s
        while not condition():
            self._live()
            if self._heeds_interrupts and self._interrupted.is_set():
                raise Aborted("interrupted")
            if failure is not None and time.monotonic() > end_s:
                raise TimeoutError(failure)
            time.sleep(_POLL_S)

    @contextmanager
    def interruptible(self, stop: Callable[[], object] = lambda: None) -> Iterator[None]:
        """Within this an interrupt ends any wait, and any failure is followed by ``stop``."""
        self._interrupted.clear()
        self._heeds_interrupts = True
        try:
            yield
        except Exception:
            self._heeds_interrupts = False
            with suppress(Exception):  # The first failure is the one to report.
                stop()
            raise
        finally:
            self._heeds_interrupts = False

    def interrupt(self) -> None:
        self._interrupted.set()

    def _await_optional(self, names: Sequence[str]) -> None:
        """Silence shows that a PV is not there only if the IOC was awake meanwhile."""
        end_s = time.monotonic() + _OPTIONAL_WAIT_S
        latest_s = end_s + 2 * self._timeout_s
        while not all(map(self.has, names)) and (asked_s := time.monotonic()) < end_s:
            time.sleep(_POLL_S)
            if self._witness:
                self.read(self._witness)
            if (took_s := time.monotonic() - asked_s) > _STALL_S:
                end_s = min(end_s + took_s, latest_s)

    def _new_client(self) -> "Client":
        import_site_library("epics", None, "run pip install '.[epics]' in gpialignd's checkout")
        from gpialign_hardware.epics.client import Client

        resolved = []
        for host, port in self._addresses:
            try:
                resolved.append(f"{socket.gethostbyname(host)}:{port}")
                self._searched.append(f"{host}:{port}")
            except OSError as error:  # The other addresses may do.
                self._searched.append(f"{host}:{port} ({error})")
        if self._addresses and not resolved:
            raise DeviceFault(f"no IOC can be reached; searched {', '.join(self._searched)}")
        if not self._addresses:
            self._searched = [
                f"as EPICS_CA_ADDR_LIST ('{os.getenv('EPICS_CA_ADDR_LIST', '')}') says"
            ]
        return Client(resolved)

    def _writable(self, name: str) -> "Client":
        if not (client := self._live(name)).may_write(name):
            raise DeviceFault(f"the IOC does not let this user and host write {name}")
        return client

    def _live(self, *names: str) -> "Client":
        client = self._client
        if client is None or client.lost or not all(map(client.has, names)):
            name = names[0] if names else min(client.lost.copy()) if client else "the IOC"
            raise DeviceFault(f"the connection to {name} is lost")
        return client
