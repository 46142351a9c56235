"""Reaction networks beside rebop and libroadrunner, on one core: `python -m benchmarks.network`.

The ring has first-order reactions X0 -> X1 -> ... -> X0, and 10 molecules for each. It has no flow,
which is all that rebop is built for. Every time includes the tracing that each call does.
"""

import functools
import multiprocessing
import tarfile
import tempfile
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import pdmpjax as pj
from benchmarks import harness
from pdmpjax._extras import require
from pdmpjax.io import read_sbml
from pdmpjax.models import Reaction, ReactionNetwork

MOLECULES, N_PATHS = 10, 256
BIOMODELS = harness.HERE.parent.parent / "shared" / "sbml" / "biomodels.tar.xz"
PUBLISHED = "biomodels/BIOMD0000000293.xml"  # 316 reactions
PARTS = ("rebop", "first", "kinds", "published")


def ring(n, n_moving=0):
    """The moving rates read v, which follows X0 and so never comes to rest."""
    moving = range(0, n, n // n_moving) if n_moving else ()
    reactions = [Reaction(f"X{i} -> X{(i + 1) % n}", "v" if i in moving else 1) for i in range(n)]
    flow = {"variables": {"v": 1}, "derivatives": {"v": lambda v, X0: X0 / MOLECULES - v}}
    species = {f"X{i}": MOLECULES for i in range(n)}
    return ReactionNetwork(species, reactions, **flow if n_moving else {})


class VectorRing(pj.PDMP):
    """The ring as a user would write it, with all its rates computed for every event."""

    k: np.ndarray

    def initial(self, key):
        return None, jnp.full(len(self.k), float(MOLECULES))

    def rates(self, t, x, y):
        return self.k * y

    def jump(self, t, x, y, event, key):
        return x, y.at[event].add(-1).at[(event + 1) % len(y)].add(1)


def run(model, t1, n_paths=N_PATHS, **options):
    key = jax.random.key(0)
    return pj.ensemble(model, key=key, n_paths=n_paths, t1=t1, progress=False, **options)


def events_a_second(model, t1, **options):
    began = time.perf_counter()
    n_events = int(run(model, t1, **options).n_events.sum())
    return n_events / (time.perf_counter() - began)


def rebop_ring(n, n_events):
    """It does not count its events, but their rate is constant."""
    system = require("rebop", extra="bench").Gillespie()
    for i in range(n):
        system.add_reaction(1.0, [f"X{i}"], [f"X{(i + 1) % n}"])
    start, t1 = {f"X{i}": MOLECULES for i in range(n)}, n_events / (MOLECULES * n)
    return lambda: n_events / harness.seconds(lambda: system.run(start, t1, 1, sparse=True, rng=0))


def beside_rebop(n, n_events):
    ours = functools.partial(events_a_second, ring(n), n_events / (N_PATHS * MOLECULES * n))
    speeds = harness.best_in_turn({"ours": ours, "rebop": rebop_ring(n, n_events * 10 / n)})
    times = (round(1e9 / speed) for speed in speeds.values())
    return [n, round(n_events / N_PATHS), *times, speeds["ours"] / speeds["rebop"]]


def kinds_of_run(n, n_events):
    t1, plain = n_events / (N_PATHS * MOLECULES * n), ring(n)
    timed = functools.partial(functools.partial, events_a_second)
    speeds = harness.best_in_turn(
        {
            "The ring": timed(plain, t1),
            "10 rates read a flowing variable": timed(ring(n, 10), t1),
            "Saved at 11 times": timed(plain, t1, saveat=pj.SaveAt(ts=np.linspace(0, t1, 11))),
            "Under `NextReaction`": timed(plain, t1, clock=pj.NextReaction()),
            "A user's vector of rates": timed(VectorRing(np.ones(n)), t1 / 20),
        }
    )
    return [
        [name, round(1e9 / speed), speeds["The ring"] / speed] for name, speed in speeds.items()
    ]


def read(path):
    with warnings.catch_warnings(action="ignore"):  # its amounts are counts, in the default unit
        return read_sbml(path)


def first_call(build, argument):
    """The seconds to make a model, and for a short run, in a process that has compiled nothing."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    began = time.perf_counter()
    model = build(argument)
    return [time.perf_counter() - began, harness.seconds(lambda: run(model, 0.01))]


def in_new_process(function, *arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def beside_roadrunner(path, t1, n_paths):
    runner, model = require("roadrunner", extra="bench").RoadRunner(str(path)), read(path)
    runner.setIntegrator("gillespie")
    runner.integrator.variable_step_size, runner.integrator.seed = False, 0
    runner.timeCourseSelections = names = runner.model.getFloatingSpeciesIds()

    def theirs():
        return np.array([runner.reset() or runner.simulate(0, t1, 2)[-1] for _ in range(n_paths)])

    paths, reference = run(model, t1, n_paths), theirs()
    counts = np.stack([paths.observed("end")[name] for name in names], -1)
    stderr = np.sqrt((counts.var(0, ddof=1) + reference.var(0, ddof=1)) / n_paths)
    if np.any(np.abs(counts.mean(0) - reference.mean(0)) > 5 * stderr):
        raise SystemExit("The simulators disagree on the mean of a species.")
    n_events = int(paths.n_events.sum())
    speeds = harness.best_in_turn(
        {
            "ours": lambda: events_a_second(model, t1, n_paths=n_paths),
            "theirs": lambda: n_events / harness.seconds(theirs),
        }
    )
    times = (round(1e9 / speed) for speed in speeds.values())
    return [n_events // n_paths, *times, speeds["ours"] / speeds["theirs"]]


def published(folder):
    if not BIOMODELS.exists():
        print(f"\nBioModel 293 is left out: {BIOMODELS} is absent.")
        return None
    with tarfile.open(BIOMODELS) as archive:
        (path := Path(folder) / "model.xml").write_bytes(archive.extractfile(PUBLISHED).read())
    return path


def main():
    add = lambda parser: parser.add_argument("--only", choices=PARTS, help="one of the tables")
    arguments = harness.set_up(__doc__, add_arguments=add)
    parts, quick = [arguments.only] if arguments.only else PARTS, arguments.quick
    n_events = 1e5 if quick else 2e7
    print(harness.machine())
    if "rebop" in parts:
        runs = [(n, n_events) for n in (10, 100, 1000)] + [(n, 4000 * N_PATHS) for n in (10, 100)]
        harness.print_table(
            ["Reactions", "Events a path", "ns an event", "rebop", "Times as fast"],
            [beside_rebop(*run) for run in runs[: 1 if quick else None]],
        )
    if "kinds" in parts:
        n = 50 if quick else 1000
        header = [f"{n:,} reactions", "ns an event", "Times as long"]
        harness.print_table(header, kinds_of_run(n, n_events / 2))
    with tempfile.TemporaryDirectory() as folder:
        path = None if quick else published(folder)
        if "first" in parts:
            models = {f"Ring of {n:,}": (ring, n) for n in ([50] if quick else [1000, 10_000])}
            models |= {"BioModel 293": (read, path)} if path else {}
            harness.print_table(
                ["Model", "To build or read, s", "First call, s"],
                [[name, *in_new_process(first_call, *made)] for name, made in models.items()],
            )
        if "published" in parts and path:
            harness.print_table(
                [
                    "Model",
                    "Events a path",
                    "pdmpjax, ns an event",
                    "libroadrunner",
                    "Times as fast",
                ],
                [["BioModel 293", *beside_roadrunner(path, 300.0, 64)]],
            )


if __name__ == "__main__":
    main()
