"""The soak, on a daemon with stand-in optics. Run it in a mount namespace of its own."""

import runpy
from contextlib import closing
from functools import partial

from gpialignd.cli import local_daemon
from tests.forked_daemon import FORK_SERVER, ForkedDaemon

if __name__ == "__main__":
    local_daemon.LocalDaemon = partial(ForkedDaemon, stand_in_optics=True)
    with closing(FORK_SERVER):
        runpy.run_module("benchmarks.soak", run_name="__main__")
