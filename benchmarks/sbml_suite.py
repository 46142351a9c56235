"""The SBML Test Suite's semantic cases: `python -m benchmarks.sbml_suite [--sample N]`.

Every case is read. Those of the sample are also run as rate equations, and pass if
|result - expected| <= absolute + relative |expected| at every time.
"""

import argparse
import collections
import contextlib
import csv
import random
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np

import pdmpjax as pj

SHARED = Path(__file__).resolve().parents[2] / "shared" / "sbml"


@contextlib.contextmanager
def unpacked(source):
    """A folder as it is, or the one folder of an archive."""
    if source.is_dir():
        yield source
        return
    with tempfile.TemporaryDirectory() as folder, tarfile.open(source) as archive:
        archive.extractall(folder, filter="data")
        yield next(Path(folder).iterdir())


def sample(items, size):
    """Always the same, and a smaller one is the start of a larger one."""
    return random.Random(0).sample(sorted(items), len(items))[:size]


def read_settings(case):
    lines = (case / f"{case.name}-settings.txt").read_text().splitlines()
    return {key: value.strip() for key, _, value in (line.partition(":") for line in lines)}


def read_case(case):
    """The model, which observes the case's variables, and their names in the model."""
    settings, file = read_settings(case), max(case.glob(f"{case.name}-sbml-l*.xml"))
    listed = lambda key: [name.strip() for name in settings[key].split(",") if name.strip()]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of compartments without a size
        names = [f"[{n}]" if n in listed("concentration") else n for n in listed("variables")]
        return pj.io.read_sbml(file, flow=True, observe=names), names


def run_case(case):
    """`passed`, `failed loudly` or `WRONG`, and the details."""
    (model, names), settings = read_case(case), read_settings(case)
    with (case / f"{case.name}-results.csv").open() as file:
        _, *rows = (row for row in csv.reader(file) if row)
    ts, *columns = np.array(rows, float).T
    saveat = pj.SaveAt(ts=ts)
    try:
        path = pj.simulate(model, key=jax.random.key(0), t1=ts[-1], saveat=saveat)
    except pj.SimulationError as error:
        return "failed loudly", str(error).partition(". ")[0]
    tolerance = {"rtol": float(settings["relative"]), "atol": float(settings["absolute"])}
    for name, expected in zip(names, columns, strict=True):
        result = np.asarray(path.observed()[name])
        for i in np.flatnonzero(~np.isclose(result, expected, equal_nan=True, **tolerance)):
            return "WRONG", f"{name} at t={ts[i]:g} is {result[i]:.8g}, not {expected[i]:.8g}"
    return "passed", ""


def is_read(case):
    try:
        read_case(case)
    except ValueError:
        return False
    return True


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--source", type=Path, default=SHARED / "semantic.tar.xz")
    parser.add_argument("--sample", type=int, help="how many cases to run (default: all)")
    parser.add_argument("--cases", type=int, nargs="+", metavar="N", help="only these")
    options = parser.parse_args(arguments)
    if not options.source.exists():
        parser.error(
            f"there is no {options.source}: pass --source with cases/semantic of "
            "https://github.com/sbmlteam/sbml-test-suite"
        )
    jax.config.update("jax_enable_x64", True)
    with unpacked(options.source) as folder:
        cases = [folder / f"{n:05}" for n in options.cases or ()] or list(folder.glob("[0-9]*"))
        readable = list(filter(is_read, cases))
        print(f"Read {len(readable)} of {len(cases)} cases.", flush=True)
        verdicts = collections.Counter()
        for case in sample(readable, options.sample):
            verdict, details = run_case(case)
            verdicts[verdict] += 1
            print(case.name, verdict, details, flush=True)
            jax.clear_caches()  # hundreds of programs would use up the process's memory maps
    print(f"Ran {verdicts.total()}: " + ", ".join(f"{n} {what}" for what, n in verdicts.items()))
    return int("WRONG" in verdicts)


if __name__ == "__main__":
    sys.exit(main())
