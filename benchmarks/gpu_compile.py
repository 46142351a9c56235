"""How long XLA takes to compile for an H100, at two widths. It needs no GPU.

Install the compiler with `make .venv/cuda`, and run
`JAX_PLATFORMS=cpu PYTHONPATH=.venv/cuda .venv/bin/python -m benchmarks.gpu_compile`.
"""

import time

import jax

from tests.gpu import h100
from tests.gpu.runs import RUNS

from . import harness

NAMES = ("Morris-Lecar", "a grid", "4 steps", "8 steps", "Hodgkin-Huxley", "100 reactions")


def compiled(name, n_paths):
    jax.clear_caches()
    model, options = RUNS[name]()
    began = time.process_time()
    program = h100.traced_ensemble(model, n_paths, **options)
    return time.process_time() - began, h100.one_pass(program)


def row(name):
    (narrow, _), (wide, work) = compiled(name, 256), compiled(name, 2**17)
    return name, *work, narrow, wide, wide / narrow


def main():
    arguments = harness.set_up(__doc__, x64=False)
    compiled("Thinning", 256)  # the first loads the compiler
    header = ("A pass of", "Launches", "Waits", "256 paths, s", "131,072 paths, s", "Ratio")
    harness.print_table(header, map(row, NAMES[: 1 if arguments.quick else None]))


if __name__ == "__main__":
    main()
