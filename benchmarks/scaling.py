"""How batches scale: two cores against one, and time and memory against the number of paths.

Each measurement is a fresh process, so that its cores and its peak memory are its own. Linux only.
"""

import argparse
import contextlib
import io
import json
import os
import resource
import subprocess
import sys
import tempfile
import time

from . import harness

T1 = {"ensemble": 500.0, "expectation": 20.0, "--out": 20.0}


def job_of(name, folder):
    """A function of the number of paths. JAX is imported late, once the cores have been set."""
    import jax

    import pdmpjax as pj
    from pdmpjax.cli import main

    jax.config.update("jax_enable_x64", True)
    model, options = pj.models.MorrisLecar(), {"key": jax.random.key(0), "t1": T1[name]}
    final_voltage = lambda path: path.x

    def command(n):
        flags = f"--paths {n} --t1 {T1[name]} --save-every 1 --out {folder}/{n}.zarr"
        with contextlib.redirect_stdout(io.StringIO()):
            assert main(["run", "morris-lecar", *flags.split()]) == 0

    return {
        "ensemble": lambda n: pj.ensemble(model, n_paths=n, **options),
        "expectation": lambda n: pj.expectation(final_voltage, model, n_paths=n, **options),
        "--out": command,
    }[name]


def measure_here(name, n_paths, n_cores):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:n_cores])
    with tempfile.TemporaryDirectory() as folder:
        job = job_of(name, folder)
        job(min(n_paths, 4096 * n_cores))  # compiles the largest chunk
        started = time.perf_counter()
        job(n_paths)
        seconds = time.perf_counter() - started
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000


def measure(name, n_paths, n_cores):
    """Seconds without compilation, and peak memory in MB."""
    task = json.dumps([name, n_paths, n_cores])
    command = [sys.executable, "-m", "benchmarks.scaling", "--measure", task]
    # The CPU is what is measured, also on a machine with a GPU.
    return json.loads(subprocess.check_output(command, env=os.environ | {"JAX_PLATFORMS": "cpu"}))


def compare_cores(n_paths):
    if len(os.sched_getaffinity(0)) < 2:
        print("Only one core is available, so two cannot be compared with one.")
        return
    (one, _), (two, _) = (measure("ensemble", n_paths, n_cores) for n_cores in (1, 2))
    header = ["paths", "one core (s)", "two cores (s)", "speed-up"]
    harness.print_table(header, [[f"{n_paths:,}", one, two, one / two]])


def compare_sizes(few, many):
    n_cores, rows = min(2, len(os.sched_getaffinity(0))), []
    for name in ("expectation", "--out"):
        (short, small), (long, large) = (measure(name, n, n_cores) for n in (few, many))
        times = [f"{short:.3g} to {long:.3g}", long / many / (short / few)]
        rows.append([name, *times, f"{small:.0f} to {large:.0f}", f"{large / small - 1:+.1%}"])
    header = [f"{few:,} to {many:,} paths", "seconds", "ratio of the time a path (linear: 1)"]
    harness.print_table([*header, "peak memory (MB)", "growth"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a smoke test, with few paths")
    parser.add_argument("--measure", type=json.loads, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        print(json.dumps(measure_here(*arguments.measure)))
        return
    print(harness.machine())
    compare_cores(1536 if arguments.quick else 32_768)
    compare_sizes(*((2000, 4000) if arguments.quick else (10**5, 10**6)))


if __name__ == "__main__":
    main()
