"""The progress bar, which is drawn on the host and never from compiled code."""

import importlib.util
import sys
from typing import Any

import tqdm

QUIET_SECONDS = 3.0  # a shorter run shows no bar unless asked to


def progress_bar(n_paths: int, progress: bool | None) -> Any:
    """By default a bar shows on long runs, where someone is watching."""
    in_notebook = "ipykernel" in sys.modules
    watched = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
    shown = watched if progress is None else progress
    has_widgets = shown and in_notebook and importlib.util.find_spec("ipywidgets") is not None
    bar = importlib.import_module("tqdm.auto").tqdm if has_widgets else tqdm.tqdm
    return bar(
        total=n_paths,
        unit=" paths",
        unit_scale=n_paths >= 1000,
        disable=not shown,
        delay=0 if progress else QUIET_SECONDS,
        leave=bool(progress),
        miniters=0,  # keep the clock ticking through a compilation
        smoothing=0.05,
    )
