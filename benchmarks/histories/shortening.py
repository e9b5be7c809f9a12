"""Cuts a history down to the steps that its breach needs."""

from collections.abc import Mapping
from dataclasses import replace

from benchmarks.histories.breaches import Kind
from benchmarks.histories.history import Start
from benchmarks.histories.machine import Script, replay

_TRIES = 2
"""A breach that depends on the timing of threads may not come every time."""


def shorten(
    script: Script, kind: Kind, what: str, starts: Mapping[str, Start]
) -> tuple[Script, str]:
    """The shortest history found that has a breach of this kind, and that breach."""
    for size in (6, 3, 1, 1):
        end = len(script.steps)
        while end > 0:
            start = max(0, end - size)
            shorter = replace(script, steps=script.steps[:start] + script.steps[end:])
            for _ in range(_TRIES):
                if breach := replay(shorter, starts).breaches.get(kind):
                    script, what = shorter, breach
                    break
            end = start
    return script, what
