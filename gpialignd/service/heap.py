"""One heap for all of the daemon's threads."""

import ctypes

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
"""From glibc's malloc.h."""
_LARGEST_FROM_THE_HEAP_BYTES = 32 << 20
_KEPT_FREE_BYTES = 64 << 20
"""Policy: both are the most that glibc would raise them to by itself."""


def share_one_heap() -> None:
    """Let any thread reuse what another has freed. Call this before the threads start.

    glibc spreads threads over eight heaps for each core, and each keeps the room that its largest
    frames took. A device gets a new thread whenever it connects, so in time every heap has held
    every camera's frames. The threads take turns at the interpreter, so they gain nothing by it.
    """
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_ARENA_MAX, 1)
        # Or the room for each fit's arrays is given back, and then asked for again page by page.
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_FROM_THE_HEAP_BYTES)
        mallopt(_M_TRIM_THRESHOLD, _KEPT_FREE_BYTES)
