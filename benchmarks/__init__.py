"""Benchmarks. Run each from the top of the checkout, as `python -m benchmarks.NAME`."""

import os

os.environ["PDMPJAX_CACHE_DIR"] = ""  # a benchmark neither reads nor fills the user's own cache
