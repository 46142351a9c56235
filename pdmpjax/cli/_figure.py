"""The figure of `--plot`: sample paths over the ensemble's band."""

from pathlib import Path
from typing import Any

import numpy as np

from .. import plot
from .._extras import require
from .._run.failures import label
from .._solution import Solution
from .._status import Status
from ..stats._paths import read

MOST_PANELS, MOST_POINTS = 4, 8
MOST_PATHS, MOST_BYTES = 10_000, 2**29  # more paths would not move a band by a pixel


def check_destination(file: Path) -> None:
    """Find out now, and not after a long run, that the figure cannot be written."""
    canvas = require("matplotlib.backend_bases", extra="plot").FigureCanvasBase
    if file.suffix[1:].lower() not in canvas.get_supported_filetypes():
        raise ValueError(f"--plot {file}: end the name in a picture format: .png, .pdf or .svg.")
    if not file.parent.is_dir() or file.is_dir():
        reason = "it is a folder" if file.is_dir() else f"there is no folder {file.parent}"
        raise ValueError(f"--plot {file}: {reason}.")


def points_drawn(n_points: int) -> list[int]:
    return np.linspace(0, n_points - 1, min(n_points, MOST_POINTS)).round().astype(int).tolist()


def paths_drawn(n_points: int, path_bytes: int) -> int:
    return max(1, min(MOST_PATHS, MOST_BYTES // (path_bytes * len(points_drawn(n_points)))))


def draw(
    file: Path, runs: dict[int, Any], axes: dict[str, Any], names: list[str], title: str
) -> None:
    """`runs` holds a Solution or a Dataset for some points of the sweep."""
    first = read(next(iter(runs.values())))
    names = [component for name in names for component in first.scalars(name)]
    if not names:
        raise ValueError("This run saved nothing over time, so there is nothing to draw.")
    if len(names) > MOST_PANELS:
        print(f"Drawing {MOST_PANELS} of {len(names)} variables: choose others with --only.")
    names = names[:MOST_PANELS]
    figure = require("matplotlib.figure", extra="plot").Figure(
        figsize=(9, 1 + 2.4 * len(names)), layout="constrained"
    )
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for name, ax in zip(names, panels, strict=True):
        for colour, (point, run) in enumerate(runs.items()):
            look = {"color": f"C{colour}", "label": label(axes, point)} if axes else None
            _draw_one(run, name, ax, look)
        ax.label_outer()
    if axes:
        panels[0].legend(loc="upper left", bbox_to_anchor=(1, 1))
    n_points = int(np.prod([len(values) for values in axes.values()]))
    figure.suptitle(f"{title}\n{_caption(list(runs.values()), n_points)}", fontsize=11)
    figure.savefig(file, dpi=120)
    print(f"Drew {file}")


def _draw_one(run: Any, name: str, ax: Any, look: dict[str, Any] | None) -> None:
    """A point of a sweep has a `look` of its own; a lone ensemble gets coloured samples."""
    ok = np.asarray(run.status) == Status.OK
    has_band = len(ok) > 1 and ok.any()
    if has_band:
        # The caption counts the failures, so `band` need not warn of them.
        used = run[ok] if isinstance(run, Solution) else run.isel(path=ok)
        plot.band(used, name, ax=ax, zorder=3, **(look or {"color": "0.15"}))
    if look is None:
        plot.paths(run, name, ax=ax, n_paths=3, linewidth=0.7 if has_band else 1.2)
    elif not has_band:
        plot.paths(run, name, ax=ax, n_paths=1, **look)


def _caption(runs: list[Any], n_points: int) -> str:
    status = np.concatenate([np.asarray(run.status) for run in runs])
    each = max(len(run.status) for run in runs)
    parts = [f"mean and central 90% of {each:,} paths"] if each > 1 else []
    if len(runs) < n_points:
        parts.append(f"{len(runs)} of {n_points} points")
    if failed := np.count_nonzero(status != Status.OK):
        parts.append(f"{failed:,} FAILED and are not in the band")
    return "; ".join(parts)
