"""What this machine offers: cores, devices and memory."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

_ALWAYS_FITS = 2**20  # bytes


def core_count() -> int:
    """The cores that this process may use, which `taskset` or a batch system can restrict."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def devices() -> list[Any]:
    """Every local device, unless the caller picked one with `jax.default_device`."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def device_memory(device: Any) -> int | None:
    """The bytes free on an accelerator; None where the device is the host."""
    stats = device.memory_stats() or {}
    if device.platform == "cpu" or "bytes_limit" not in stats:
        return None
    return stats["bytes_limit"] - stats.get("bytes_in_use", 0)


def host_memory() -> int | None:
    """The bytes that this process can still take, if the system tells."""
    return min(_host_limits(), default=None)


def refuse_if_too_large(n_paths: int, path_bytes: int, *, on_device: bool) -> None:
    """Refuse an output that would get the process killed, before any of it is computed."""
    if n_paths * path_bytes < _ALWAYS_FITS:  # to ask the system takes as long as a small run
        return
    limits = {"memory": host_memory()}
    if on_device:
        limits["device memory"] = device_memory(devices()[0])
    for where, free in limits.items():
        if free is not None and n_paths * path_bytes > free:
            raise MemoryError(
                f"The output would take {format_bytes(n_paths * path_bytes)} ({n_paths:,} paths "
                f"of {format_bytes(path_bytes)}), and {format_bytes(free)} of {where} is free. "
                "Save less with `SaveAt`, stream a statistic with `pdmpjax.expectation`, or "
                "write the paths to disk with `pdmpjax.io.store_run`."
            )


def format_bytes(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def _host_limits() -> Iterator[int]:
    with contextlib.suppress(AttributeError, ValueError, OSError):
        yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for line in _read(Path("/proc/meminfo")).splitlines():
        if line.startswith("MemAvailable:"):
            yield int(line.split()[1]) * 1024
    # Containers and batch systems limit a control group, or one of its parents.
    for line in _read(Path("/proc/self/cgroup")).splitlines():
        group = Path(line.split(":", 2)[-1].lstrip("/"))
        for folder in (group, *group.parents):
            for file in (folder / "memory.max", "memory" / folder / "memory.limit_in_bytes"):
                if (limit := _read("/sys/fs/cgroup" / file).strip()).isdigit():
                    yield int(limit)


def _read(file: Path) -> str:
    try:
        return file.read_text()
    except OSError:
        return ""
