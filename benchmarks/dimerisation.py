"""A small reaction network beside rebop, on one core: `python -m benchmarks.dimerisation`.

The model is the dimerisation of DSMTS case 31. It has no flow, which is all that rebop is built
for, and the least favourable case for a simulator that integrates between jumps.
"""

import functools

import jax
import numpy as np

import pdmpjax as pj
from benchmarks import harness
from pdmpjax._extras import require
from pdmpjax.models import Reaction, ReactionNetwork

START = {"P": 1000, "P2": 0}
# Both simulators multiply the first by P (P - 1), where the suite writes 0.0002 P (P - 1) / 2.
BIND, SPLIT = 0.0001, 0.004
T1, N_INTERVALS = 50.0, 50
# rebop builds a dataset for each path, which outweighs a short one, so a larger system runs too.
SCALES = {"DSMTS case 31": 1, "100 times the volume": 100}


def ours(scale, n_paths):
    """The final number of dimers on each path, and of jumps."""
    model = ReactionNetwork(
        {name: amount * scale for name, amount in START.items()},
        [Reaction("2 P -> P2", BIND / scale), Reaction("P2 -> 2 P", SPLIT)],
    )
    saveat = pj.SaveAt(ts=np.linspace(0, T1, N_INTERVALS + 1))
    paths = pj.ensemble(
        model, key=jax.random.key(0), n_paths=n_paths, t1=T1, saveat=saveat, progress=False
    )
    return np.asarray(paths.y["P2"]), np.asarray(paths.n_events)


def theirs(scale, n_paths):
    system = require("rebop", extra="bench").Gillespie()
    system.add_reaction(BIND / scale, ["P", "P"], ["P2"], SPLIT)
    start = {name: amount * scale for name, amount in START.items()}
    rng = np.random.default_rng(0)
    runs = (system.run(start, T1, N_INTERVALS, rng=rng) for _ in range(n_paths))
    return np.array([run["P2"].values[-1] for run in runs])


def paths_a_second(run, scale, n_paths):
    return n_paths / harness.seconds(lambda: run(scale, n_paths))


def compare(scale, n_paths):
    (dimers, jumps), reference = ours(scale, n_paths), theirs(scale, n_paths)
    stderr = np.sqrt((dimers.var(ddof=1) + reference.var(ddof=1)) / n_paths)
    if abs(dimers.mean() - reference.mean()) > 4.5 * stderr:
        raise SystemExit(f"The simulators disagree: {dimers.mean()} and {reference.mean()} dimers.")
    speeds = harness.best_in_turn(
        {run: functools.partial(paths_a_second, run, scale, n_paths) for run in (ours, theirs)}
    )
    paths = [round(speeds[run]) for run in (ours, theirs)]
    return [round(jumps.mean()), *paths, speeds[ours] / speeds[theirs]]


def main():
    n_paths = 32 if harness.set_up(__doc__).quick else 1024
    print(harness.machine())
    harness.print_table(
        ["Model", "Jumps a path", "pdmpjax, paths/s", "rebop, paths/s", "pdmpjax / rebop"],
        [[name, *compare(scale, n_paths)] for name, scale in SCALES.items()],
    )


if __name__ == "__main__":
    main()
