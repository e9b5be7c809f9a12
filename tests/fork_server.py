"""Imports the daemon once, and forks it on request. Imports are most of what a start costs.

Each line of input is a request, and gets one line of answer. It ends when its input does.
"""

import gc
import json
import os
import sys
from importlib import import_module
from pathlib import Path

from gpialignd.service.main import main


def become_the_daemon(arguments, log, folder, environment):
    with Path(os.devnull).open() as nothing, Path(log).open("ab") as output:
        for stream, number in ((nothing, 0), (output, 1), (output, 2)):
            os.dup2(stream.fileno(), number)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.exit(main(arguments))


def serve():
    import_module("gpialign_hardware.sim.drivers")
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
