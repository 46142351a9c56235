"""Published models through the command: `python -m benchmarks.biomodels ROW [--sample N]`.

`equations` compares the rate equations to t = 100 with libroadrunner's, within 1% of each
species' peak. `hybrid` runs paths with the flags that leave every choice to the reader.
"""

import argparse
import collections
import multiprocessing
import os
import resource
import sys
import tempfile
import time
from pathlib import Path

import libsbml
import numpy as np
import roadrunner
import xarray

import pdmpjax.cli

from .sbml_suite import SHARED, sample, unpacked

T1 = 100
HYBRID = ["--molecules", "auto", "--split-reversible", "--flow", "auto"]
TWO_PATHS = ["--paths", "2", "--chunk-size", "1"]  # the same program on any number of cores
# Each model gets a process of its own, which need not import anything again.
FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(["pdmpjax.cli", "libsbml", "roadrunner", "xarray"])


def command(file, flags, cpu_seconds):
    """None if `pdmpjax run` succeeds, and otherwise a verdict and what it said."""
    with tempfile.TemporaryDirectory() as folder:
        out, err = Path(folder, "out"), Path(folder, "err")
        line = ["run", str(file), "--t1", str(T1), *flags]
        process = FORKS.Process(target=limited_command, args=(line, cpu_seconds, out, err))
        process.start()
        process.join()
        code = process.exitcode
        said = (out.read_text() if code == 1 else "") or err.read_text()
    verdict = "stopped" if code < 0 else "failed loudly" if code == 1 else "refused"
    last_line = said.strip().rpartition("\n")[2]
    return (verdict, last_line.rpartition(".xml: ")[2][:150]) if code else None


def limited_command(line, cpu_seconds, out, err):
    resource.setrlimit(resource.RLIMIT_CPU, (cpu_seconds, cpu_seconds))
    sys.stdout, sys.stderr = out.open("w", buffering=1), err.open("w", buffering=1)
    sys.exit(pdmpjax.cli.main(line))


def reference(file):
    """Each species' amount at the whole times, or None if libroadrunner cannot run the file."""
    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    document = libsbml.readSBML(os.fspath(file))
    names = [species.getId() for species in document.getModel().getListOfSpecies()]
    try:
        runner = roadrunner.RoadRunner(os.fspath(file))
        runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-10, 1e-14
        runner.integrator.maximum_num_steps = 200_000
        names = names or runner.getRateRuleIds()  # a model may have parameters only
        rows = np.array(runner.simulate(0, T1, T1 + 1, names))
    except RuntimeError:
        return None
    return dict(zip(names, rows.T, strict=True)) if np.isfinite(rows).all() else None


def run_equations(file, cpu_seconds):
    if (expected := reference(file)) is None:
        return "no reference", ""
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--mean-field", "--save-every", "1", "--out", f"{folder}/run.zarr"]
        if failure := command(file, flags, cpu_seconds):
            return failure
        run = xarray.open_zarr(f"{folder}/run.zarr", consolidated=False)
        stored = lambda name: run[
            f"{name}_" if f"{name}_" in run and name + "_" not in expected else name
        ]
        errors = {
            name: np.abs(stored(name).values[0] - amounts).max() / (np.abs(amounts).max() or 1)
            for name, amounts in expected.items()
        }
    worst = max(errors, key=lambda name: np.nan_to_num(errors[name], nan=np.inf))
    return "agreed" if errors[worst] <= 0.01 else "DIFFERED", f"{errors[worst]:.1e} in {worst}"


def run_hybrid(file, cpu_seconds):
    return command(file, [*HYBRID, *TWO_PATHS], cpu_seconds) or ("ran", "")


def has_tiny_compartment(file):
    document = libsbml.readSBML(os.fspath(file))
    return any(0 < each.getSize() < 1e-9 for each in document.getModel().getListOfCompartments())


ROWS = {"equations": run_equations, "hybrid": run_hybrid}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("row", choices=ROWS)
    parser.add_argument("--source", type=Path, default=SHARED / "biomodels.tar.xz")
    parser.add_argument("--sample", type=int, help="how many models to run (default: all)")
    parser.add_argument("--models", type=int, nargs="+", metavar="N", help="only these")
    parser.add_argument("--tiny", action="store_true", help="only with a compartment under 1e-9")
    parser.add_argument("--cpu-seconds", type=int, default=300, help="the limit for one model")
    options = parser.parse_args(arguments)
    if not options.source.exists():
        parser.error(f"there is no {options.source}: pass --source with a folder of SBML files")
    verdicts = collections.Counter()
    with unpacked(options.source) as folder:
        files = [folder / f"BIOMD{n:010}.xml" for n in options.models or ()] or folder.glob("*.xml")
        files = [file for file in files if not options.tiny or has_tiny_compartment(file)]
        for file in sample(files, options.sample):
            began = time.perf_counter()
            verdict, details = ROWS[options.row](file, options.cpu_seconds)
            spent = time.perf_counter() - began
            verdicts[verdict] += 1
            print(f"{file.stem} {spent:4.0f} s  {verdict}  {details}", flush=True)
    print(f"Of {verdicts.total()}: " + ", ".join(f"{n} {what}" for what, n in verdicts.items()))
    return int("DIFFERED" in verdicts)


if __name__ == "__main__":
    sys.exit(main())
