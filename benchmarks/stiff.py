"""`Stiff` on one core, in float64: beside `Adaptive`, diffrax and libroadrunner."""

import functools
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import pdmpjax as pj

from . import harness

PATHS, POINTS = 1024, 1000
TOLERANCES = 10.0 ** -np.arange(3, 12.5, 0.5)
BIOMODELS = harness.HERE.parent.parent / "shared" / "sbml" / "biomodels.tar.xz"


class Sensed(pj.PDMP):
    """A gene whose protein p has a sensor s, which relaxes at the rate k and switches it off."""

    k: float

    def initial(self, key):
        return (0.0, 0.0), 0

    def flow(self, t, x, on):
        p, s = x
        return on - p, self.k * (p**2 - s)

    def rates(self, t, x, on):
        return jnp.array([2.0 * (1 - on), (3 + x[1]) * on])

    def jump(self, t, x, on, event, key):
        return x, 1 - on


class Rod(pj.PDMP):
    """Heat spreads fast along a rod, whose end is heated while a switch is on."""

    size: int

    def initial(self, key):
        return jnp.ones(self.size), 0

    def flow(self, t, x, on):
        flux = 1e5 * jnp.diff(x, prepend=x[0], append=x[-1])
        return (jnp.diff(flux) - x**2).at[0].add(self.size * on)

    def rates(self, t, x, on):
        return 1 + x[-1]

    def jump(self, t, x, on, event, key):
        return x, 1 - on


def run(model, method, n_paths=None, t1=3.0):
    options = {"key": jax.random.key(0), "n_paths": n_paths or PATHS, "progress": False}
    return lambda: pj.ensemble(model, t1=t1, method=method, **options)


def in_turn(**runs):
    """The best seconds of each, after a run that compiles."""
    for each in runs.values():
        each()
    speeds = {name: lambda each=each: 1 / harness.seconds(each) for name, each in runs.items()}
    return [1 / speed for speed in harness.best_in_turn(speeds).values()]


def against_adaptive():
    mild = run(Sensed(10), pj.Adaptive())
    for k in (1e5, 1e9):
        ours, theirs = in_turn(ours=run(Sensed(k), pj.Stiff()), theirs=mild)
        yield f"`Stiff` at k = {k:g}, against `Adaptive` at k = 10", ours, theirs, theirs / ours


def loosest(error_at, allowed):
    for tolerance in TOLERANCES:
        if (error := error_at(tolerance)) <= allowed:
            return tolerance, error
    sys.exit(f"No tolerance reached an error of {allowed:.1e}.")


def against_diffrax():
    """The error is the median over paths, in p and s at the end. diffrax gets fewer paths."""
    few, model = PATHS // 16, Sensed(1e5)
    exact = np.array(run(model, pj.Stiff(rtol=1e-12))().x)[:, :few]
    error_of = lambda paths: np.median(np.abs(np.array(paths.x)[:, :few] - exact).max(0))
    theirs = run(model, pj.DiffraxReference(solver=diffrax.Kvaerno5()), few)
    allowed = error_of(theirs())
    rtol, error = loosest(lambda rtol: error_of(run(model, pj.Stiff(rtol=rtol))()), allowed)
    ours, theirs = in_turn(ours=run(model, pj.Stiff(rtol=rtol), few), theirs=theirs)
    label = f"Against `Kvaerno5` in diffrax, {few} paths; errors {error:.0e} and {allowed:.0e}"
    yield label, ours, theirs, theirs / ours


def against_roadrunner():
    """Tyson's cell cycle to t = 100. The error is the median over points, as a share of peaks."""
    import roadrunner

    with tarfile.open(BIOMODELS) as archive, tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "tyson.xml"
        file.write_bytes(archive.extractfile("biomodels/BIOMD0000000005.xml").read())
        model, runner = pj.io.read_sbml(file, flow=True), roadrunner.RoadRunner(str(file))
    runner = roadrunner.RoadRunner(runner.getParamPromotedSBML(runner.getSBML()))
    values, names = np.linspace(100, 250, POINTS), list(runner.model.getFloatingSpeciesIds())

    def theirs(rtol, points=values):
        runner.integrator.relative_tolerance = rtol
        runner.integrator.absolute_tolerance = rtol * 1e-4
        runner.integrator.maximum_num_steps = 10**6
        ends = []
        for value in points:
            runner.reset()
            runner["Reaction9_k4"] = value
            ends.append(runner.simulate(0, 100, 2, names)[-1])
        return np.array(ends)

    def ours(rtol):
        options = {"key": jax.random.key(0), "n_paths": 1, "t1": 100.0, "progress": False}
        ends = pj.sweep(model, {"Reaction9.k4": values}, method=pj.Stiff(rtol=rtol), **options)
        return np.stack([ends[f"{name}_end"].values[:, 0] for name in names], 1)

    exact = theirs(1e-12, values[::20])
    peaks = np.maximum(np.abs(exact).max(0), 1e-300)
    error_of = lambda ends: np.median(np.max(np.abs(ends - exact) / peaks, 1))
    error = error_of(ours(1e-8)[::20])
    rtol, their_error = loosest(lambda rtol: error_of(theirs(rtol, values[::20])), max(error, 1e-9))
    mine, other = in_turn(
        ours=functools.partial(ours, 1e-8), theirs=functools.partial(theirs, rtol)
    )
    errors = f"errors {error:.0e} and {their_error:.0e}"
    label = f"BioModel 5 at {POINTS:,} points, against libroadrunner; {errors}"
    yield label, mine, other, other / mine


def sizes():
    for size, n_paths in ((3, 256), (30, 16), (300, 1)):
        each = run(Rod(size), pj.Stiff(), n_paths, t1=1.0)
        began = time.perf_counter()
        n_steps = int(each().n_steps.sum())
        first = time.perf_counter() - began
        seconds = harness.seconds(each)
        yield size, n_paths, 1e6 * seconds / n_steps, first - seconds


PARTS = (against_adaptive, against_diffrax, against_roadrunner)


def main():
    global PATHS, POINTS
    arguments, parts = harness.chosen_parts(__doc__, (*PARTS, sizes))
    if arguments.quick:
        PATHS, POINTS = 64, 20
    rows = (row for part in PARTS if part in parts for row in part())
    harness.print_table(("Measure", "Seconds", "Baseline", "Times as fast"), rows)
    if sizes in parts:
        harness.print_table(("Flowing variables", "Paths", "µs a step", "Compiling, s"), sizes())


if __name__ == "__main__":
    main()
