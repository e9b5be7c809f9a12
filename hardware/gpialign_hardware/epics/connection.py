"""One device's PVs.

Each device has a client of its own. A write that an IOC holds up then delays no other device,
and a new driver searches at once, however long the IOC has been away.
"""

import re
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from gpialign_hardware.epics.reading import Reading
from gpialign_hardware.site_library import import_site_library
from gpialignd.errors import Aborted, DeviceFault

_DEFAULT_PORT = 5064
_POLL_S = 0.005
_STRING_TYPE = 0
_WRITE_ACCESS = 2


def split_address(address: str) -> tuple[str, int]:
    match = re.fullmatch(r"([\w-]{1,63}(?:\.[\w-]{1,63})*)(?::(\d+))?", address, re.ASCII)
    if not match or not 0 < (port := int(match[2] or _DEFAULT_PORT)) < 2**16:
        raise ValueError(f"'{address}' is neither host nor host:port")
    return match[1], port


class Connection:
    """Once lost, it stays lost. Only ``interrupt`` may be called from another thread."""

    def __init__(self, addresses: Sequence[str], timeout_s: float) -> None:
        self._timeout_s = timeout_s
        self._addresses = [split_address(address) for address in addresses]
        self._client: Any = None
        self._pvs: dict[str, Any] = {}
        self._watchers: list[Callable[[Any, Any], None]] = []
        self._interrupted = threading.Event()
        self._heeds_interrupts = False

    def open(self, *names: str | None, optional: Sequence[str] = ()) -> None:
        """Find the PVs, skipping any None. ``has`` tells whether an optional one exists."""
        needed = [name for name in names if name is not None]
        import_site_library("caproto", None, "run pip install '.[epics]' in gpialignd's checkout")
        from gpialign_hardware.epics.client import Client

        self._client = Client(self._addresses)
        # An IOC answers in order, so the optional ones are settled once the others are.
        pvs = self._client.get_pvs(*optional, *needed)
        with suppress(TimeoutError), self.interruptible():
            self.until(lambda: all(pv.connected for pv in pvs[len(optional) :]), "no answer")
        self._pvs = {pv.name: pv for pv in pvs if pv.connected}
        if missing := [name for name in needed if not self.has(name)]:
            more = f" and {len(missing) - 1} more" if len(missing) > 1 else ""
            raise DeviceFault(
                f"no IOC has {missing[0]}{more}; searched {self._client.describe_search()}"
            )
        for pv in self._pvs.values():
            if pv.channel.native_data_type == _STRING_TYPE:
                raise DeviceFault(f"{pv.name} holds text, not a number or an enum")
            # caproto's socket does not block, and would drop the end of a long waveform.
            pv.circuit_manager.socket.settimeout(self._timeout_s)

    def close(self) -> None:
        client, self._client, self._pvs = self._client, None, {}
        if client is not None:
            client.close()

    def has(self, name: str) -> bool:
        return name in self._pvs

    def capacity(self, name: str) -> int:
        return int(self._pv(name).channel.native_data_count)

    def read(self, *names: str) -> list[Reading]:
        """Fresh values, in one round trip."""
        pvs = [self._pv(name) for name in names]
        replies: list[Future[Any]] = [Future() for _ in names]
        with self._client.batch() as batch:
            for pv, reply in zip(pvs, replies, strict=True):
                batch.read(pv, reply.set_result, data_type="control")
        readings = []
        for name, reply in zip(names, replies, strict=True):
            answer = self._answer(name, reply, f"{name} did not answer in {self._timeout_s:g} s")
            readings.append(Reading(name, np.asarray(answer.data), answer.metadata))
        return readings

    def number(self, name: str) -> float:
        return self.read(name)[0].number

    def write(self, name: str, value: Any) -> None:
        """Return once the IOC has finished all that the write sets off, or at an interrupt."""
        reply: Future[Any] = Future()
        self._put(name, value, reply.set_result)
        self._answer(name, reply)

    def post(self, name: str, value: Any) -> None:
        """For stops: an IOC would queue a ``write`` behind the very one that it is to end."""
        self._put(name, value, None)

    def watch(self, name: str) -> list[float]:
        """A list that grows by each value the PV takes, so that no short pulse is missed."""
        values: list[float] = []
        self._watchers.append(lambda _, update: values.append(float(update.data[0])))
        self._pv(name).subscribe().add_callback(self._watchers[-1])  # It keeps no reference.
        self.until(lambda: bool(values), f"{name} sent no update")
        return values

    def until(
        self, condition: Callable[[], bool], failure: str | None = None, extra_s: float = 0.0
    ) -> None:
        """Wait for ever, or if there is a ``failure`` to report, for the timeout."""
        end_s = time.monotonic() + self._timeout_s + extra_s
        while not condition():
            self._check()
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

    def _put(self, name: str, value: Any, on_completion: Callable[[Any], None] | None) -> None:
        pv = self._pv(name)
        if not pv.access_rights & _WRITE_ACCESS:
            raise DeviceFault(f"the IOC does not let this user and host write {name}")
        with self._client.batch() as batch:
            batch.write(pv, np.atleast_1d(value), on_completion)

    def _answer(self, name: str, reply: Future[Any], failure: str | None = None) -> Any:
        self.until(lambda: bool(wait([reply], 10 * _POLL_S).done), failure)
        answer = reply.result()
        if not answer.status.success:
            raise DeviceFault(f"the IOC turned down {name}: {answer.status.description}")
        return answer

    def _pv(self, name: str) -> Any:
        pv = self._pvs.get(name)
        if pv is None or pv.circuit_manager.dead.is_set() or not pv.connected:
            raise DeviceFault(f"the connection to {name} is lost")
        return pv

    def _check(self) -> None:
        for name in self._pvs:
            self._pv(name)
        if self._heeds_interrupts and self._interrupted.is_set():
            raise Aborted("interrupted")
