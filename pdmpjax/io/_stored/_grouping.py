"""Joining chunks that finish faster than they could be written one by one."""

import time
from collections.abc import Iterable, Iterator

from ..._run.batch import Span, joined
from ..._solution import Solution

Part = tuple[Span, Solution]

# What is held back would be lost in a crash, so it is bounded in time, in share and in size.
HELD_SECONDS, HELD_SHARE, HELD_BYTES = 1.0, 1 / 8, 2**26


def grouped(parts: Iterable[Part], path_bytes: int) -> Iterator[Part]:
    """The same paths in fewer parts. A chunk that is slow or large passes at once."""
    started, held = time.monotonic(), []
    for n_finished, part in enumerate(parts, 1):
        held.append(part)
        elapsed = max(time.monotonic() - started, HELD_SECONDS)
        most = n_finished * min(HELD_SHARE, HELD_SECONDS / elapsed)
        size = path_bytes * sum(span.stop - span.start for span, _ in held)
        if len(held) >= most or size >= HELD_BYTES:
            yield from _neighbours_joined(held)
            held = []
    yield from _neighbours_joined(held)


def _neighbours_joined(parts: list[Part]) -> Iterator[Part]:
    runs: list[tuple[Span, list[Solution]]] = []
    for span, part in sorted(parts, key=lambda part: part[0]):
        if runs and (runs[-1][0].point, runs[-1][0].stop) == (span.point, span.start):
            earlier, pieces = runs.pop()
            runs.append((earlier._replace(stop=span.stop), [*pieces, part]))
        else:
            runs.append((span, [part]))
    return ((span, joined(pieces)) for span, pieces in runs)
