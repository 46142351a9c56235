"""A batch: the same path numbers, run for each point of a parameter grid."""

import contextlib
import dataclasses
from collections.abc import Generator, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._engine.problem import Problem
from .._engine.slices import OnSlice
from .._solution import Solution, warn_of
from .chunk import run_chunk
from .mapping import map_chunks
from .plan import Chunk, choose_width, split

ALIGNMENT = 64  # JAX takes over a NumPy array that is aligned like this without copying it


class Resources(NamedTuple):
    """The options of `ensemble` that say how to run, and that change no result."""

    chunk_size: int | None = None
    executor: Any = None
    progress: bool | None = None


class Span(NamedTuple):
    """Paths `start` to `stop - 1` at one point of the grid."""

    point: int
    start: int
    stop: int


@dataclasses.dataclass(frozen=True)
class Batch:
    """One problem for each point, in row-major order. With no `axes` it is a plain ensemble."""

    problems: list[Problem]
    key: PRNGKeyArray
    n_paths: int
    path_bytes: int
    axes: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def size(self) -> int:
        return len(self.problems) * self.n_paths

    def width(self, resources: Resources) -> int:
        return choose_width(
            self.n_paths,
            self.path_bytes,
            chunk_size=resources.chunk_size,
            executor=resources.executor,
        )

    def run(
        self, resources: Resources, spans: Iterable[Span] | None = None, *, in_order: bool = False
    ) -> contextlib.closing[Generator[tuple[Span, Solution], None, None]]:
        """Chunks of every path, or of `spans` only, as NumPy arrays. Use it in a `with`."""
        whole = (Span(point, 0, self.n_paths) for point in range(len(self.problems)))
        spans = list(whole if spans is None else spans)
        results = map_chunks(
            self._work,
            self._chunks(spans, self.width(resources)),
            n_paths=sum(span.stop - span.start for span in spans),
            executor=resources.executor,
            progress=resources.progress,
            in_order=in_order,
        )
        return contextlib.closing(self._located(results))

    def gather(self, resources: Resources) -> Solution:
        """Every path, point after point, along one axis and without `ts`."""
        paths: Any = None
        with self.run(resources) as parts:
            for span, part in parts:
                part = part._with_ts(None)
                if paths is None:
                    paths = jax.tree.map(lambda leaf: _room_for(self.size, leaf), part)
                offset = span.point * self.n_paths
                for whole, rows in zip(jax.tree.leaves(paths), jax.tree.leaves(part), strict=True):
                    whole[offset + span.start : offset + span.stop] = rows
        return paths

    def _chunks(self, spans: list[Span], width: int) -> Iterator[Chunk]:
        """Chunks are numbered through all the points, so that workers get the batch only once."""
        for point, start, stop in spans:
            yield from split(point * self.n_paths + start, point * self.n_paths + stop, width)

    def _work(self, first: int, count: int, width: int, device: Any, on_slice: OnSlice) -> Solution:
        point, first = divmod(first, self.n_paths)
        problem = self.problems[point]
        return run_chunk(
            problem, self.key, first, count, width=width, device=device, on_slice=on_slice
        )

    def _located(self, results: Generator) -> Generator[tuple[Span, Solution], None, None]:
        warned: set[str] = set()
        with contextlib.closing(results):
            for chunk, part in results:
                warn_of(part, warned)
                point, start = divmod(chunk.first, self.n_paths)
                ts = self.problems[point].saveat.ts
                yield Span(point, start, start + chunk.count), part._with_ts(ts)


def joined(parts: list[Solution]) -> Solution:
    """The paths of several chunks, one after another."""
    bare = (part._with_ts(None) for part in parts)
    return jax.tree.map(lambda *rows: np.concatenate(rows), *bare)._with_ts(parts[0].ts)


def label(axes: dict[str, Any], point: int) -> str:
    """A point of the grid as text, such as `current=90, phi=0.04`."""
    index = np.unravel_index(point, tuple(map(len, axes.values())))
    return ", ".join(f"{name}={axes[name][i]:.10g}" for name, i in zip(axes, index, strict=True))


def _room_for(n_paths: int, rows: np.ndarray) -> np.ndarray:
    size = n_paths * rows[:1].nbytes
    raw = np.empty(size + ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % ALIGNMENT
    return raw[start : start + size].view(rows.dtype).reshape(n_paths, *rows.shape[1:])
