"""Imports the daemon once, and forks it on request. Imports are most of what a start costs.

Each line of input is a request, and gets one line of answer. It ends when its input does.
"""

import gc
import json
import os
import sys
from pathlib import Path

import pytest

from gpialignd.service.main import main
from tests.quick_daemon import QuickDaemon


def become_the_daemon(arguments, log, folder, environment, stand_in_optics):
    with Path(os.devnull).open() as nothing, Path(log).open("ab") as output:
        for stream, number in ((nothing, 0), (output, 1), (output, 2)):
            os.dup2(stream.fileno(), number)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    if stand_in_optics:
        QuickDaemon(Path(folder), pytest.MonkeyPatch())  # Unstarted, it only puts its optics in.
    sys.exit(main(arguments))


def serve():
    gc.freeze()
    for line in sys.stdin:
        request = json.loads(line)
        if "poll" in request:
            ended, status = os.waitpid(request["poll"], os.WNOHANG)
            answer = os.waitstatus_to_exitcode(status) if ended else None
        elif not (answer := os.fork()):
            become_the_daemon(**request)
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    serve()
