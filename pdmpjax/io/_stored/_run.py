"""`store_run`: an ensemble or a sweep, written to disk as it runs."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import PRNGKeyArray

from ..._model import PDMP
from ..._run.batch import Batch, make_batch
from ..._run.failures import label
from ..._run.options import PathOptions, Resources, sort_options, with_options
from ..._run.workers import workers_for
from ..._status import SimulationError, Status
from ._provenance import describe_run
from ._reading import explain, open_run
from ._writing import writing

if TYPE_CHECKING:
    import xarray


@with_options(PathOptions, Resources)
def store_run(
    path: str | os.PathLike,
    model: PDMP,
    *,
    key: PRNGKeyArray,
    n_paths: int,
    sweep: Mapping[str, Any] | None = None,
    throw: bool = True,
    **options: Any,
) -> "xarray.Dataset":
    """Run an ensemble or a sweep into a Zarr store, in bounded memory. It needs the extra `store`.

    The same call again finishes an interrupted run, or just opens a finished one. A larger
    `n_paths` extends it.

    Args:
        path: A folder on a local or mounted file system, such as `"run.zarr"`.
        model: The process.
        key: The random key.
        n_paths: How many paths, at each point of the sweep.
        sweep: For each swept parameter's name, its values, as for `pdmpjax.sweep`.
        throw: Raise if a path fails. Otherwise read `status`.
        **options: Those of `ensemble`.

    Returns:
        The run, as `open_run` gives it.

    Raises:
        ValueError: `path` holds something else, or is being written. It is left untouched.
        SimulationError: A path failed, and `throw` is true. The whole run has been stored.
    """
    if "://" in str(path):
        raise ValueError(f"A run is stored in a local or mounted folder, not at the URL {path}.")
    path_options, resources = sort_options(options, PathOptions, Resources)
    batch = make_batch(model, {} if sweep is None else sweep, key, n_paths, path_options)
    workers_for(resources.executor)  # refuse a bad one before anything is written
    path = Path(path).expanduser()
    with writing(path, batch, describe_run(batch, model, path_options)) as writer:
        writer.fill(writer.missing(), resources)
    run = open_run(path)
    if throw:
        _raise_if_failed(run, batch, path)
    return run


def _raise_if_failed(run: "xarray.Dataset", batch: Batch, path: Path) -> None:
    failed = np.flatnonzero(run["status"].compute().values != Status.OK)
    if failed.size == 0:
        return
    point, number = divmod(int(failed[0]), batch.n_paths)
    index = (*np.unravel_index(point, batch.shape), number)
    status, t = Status(int(run["status"][index])), float(run["t_end"][index])
    where = f" with {label(batch.axes, point)}" if batch.axes else ""
    raise SimulationError(
        f"{failed.size} of {batch.size} paths failed; the first is path {number}{where}, at "
        f"t={t:.6g}: {explain(status)}. The run is stored in {path}: to open it, pass throw=False "
        "and read `status`."
    )
