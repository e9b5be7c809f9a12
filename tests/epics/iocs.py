"""IOCs in child processes, each on loopback ports of its own."""

import os
import select
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from gpialign_hardware.epics.connection import Connection

LOOPBACK = "127.0.0.1"
PATIENCE_S = 30
ROOT = Path(__file__).parents[2]


class Ioc:
    """Runs ``python -m module``, which prints a line with "ready". A restart keeps its ports."""

    def __init__(self, module, *args):
        self._command = [sys.executable, "-m", module, *map(str, args)]
        self._held = ExitStack()
        self._ports = [self._reserve(socket.SOCK_STREAM) for _ in range(2)]
        self._beacon_port = self._reserve(socket.SOCK_DGRAM)
        self.addresses = [f"{LOOPBACK}:{port}" for port in self._ports]
        """Of softioc, then of the motor records, which only caproto can serve."""
        self.options = {"addresses": self.addresses, "timeout_s": PATIENCE_S}

    def start(self):
        environment = {
            "EPICS_CA_AUTO_ADDR_LIST": "NO",
            "EPICS_CA_ADDR_LIST": self.addresses[0],
            "EPICS_CAS_INTF_ADDR_LIST": LOOPBACK,
            "EPICS_CAS_AUTO_BEACON_ADDR_LIST": "NO",
            "EPICS_CAS_BEACON_ADDR_LIST": LOOPBACK,
            "EPICS_CAS_BEACON_PORT": self._beacon_port,
            "EPICS_CA_REPEATER_PORT": self._beacon_port,
            "EPICS_CA_SERVER_PORT": self._ports[0],
            "EPICS_CAS_SERVER_PORT": self._ports[0],
            "MOTOR_PORT": self._ports[1],
            "OPENBLAS_NUM_THREADS": 1,
        }
        self.process = subprocess.Popen(
            self._command,
            cwd=ROOT,
            env=os.environ | {name: str(value) for name, value in environment.items()},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
        )
        while select.select([self.process.stdout], [], [], 4 * PATIENCE_S)[0]:
            if (line := self.process.stdout.readline()) == b"ready\n":
                return
            if not line:
                break
        self.kill()
        raise AssertionError("the IOC did not start")

    def kill(self):
        with self.process:
            self.process.kill()

    def connected(self, *names, optional=()):
        """``optional`` may hold text, and is waited for all the same."""
        connection = Connection(self.addresses, PATIENCE_S)
        connection.open(*names, optional=optional)
        end_s = time.monotonic() + PATIENCE_S
        while not all(map(connection.has, optional)):
            assert time.monotonic() < end_s, f"the IOC does not have {optional}"
            connection.open(optional=optional)
        return closing(connection)

    def get(self, name):
        with self.connected(optional=[name]) as connection:
            data = connection.read(name)[0].data
        return data.item() if data.size == 1 else data

    def put(self, name, value):
        with self.connected(optional=[name]) as connection:
            connection.write(name, value)

    @contextmanager
    def changed(self, name, value):
        before = self.get(name)
        self.put(name, value)
        try:
            yield
        finally:
            self.put(name, before)

    def _reserve(self, kind):
        """Bound but not listening: the IOC can take the port, and no other test is given it."""
        held = self._held.enter_context(socket.socket(socket.AF_INET, kind))
        held.bind((LOOPBACK, 0))
        if kind == socket.SOCK_STREAM:
            held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        return held.getsockname()[1]

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()
        self._held.close()
