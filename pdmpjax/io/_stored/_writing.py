"""Writing a run so that it can be killed at any instant.

Zarr replaces each file atomically. A path's status is written only once its values are on disk,
so a path counts as stored exactly when its status is not `NOT_RUN`.
"""

import contextlib
import os
import shutil
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._compile.traced import digest_of
from ..._extras import require
from ..._run.batch import Batch, Span
from ..._run.chunk import blank_path
from ..._run.options import Resources
from ..._solution import Solution
from ..._xarray import Variable, flatten
from ._grouping import grouped
from ._provenance import difference
from ._reading import FORMAT, FORMAT_VERSION, NOT_RUN, read_attributes

# A file is rewritten whenever paths are added to it, and each file has a cost of its own.
BLOCK_PATHS, BLOCK_BYTES = 2**14, 2**21
SLAB = 2**16  # paths whose numbers or statuses are handled at a time
LOCK = "status/writer.lock"  # inside an array, where Zarr does not look for members
UNFINISHED = "UNFINISHED: the paths with status -1 have not been run, and hold no results"


class Writer:
    """The one writer of a store, which has room for every path of the batch."""

    def __init__(self, path: Path, batch: Batch, names: Iterable[str]) -> None:
        self.path, self.batch = path, batch
        zarr = require("zarr", extra="store")
        self.arrays = {name: zarr.open_array(path / name, mode="r+") for name in names}

    def missing(self) -> list[Span]:
        spans = []
        for point, index in enumerate(np.ndindex(self.batch.shape)):
            for start in range(0, self.batch.n_paths, SLAB):
                absent = self.arrays["status"][(*index, slice(start, start + SLAB))] == NOT_RUN
                edges = start + np.flatnonzero(np.diff(absent, prepend=False, append=False))
                for first, stop in edges.reshape(-1, 2).tolist():
                    if spans and (spans[-1].point, spans[-1].stop) == (point, first):
                        first = spans.pop().start
                    spans.append(Span(point, first, stop))
        return spans

    def fill(
        self,
        spans: list[Span],
        resources: Resources,
        on_stored: Callable[[Solution], None] = lambda part: None,
    ) -> None:
        """Run and store the paths that are `missing`, then mark the run complete."""
        with self.batch.run(resources, spans) as parts:
            for span, part in grouped(parts, self.batch.path_bytes):
                self._write(span, part)
                on_stored(part)
        if not read_attributes(self.path)["complete"]:
            _declare(self.path, complete=True, state="finished")

    def _write(self, span: Span, part: Solution) -> None:
        variables, _ = flatten(part)
        point = tuple(map(int, np.unravel_index(span.point, self.batch.shape)))
        for name in sorted(self.arrays, key=lambda name: name == "status"):
            array = self.arrays[name]
            array[(*point, slice(span.start, span.stop))] = variables[name].values
            block, within = array.chunks[len(point)], (0,) * (array.ndim - len(point) - 1)
            for i in range(span.start // block, (span.stop - 1) // block + 1):
                _flush(self.path / name / array.metadata.encode_chunk_key((*point, i, *within)))


@contextlib.contextmanager
def writing(path: Path, batch: Batch, description: dict[str, Any]) -> Iterator[Writer]:
    """Create the store, or check that it holds this very run; then hold its lock."""
    for module in ("zarr", "xarray", "filelock"):
        require(module, extra="store")
    variables, observed = flatten(blank_path(batch.problem))
    layout = str([(name, v.dims, v.attrs.get("units")) for name, v in variables.items()])
    attributes = {"format": FORMAT, "format_version": FORMAT_VERSION, **description}
    attributes |= {
        "observed": observed,
        "fingerprint": digest_of(
            [layout, list(batch.axes), batch.key, [s[1:] for s in batch.stretches]]
        ),
    }
    by_path = [name for name, variable in variables.items() if "path" in variable.dims]
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        _create(path, batch, variables, attributes)
    _same_run(path, attributes, batch.n_paths)
    with _locked(path):
        stored = _same_run(path, attributes, batch.n_paths)  # a rival may just have extended it
        if not stored["complete"] or stored["n_paths"] < batch.n_paths:
            _make_room(path, batch, by_path)
        yield Writer(path, batch, by_path)


def _same_run(path: Path, asked: dict[str, Any], n_paths: int) -> dict[str, Any]:
    stored = read_attributes(path)
    if stored["fingerprint"] != asked["fingerprint"]:
        raise ValueError(
            f"{path} holds a different run: {difference(stored, asked)}. It is left untouched. "
            "Write somewhere else, or delete it first."
        )
    if stored["n_paths"] > n_paths:
        raise ValueError(
            f"{path} holds this run with {stored['n_paths']} paths, and a run cannot shrink to "
            f"{n_paths}. Ask for at least as many, or read the first {n_paths} from it."
        )
    return stored


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    """The system releases the lock when its holder dies, so it never goes stale."""
    filelock = require("filelock", extra="store")
    try:
        held = filelock.FileLock(path / LOCK).acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(
            f"Another process is writing {path}. Wait for it, or write somewhere else."
        ) from None
    with held:
        yield


def _create(
    path: Path, batch: Batch, variables: dict[str, Variable], attributes: dict[str, Any]
) -> None:
    """An empty run appears at `path` whole or not at all."""
    path = path.resolve()
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    attributes = attributes | {"n_paths": 0, "complete": False, "state": UNFINISHED}
    try:
        group = require("zarr", extra="store").create_group(
            draft, zarr_format=3, attributes=attributes
        )
        group.create_array("path", shape=0, chunks=(SLAB,), dtype="int64", dimension_names=["path"])
        axes = {name: Variable((name,), values, {}) for name, values in batch.axes.items()}
        for name, variable in (axes | variables).items():
            _add_array(group, name, variable, batch)
        _consolidate(draft)
        for file in draft.rglob("*"):
            _flush(file)
        draft.rename(path)
    except OSError:
        if not (path / "zarr.json").exists():  # or else a rival came first, and the lock decides
            raise
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _add_array(group: Any, name: str, variable: Variable, batch: Batch) -> None:
    if "/" in name or "\\" in name or name in ("", ".", "..", "zarr.json"):
        raise ValueError(f"`{name}` cannot name a folder of a stored run: rename it in the model.")
    dims, values, attributes = variable
    if "path" not in dims:
        group.create_array(name, data=values, dimension_names=dims, attributes=attributes)
        return
    fitting = max(1, BLOCK_BYTES // max(1, values.nbytes))
    block = min(BLOCK_PATHS, 1 << (fitting.bit_length() - 1))
    group.create_array(
        name,
        shape=(*batch.shape, 0, *values.shape[1:]),
        chunks=(*(1 for _ in batch.shape), block, *(max(1, n) for n in values.shape[1:])),
        dtype=values.dtype,
        fill_value=NOT_RUN if name == "status" else _absent(values.dtype),
        dimension_names=(*batch.axes, *dims),
        attributes=attributes,
    )


def _absent(dtype: np.dtype) -> Any:
    """What a missing path reads as. A zero would pass for a result."""
    if dtype.kind in "iu":
        return np.iinfo(dtype).min or np.iinfo(dtype).max
    return False if dtype.kind == "b" else np.nan


def _make_room(path: Path, batch: Batch, by_path: list[str]) -> None:
    """Readers go by the root's copy of the shapes, so they see the new size all at once."""
    zarr = require("zarr", extra="store")
    for leftover in path.rglob("*.partial"):
        if leftover.is_file():
            leftover.unlink()
    _declare(path, n_paths=batch.n_paths, complete=False, state=UNFINISHED)
    axis = len(batch.shape)
    for name in by_path:
        array = zarr.open_array(path / name, mode="r+")
        array.resize((*batch.shape, batch.n_paths, *array.shape[axis + 1 :]))
        _flush(path / name / "zarr.json")
    numbers = zarr.open_array(path / "path", mode="r+")
    numbers.resize(batch.n_paths)
    for start in range(0, batch.n_paths, SLAB):
        numbers[start : start + SLAB] = np.arange(start, min(start + SLAB, batch.n_paths))
    for file in (path / "path").rglob("*"):
        _flush(file)
    _consolidate(path)


def _declare(path: Path, **attributes: Any) -> None:
    with _quietly():
        require("zarr", extra="store").open_group(path, mode="r+").update_attributes(attributes)
    _flush(path / "zarr.json")


def _consolidate(path: Path) -> None:
    with _quietly():
        require("zarr", extra="store").consolidate_metadata(path)
    _flush(path / "zarr.json")


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Zarr warns when metadata is consolidated, and xarray warns when it is not."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        yield


def _flush(file: Path) -> None:
    """Get a file and its name onto the disk, in case the whole machine goes down."""
    if os.name != "posix":
        return
    for item in (file, file.parent):
        # Zarr leaves out a block that holds nothing but the fill value.
        with contextlib.suppress(FileNotFoundError):
            descriptor = os.open(item, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
