"""CPU time against error for the main methods, on Morris-Lecar with rare and with dense jumps.

The error is the median over paths of |V - exact V| at the end, where the exact path has the same
random numbers. Thinning uses them differently, so it has its own exact paths.
`FrozenRate` does not converge to any: its error is the bias of the mean of V at 50 ms.
"""

import functools
from typing import NamedTuple

import diffrax
import numpy as np

import pdmpjax as pj

from . import harness
from .paper import pictures, runs

TOLERANCES = (1e-3, 1e-5, 1e-7, 1e-9, 1e-11)
EXACT = 1e-14  # the tolerance of the exact paths
TIME_STEPS = (2.0, 1.0, 0.5, 0.2)
# The flow keeps V between -70 and 80 mV, where no channel switches faster than this.
FASTEST_CHANNEL = 0.079
BIAS_TIME = 50.0


class Case(NamedTuple):
    n_channels: int
    t1: float
    n_paths: int
    n_for_bias: int


# With one number of paths, the cases share their compiled programs.
FULL = (Case(20, 1000.0, 256, 4096), Case(1000, 70.0, 256, 1024))
QUICK = (Case(20, 100.0, 16, 16), Case(1000, 5.0, 16, 16))


class Family(NamedTuple):
    """One curve."""

    name: str
    style: str  # a format of matplotlib's
    methods: dict  # by their setting, from coarse to fine
    exact: object  # the method of the exact paths; None for an approximation


class Point(NamedTuple):
    setting: str
    error: float
    tail: float  # the 99th percentile of the paths' errors
    steps: float  # for each event
    microseconds: float  # likewise


def to_tolerance(kind, tolerances=TOLERANCES, **options):
    return {f"rtol = atol = {tol:g}": kind(rtol=tol, atol=tol, **options) for tol in tolerances}


def fixed(kind, setting, values, **options):
    make = lambda value: kind(**{setting: value}, error_limit=None, **options)
    return {f"{setting} = {value:g}": make(value) for value in values}


def families(n_channels):
    dopri8 = {"solver": diffrax.Dopri8()}
    tight = {"rtol": EXACT, "atol": EXACT}
    direct = functools.partial(Family, exact=pj.Adaptive(**tight, **dopri8))
    bound = {"bound": FASTEST_CHANNEL * n_channels}
    thinning = functools.partial(Family, exact=pj.Thinning(**bound, **tight))
    adaptive = functools.partial(to_tolerance, pj.Adaptive)
    # The paper's rule for 20 channels; with 1,000, most intervals need only one step anyway.
    scale = 1 if n_channels < 100 else 10
    in_rate = lambda *hs, **options: fixed(
        pj.CumulativeRate, "max_step", [scale * h for h in hs], **options
    )
    dts = [dt / scale for dt in TIME_STEPS]  # so that they reach below the time between jumps
    return [
        direct("Adaptive", "ko-", adaptive()),
        direct("Adaptive, Dopri8", "ks--", adaptive(**dopri8)),
        direct("CumulativeRate(max_step)", "C3o-", in_rate(1, 0.4, 0.15, 0.06, 0.025)),
        direct("EventLocation, m = 3", "C0o-", fixed(pj.EventLocation, "dt", dts, iterations=3)),
        direct("DiffraxReference", "C5o-", to_tolerance(pj.DiffraxReference, (1e-5, 1e-9))),
        thinning("Thinning", "C4o-", to_tolerance(pj.Thinning, **bound)),
        Family("FrozenRate (bias of the mean)", "C6*", to_tolerance(pj.FrozenRate, (1e-3,)), None),
    ]


def run(case, method):
    return runs.run(case.n_channels, method, case.n_paths, t1=case.t1, throw=False)


def path_errors(paths, exact):
    """The median and the 99th percentile. A path that failed counts as infinitely wrong."""
    if not np.all(exact.ok):
        raise RuntimeError(f"Some of the exact paths failed: {exact}")
    errors = np.where(paths.ok, np.abs(paths.x - exact.x), np.inf)
    return np.quantile(errors, (0.5, 0.99), method="nearest").tolist()


def bias(case, method):
    ours, exact = (
        runs.run(case.n_channels, each, case.n_for_bias, t1=BIAS_TIME).x
        for each in (method, pj.Adaptive())
    )
    return abs(float(np.mean(ours - exact))), np.nan


def measure(case, chosen, repeats):
    """For each family's name, its points."""
    exact_paths = functools.cache(functools.partial(run, case))
    accuracy, timings = {}, {}
    for family in chosen:
        for setting, method in family.methods.items():
            job = functools.partial(run, case, method)
            paths = job()  # compiles too
            if family.exact is None:
                errors = bias(case, method)
            else:
                errors = path_errors(paths, exact_paths(family.exact))
            accuracy[family.name, setting] = (*errors, runs.steps_per_event(paths))
            timings[family.name, setting] = functools.partial(runs.events_per_cpu_second, job)
    speeds = harness.best_in_turn(timings, repeats)
    point = lambda *key: Point(key[1], *accuracy[key], 1e6 / speeds[key])
    return {each.name: [point(each.name, setting) for setting in each.methods] for each in chosen}


def report(case, curves):
    print(f"\n## {case.n_paths} paths of {case.n_channels} channels, to {case.t1:g} ms")
    header = ("Method", "Setting", "Error (mV)", "99th percentile", "Steps an event", "µs an event")
    harness.print_table(header, [(name, *point) for name in curves for point in curves[name]])


def draw(results):
    figure, axes = pictures.panels(1, len(results), (11, 6.2), sharey=True)
    for ax, (case, curves) in zip(axes, results.items(), strict=True):
        for family in families(case.n_channels):
            _, errors, _, _, costs = zip(*curves[family.name], strict=True)
            size = 13 if family.exact is None else 4
            ax.loglog(errors, costs, family.style, markersize=size, label=family.name)
        pictures.plain_ticks(ax.yaxis)
        ax.set(title=f"{case.n_channels} channels, to {case.t1:g} ms", xlabel="error in V (mV)")
    axes[0].set_ylabel("CPU time an event (µs)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def main():
    arguments = harness.set_up(__doc__, add_arguments=pictures.add_out_argument)
    folder = pictures.out_folder(arguments)
    print(harness.machine())
    results = {}
    for case in QUICK if arguments.quick else FULL:
        results[case] = measure(case, families(case.n_channels), 1 if arguments.quick else 2)
        report(case, results[case])
    print(f"\nWrote {pictures.save(draw(results), folder / 'work-precision.png')}")


if __name__ == "__main__":
    main()
