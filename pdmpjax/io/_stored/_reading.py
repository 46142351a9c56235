"""Recognising and opening a stored run."""

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..._extras import require
from ..._xarray import fit_for_netcdf

if TYPE_CHECKING:
    import xarray

FORMAT = "pdmpjax run"
FORMAT_VERSION = 1
NOT_RUN = -1  # the status of a path that is not in the store yet


def open_run(path: str | os.PathLike, *, allow_unfinished: bool = False) -> "xarray.Dataset":
    """Open a stored run. Values are read from disk when they are used.

    Args:
        path: What `store_run` or `pdmpjax run --out` wrote.
        allow_unfinished: Open a run that was interrupted or is still being written. Its missing
            paths have status -1.

    Raises:
        ValueError: It is not a stored run, is of a newer format, or is unfinished.
    """
    require("zarr", extra="store")
    path = Path(path).expanduser()
    attributes = read_attributes(path)
    if not attributes["complete"] and not allow_unfinished:
        raise ValueError(
            f"The run in {path} is unfinished. Repeat the call or the command that started it, "
            "or pass allow_unfinished=True and keep the paths whose `status` is 0."
        )
    run = require("xarray", extra="store").open_zarr(
        path, chunks=None, consolidated=True, decode_times=False, decode_timedelta=False
    )
    return fit_for_netcdf(run)


def read_attributes(path: Path) -> dict[str, Any]:
    """The run's description. Nothing is written, whatever is at `path`."""
    if not path.exists():
        raise FileNotFoundError(f"There is no stored run at {path}: nothing is there.")
    try:
        attributes = json.loads((path / "zarr.json").read_bytes())["attributes"]
        recognised = attributes["format"] == FORMAT
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        attributes, recognised = {}, False
    if not recognised:
        raise ValueError(f"{path} holds something other than a pdmpjax run. It is left untouched.")
    if attributes.get("format_version") != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {attributes.get('format_version')}, and this pdmpjax "
            f"knows version {FORMAT_VERSION}. Upgrade pdmpjax."
        )
    return attributes
