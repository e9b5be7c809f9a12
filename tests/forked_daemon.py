"""A daemon in a process of its own, which is forked from one that has done the imports."""

import json
import math
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

from gpialignd.cli.local_daemon import LocalDaemon


class ForkServer:
    """Starts ``fork_server.py`` when it is first needed."""

    def __init__(self):
        self._process = None
        self._asking = threading.Lock()
        self._environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}  # Before a test changes it.

    def ask(self, **request):
        with self._asking:
            self._process = self._process or subprocess.Popen(
                [sys.executable, "-m", "tests.fork_server"],
                cwd=Path(__file__).parents[1],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=self._environment,
                text=True,
            )
            print(json.dumps(request), file=self._process.stdin, flush=True)
            return json.loads(self._process.stdout.readline())

    def close(self):
        if self._process:
            self._process.communicate()
            self._process = None


FORK_SERVER = ForkServer()


class ForkedDaemon(LocalDaemon):
    """A test that changes what Python can import, or where from, needs a plain ``LocalDaemon``."""

    def __init__(self, folder, config, stand_in_optics=False):
        super().__init__(folder, config)
        self._stand_in_optics = stand_in_optics

    def _launch(self, arguments):
        pid = FORK_SERVER.ask(
            arguments=arguments,
            log=str(self.log.absolute()),
            folder=str(Path.cwd()),
            environment=dict(os.environ),
            stand_in_optics=self._stand_in_optics,
        )
        return _Fork(pid)


class _Fork:
    """As much of ``subprocess.Popen`` as a daemon's owner uses."""

    def __init__(self, pid):
        self.pid, self.returncode = pid, None

    def poll(self):
        if self.returncode is None:
            self.returncode = FORK_SERVER.ask(poll=self.pid)
        return self.returncode

    def wait(self, timeout=math.inf):
        end_s = time.monotonic() + timeout
        while self.poll() is None:
            if time.monotonic() > end_s:
                raise subprocess.TimeoutExpired("gpialignd", timeout)
            time.sleep(0.01)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:  # Until a poll reaps it, no other process can have its id.
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)
