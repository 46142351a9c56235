"""Compiled programs, kept between commands by JAX's own cache.

JAX can bound that cache itself, but only with a package that a plain install lacks.
"""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

MOST_BYTES = 2**29
_ENTRIES = "jit_*-cache"


def cache_folder() -> Path | None:
    if (chosen := os.environ.get("PDMPJAX_CACHE_DIR")) is not None:
        return Path(chosen).expanduser() if chosen else None
    usual = {"darwin": "Library/Caches", "win32": "AppData/Local"}.get(sys.platform, ".cache")
    base = Path(os.environ.get("XDG_CACHE_HOME", ""))
    return (base if base.is_absolute() else Path.home() / usual) / "pdmpjax"


@contextlib.contextmanager
def keeping_programs(wanted: bool) -> Iterator[None]:
    """A cache that the user gave JAX is left to it. Trouble with ours only costs time."""
    if not wanted:
        with _configured(jax_enable_compilation_cache=False):
            yield
    elif jax.config.values["jax_compilation_cache_dir"] or (folder := _usable_folder()) is None:
        yield
    else:
        settings = {"jax_persistent_cache_min_compile_time_secs": 0}
        with _configured(jax_compilation_cache_dir=str(folder), **settings), _tended(folder):
            yield


def prune(folder: Path, most_bytes: int) -> None:
    """Remove the programs that have gone longest without use. Other files are not touched."""
    with contextlib.suppress(OSError):  # another command may be doing the same
        entries = {file: file.stat() for file in folder.glob(_ENTRIES)}
        for file in sorted(entries, key=lambda file: -entries[file].st_atime):
            most_bytes -= entries[file].st_size
            if most_bytes < 0 or entries[file].st_size == 0:
                file.unlink()


def _usable_folder() -> Path | None:
    with contextlib.suppress(OSError, RuntimeError):  # there may be no home, or a read-only one
        if (folder := cache_folder()) is not None:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            return folder if os.access(folder, os.W_OK) else None
    return None


@contextlib.contextmanager
def _tended(folder: Path) -> Iterator[None]:
    """JAX never replaces an entry that a killed command left half written, nor says which it is."""
    show, most_bytes = warnings.showwarning, MOST_BYTES

    def on_warning(message: Any, *more: Any, **named: Any) -> None:
        nonlocal most_bytes
        if "reading persistent compilation cache" in str(message):
            most_bytes = 0
        elif "writing persistent compilation cache" not in str(message):
            show(message, *more, **named)

    warnings.showwarning = on_warning
    try:
        yield
    finally:
        warnings.showwarning = show
        prune(folder, most_bytes)


@contextlib.contextmanager
def _configured(**settings: Any) -> Iterator[None]:
    def apply(values: dict[str, Any]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        reset_cache()

    before = {name: jax.config.values[name] for name in settings}
    apply(settings)
    try:
        yield
    finally:
        apply(before)
