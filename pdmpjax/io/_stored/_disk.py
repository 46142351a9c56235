"""Files that survive a power cut, and the lock on a store.

Zarr renames a new file over the old one before its bytes are on the disk, so a power cut could
empty a block of finished paths. Here Zarr encodes blocks in memory, and we write them.
"""

import contextlib
import errno
import json
import os
import uuid
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..._checks import LARGEST_COUNT
from ..._extras import require

LOCK = "status/writer.lock"  # inside an array, where Zarr does not look for members
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


class Sheet:
    """A stored array, by point and path. It reaches paths beyond the shape that readers see."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.metadata = folder, read_json(folder / "zarr.json")
        self.axis = self.metadata["dimension_names"].index("path")
        self._block_shape = self.metadata["chunk_grid"]["configuration"]["chunk_shape"]
        self.block = self._block_shape[self.axis]

    @property
    def holds_whole_paths(self) -> bool:
        """Whether each file holds whole paths of one point, as all that follows assumes."""
        whole = [1] * self.axis + [max(1, n) for n in self.shape(self.block)[self.axis :]]
        keys = self.metadata["chunk_key_encoding"].get("configuration", {})
        return self._block_shape == whole and keys.get("separator", "/") == "/"

    def read(self, point: int, start: int, stop: int) -> np.ndarray:
        array, _ = self._in_memory(self._keys(point, start, stop))
        return array[(*self._index(point), slice(start, stop))]

    def write(self, point: int, start: int, values: np.ndarray) -> None:
        keys = self._keys(point, start, start + len(values))
        array, blocks = self._in_memory(keys)
        array[(*self._index(point), slice(start, start + len(values)))] = values
        for key in keys:
            if key in blocks:
                replace(self.folder / key, blocks[key].to_bytes())
            elif (self.folder / key).exists():  # Zarr leaves out a block of only the fill value
                (self.folder / key).unlink()
                flush((self.folder / key).parent)

    def blocks(self, point: int) -> list[int]:
        """The first path of each block that has been written."""
        files = self.folder.joinpath("c", *map(str, self._index(point))).glob("*")
        return sorted(int(file.name) * self.block for file in files if file.name.isdigit())

    def shape(self, n_paths: int) -> list[int]:
        shape = self.metadata["shape"]
        return [*shape[: self.axis], n_paths, *shape[self.axis + 1 :]]

    def show(self, n_paths: int) -> None:
        """Set the shape that readers see. No block is removed."""
        if self.metadata["shape"] != self.shape(n_paths):
            self.metadata["shape"] = self.shape(n_paths)
            write_json(self.folder / "zarr.json", self.metadata)

    def _index(self, point: int) -> tuple[int, ...]:
        return tuple(map(int, np.unravel_index(point, self.metadata["shape"][: self.axis])))

    def _keys(self, point: int, start: int, stop: int) -> list[str]:
        within = (0,) * (len(self.metadata["shape"]) - self.axis - 1)
        numbers = range(start // self.block, (stop - 1) // self.block + 1)
        return ["/".join(map(str, ("c", *self._index(point), i, *within))) for i in numbers]

    def _in_memory(self, keys: list[str]) -> tuple[Any, dict[str, Any]]:
        zarr = require("zarr", extra="store")
        buffer = require("zarr.buffer", extra="store").default_buffer_prototype().buffer
        files = {key: file for key in keys if (file := self.folder / key).exists()}
        blocks = {key: buffer.from_bytes(file.read_bytes()) for key, file in files.items()}
        place = zarr.storage.StorePath(zarr.storage.MemoryStore(blocks))
        endless = self.metadata | {"shape": self.shape(LARGEST_COUNT + 1)}
        return zarr.Array.from_dict(place, endless), blocks


def read_json(file: Path) -> Any:
    return json.loads(file.read_bytes())


def write_json(file: Path, content: Any) -> None:
    replace(file, json.dumps(content, indent=2).encode())


def replace(file: Path, content: bytes) -> None:
    """Whenever the machine stops, the file is the old one or the new one, whole."""
    for folder in reversed([folder for folder in file.parents if not folder.exists()]):
        folder.mkdir(exist_ok=True)
        flush(folder.parent)
    draft = file.with_name(f"{file.name}.{uuid.uuid4().hex}.partial")
    try:
        with draft.open("wb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(file)
    finally:
        draft.unlink(missing_ok=True)
    flush(file.parent)


def flush(item: Path) -> None:
    """Get a file, or the names in a folder, onto the disk. Windows has no such call."""
    if os.name == "posix":
        descriptor = os.open(item, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Only the system's own lock is used: it is released when its holder dies."""
    filelock = require("filelock", extra="store")
    try:
        held = filelock.FileLock(path / LOCK, fallback_to_soft=False).acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(
            f"Another process is writing {path}. Wait for it, or write somewhere else."
        ) from None
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        held = contextlib.nullcontext()
        warnings.warn(
            f"The file system of {path} has no locks. See that no other process writes this run "
            "meanwhile, as each would spoil the other's paths.",
            stacklevel=5,
        )
    with held:
        yield
