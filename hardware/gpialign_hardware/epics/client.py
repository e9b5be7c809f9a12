"""One Channel Access context of EPICS's own library, through pyepics's ``ca`` module.

This is the only module that imports pyepics, so a configuration can be checked without it.
"""

import os
import socket
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from epics import ca, dbr

from gpialign_hardware.epics.reading import Reading

_starting = threading.Lock()
"""The library takes its settings from the environment, as a context opens its first channel."""


@cache
def _load_library() -> int:
    """Returns a port of ours to stand in for the repeater's.

    Where no repeater runs, the library forks one for every context, and never reaps it.
    Its only use is to reconnect, which we leave to a reset.
    """
    ca.AUTO_CLEANUP = False  # At exit it would use channels that other threads still hold.
    with _environment({"EPICS_ALLOW_POSIX_THREAD_PRIORITY_SCHEDULING": "NO"}):
        ca.current_context()  # Its threads would take real-time priority where they may.
    held = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    held.bind(("127.0.0.1", 0))
    port: int = held.getsockname()[1]
    held.detach()
    return port


@contextmanager
def _environment(settings: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in settings if name in os.environ}
    os.environ.update(settings)
    try:
        yield
    finally:
        for name in settings.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)


class Client:
    def __init__(self, addresses: Sequence[str]) -> None:
        """With no ``addresses``, it searches as the environment says."""
        self.lost: set[str] = set()
        """The PVs that have gone away, whether or not the library has found them again."""
        self._found: set[str] = set()
        self._channels: dict[str, Any] = {}
        self._subscriptions: list[Any] = []
        with _starting:
            self._settings = {"EPICS_CA_REPEATER_PORT": str(_load_library())}
            ca.detach_context()
            ca.context_create()
            self._context = ca.current_context()
        if addresses:
            self._settings |= {
                "EPICS_CA_ADDR_LIST": " ".join(addresses),
                "EPICS_CA_AUTO_ADDR_LIST": "NO",
                "EPICS_CA_NAME_SERVERS": "",
            }

    def close(self) -> None:
        self._attach()
        for name in list(self._channels):
            self.forget(name)
        ca.context_destroy()

    def search(self, names: Sequence[str]) -> None:
        self._attach()
        with _starting, _environment(self._settings):
            for name in names:
                if name not in self._channels:
                    self._channels[name] = ca.create_channel(name, callback=self._on_connection)
        ca.flush_io()

    def forget(self, name: str) -> None:
        self._attach()
        ca.clear_channel(self._channels.pop(name))
        self._found.discard(name)

    def has(self, name: str) -> bool:
        return name in self._found

    def capacity(self, name: str) -> int:
        return int(ca.element_count(self._channels[name]))

    def holds_text(self, name: str) -> bool:
        return bool(ca.field_type(self._channels[name]) == dbr.STRING)

    def may_write(self, name: str) -> bool:
        return bool(ca.write_access(self._channels[name]))

    def get(self, names: Sequence[str], timeout_s: float) -> list[Reading]:
        """Fresh values, in one round trip."""
        self._attach()
        channels = [self._channels[name] for name in names]
        with self._naming_a_loss(names):
            types = [ca.promote_type(channel, use_ctrl=True) for channel in channels]
            for channel, wanted in zip(channels, types, strict=True):
                ca.get_with_metadata(channel, wanted, wait=False, timeout=0)
            ca.flush_io()
            return [
                self._reading(name, wanted, timeout_s)
                for name, wanted in zip(names, types, strict=True)
            ]

    def put(self, name: str, value: Any, on_completion: Callable[[], None] | None) -> None:
        """The completion does not say whether the IOC took the value."""
        self._attach()
        callback = (lambda **_: on_completion()) if on_completion else None
        with self._naming_a_loss([name]):
            # Numbers go as doubles, so that the IOC converts them, and not a cast here.
            sent = dbr.STRING if isinstance(value, str) else dbr.DOUBLE
            ca.put(self._channels[name], value, callback=callback, timeout=0, ftype=sent)

    def subscribe(self, name: str, on_value: Callable[[float], None]) -> None:
        self._attach()
        channel = self._channels[name]
        self._subscriptions.append(  # The library keeps no reference to the callback.
            ca.create_subscription(channel, callback=lambda value, **_: on_value(float(value)))
        )

    def _reading(self, name: str, wanted: int, timeout_s: float) -> Reading:
        answer = ca.get_complete_with_metadata(self._channels[name], wanted, timeout=timeout_s)
        if answer is None:
            self.lost.add(name)  # Its late answer would be taken for that of the next request.
            raise TimeoutError(f"{name} did not answer in {timeout_s:g} s")
        dtype = dbr.NP_Map.get(dbr.native_type(wanted))
        return Reading(
            name,
            np.atleast_1d(np.asarray(answer["value"], dtype)),
            answer.get("status", 0),
            answer.get("severity", 0),
            tuple(answer.get("enum_strs", ())),
            (answer.get("lower_ctrl_limit", 0), answer.get("upper_ctrl_limit", 0)),
        )

    @contextmanager
    def _naming_a_loss(self, names: Sequence[str]) -> Iterator[None]:
        """The library's own errors give a status code, and no name."""
        try:
            yield
        except (ca.ChannelAccessException, ca.ChannelAccessGetFailure, ca.CASeverityException) as e:
            raise ConnectionError(f"the connection to {names[0]} is lost or refused ({e})") from e

    def _on_connection(self, pvname: str, conn: bool, **_: Any) -> None:
        (self._found if conn else self.lost).add(pvname)

    def _attach(self) -> None:
        if ca.current_context() != self._context:
            ca.detach_context()
            ca.attach_context(self._context)
