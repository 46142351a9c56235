"""Making pictures without a display, and where they go."""

import io
from pathlib import Path

from matplotlib import ticker
from matplotlib.figure import Figure
from PIL import Image

ROOT = Path(__file__).parents[2]


def panels(rows, columns, size, **options):
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def plain_ticks(axis):
    """Mark a logarithmic axis at 1, 2, 5, 10 and so on, so that a factor can be read off."""
    axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(ticker.NullFormatter())
    axis.grid(alpha=0.3)


def add_out_argument(parser):
    help = "the folder for pictures: docs/images by default, or build/images with --quick"
    parser.add_argument("--out", type=Path, help=help)


def out_folder(arguments):
    """A quick run must not replace the pictures of the docs."""
    folder = arguments.out or ROOT / ("build" if arguments.quick else "docs") / "images"
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def save(figure, path):
    """With a palette, which makes the file less than half the size."""
    figure.savefig(drawn := io.BytesIO(), dpi=85)
    Image.open(drawn).convert("RGB").quantize().save(path, "png", optimize=True)
    return path
