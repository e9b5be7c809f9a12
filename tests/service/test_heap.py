import platform
from pathlib import Path

import pytest

from tests.support import do

HEAP_BYTES = 64 << 20


def heaps_of_threads(pid):
    """glibc reserves each on a boundary of its own size, and opens it up from the start."""
    lines = [line.split() for line in Path(f"/proc/{pid}/maps").read_text().splitlines()]
    spans = [([int(at, 16) for at in line[0].split("-")], line[1]) for line in lines]
    reserved_up_to = {end for (_, end), rights in spans if rights == "---p"}
    return [
        start
        for (start, _), rights in spans
        if rights == "rw-p" and start % HEAP_BYTES == 0 and start + HEAP_BYTES in reserved_up_to
    ]


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc has such heaps")
def test_no_thread_keeps_a_heap_of_its_own(shared_daemon, client):
    assert do(client, "reset")["state"] == "succeeded"  # Every device gets a new thread.
    assert heaps_of_threads(shared_daemon.process.pid) == []
