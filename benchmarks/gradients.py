"""Gradient estimators: variance times cost, and the price of a gradient for a network.

Variance times cost is the time that an estimator needs for a standard error of 1. It is shown
relative to that of `CoupledDifference()`, so less is better.
"""

import functools
import time
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import pdmpjax as pj

from . import harness

STEP = 0.02
NEURON = pj.models.MorrisLecar(n_channels=20)
WIDTHS = (16, 53)  # of two hidden layers: about 300 and 3,000 weights
SAMPLED = 8  # weights, on which differences are tried


class Split(pj.PDMP):
    """Anderson's split coupling (2012): two models share each event at the lower of its rates."""

    above: pj.PDMP
    below: pj.PDMP

    def initial(self, key):
        return tuple(zip(self.above.initial(key), self.below.initial(key), strict=True))

    def flow(self, t, x, y):
        return self.above.flow(t, x[0], y[0]), self.below.flow(t, x[1], y[1])

    def rates(self, t, x, y):
        above, below = self.above.rates(t, x[0], y[0]), self.below.rates(t, x[1], y[1])
        both = jnp.minimum(above, below)
        return jnp.concatenate([both, above - both, below - both])

    def jump(self, t, x, y, event, key):
        who, event = divmod(event, len(self.rates(t, x, y)) // 3)

        def moved(model, side):
            old = (x[side], y[side])
            pick = lambda new, old: jnp.where((who == 0) | (who == side + 1), new, old)
            return jax.tree.map(pick, model.jump(t, *old, event, key), old)

        return tuple(zip(moved(self.above, 0), moved(self.below, 1), strict=True))


class Expression(pj.PDMP):
    """Messenger RNA and its protein, each made and lost at random."""

    transcription: float = 2.0

    def initial(self, key):
        return None, (0, 0)

    def rates(self, t, x, y):
        return jnp.array([self.transcription, y[0], 5.0 * y[0], 0.1 * y[1]])

    def jump(self, t, x, y, event, key):
        return x, (y[0] + (event == 0) - (event == 1), y[1] + (event == 2) - (event == 3))


class Neural(pj.PDMP):
    """Morris-Lecar, with a network of V that adds a current, or else scales the rates.

    `shift` is added to the weight `shifted`, so that this can be differentiated alone.
    """

    weights: jax.Array
    width: int
    in_flow: bool
    shifted: np.ndarray
    shift: float = 0.0

    @staticmethod
    def of(width, in_flow):
        return Neural(network(width)[0], width, in_flow, np.array(0))

    def alone(self, index):
        """The same process, with one weight's value held in `shift`."""
        weights, value = self.weights.at[index].set(0), float(self.weights[index])
        return Neural(weights, self.width, self.in_flow, np.array(index), value)

    def output(self, v):
        return network(self.width)[1](self.weights.at[self.shifted].add(self.shift))(v / 50)

    def initial(self, key):
        return NEURON.initial(key)

    def flow(self, t, v, n):
        return NEURON.flow(t, v, n) + (self.output(v) if self.in_flow else 0)

    def rates(self, t, v, n):
        return NEURON.rates(t, v, n) * (1 if self.in_flow else jnp.exp(self.output(v)))

    def jump(self, t, v, n, event, key):
        return NEURON.jump(t, v, n, event, key)


@functools.cache
def network(width):
    """Its first weights as one vector, and a function from such a vector to the network."""
    whole = eqx.nn.MLP("scalar", "scalar", width, 2, jnp.tanh, key=jax.random.key(1))
    arrays, rest = eqx.partition(whole, eqx.is_array)
    weights, unravel = ravel_pytree(arrays)
    return weights, lambda weights: eqx.combine(unravel(weights), rest)


def estimators(model, name, read, options):
    """Each gives an `Estimate` of the derivative of the mean of `read(x, y)`."""
    statistic = lambda path: read(path.x, path.y)

    def built_in(gradient):
        return lambda: pj.sensitivity(statistic, model, wrt=name, gradient=gradient, **options)[
            name
        ]

    value = getattr(model, name)
    pair = Split(*(pj.with_parameters(model, **{name: value * (1 + h)}) for h in (STEP, -STEP)))
    side = lambda path, i: read(path.x[i], path.y[i])
    difference = lambda path: (side(path, 0) - side(path, 1)) / (2 * STEP * value)
    return {
        "CoupledDifference()": built_in(pj.CoupledDifference()),
        "a fixed step of 2%": built_in(pj.CoupledDifference(relative_step=STEP)),
        "Branching()": built_in(pj.Branching()),
        "LikelihoodRatio()": built_in(pj.LikelihoodRatio()),
    }, {
        "2%, common random numbers": built_in(
            pj.CoupledDifference(relative_step=STEP, clock=pj.Direct())
        ),
        "2%, split coupling": lambda: pj.expectation(difference, pair, **options),
        "Pathwise() (biased)": built_in(pj.Pathwise()),
    }


def timed(run):
    return run(), min(harness.seconds(run) for _ in range(2))


def run_options(n_paths, t1=100.0):
    return {"key": jax.random.key(0), "n_paths": n_paths, "t1": t1, "progress": False}


def compare_estimators(case, n_paths, rivals):
    voltage, protein = (lambda v, n: v), (lambda x, y: y[1])
    label, model, name, read, exact = {  # with the exact derivative
        "current": ("V(100)", NEURON, "current", voltage, 0.279),
        "phi": ("V(100)", NEURON, "phi", voltage, 404.0),
        "protein": ("protein(100)", Expression(), "transcription", protein, protein_slope(100)),
    }[case]
    usual, others = estimators(model, name, read, run_options(n_paths))
    rows, default = [], None
    for estimator, run in (usual | others if rivals else usual).items():
        found, seconds = timed(run)
        work = float(found.variance) * seconds
        default = default or work
        estimate, spread = f"{found.mean:.4g} ± {found.stderr:.2g}", float(found.variance) ** 0.5
        rows.append([estimator, estimate, spread, 1e6 * seconds / n_paths, work / default])
    header = [f"{label}, {name}", f"Exactly {exact:.4g}", "One path's sd", "µs a path"]
    harness.print_table([*header, "Variance × cost"], rows)


def protein_slope(t):
    return float(50 * (1 - np.exp(-0.1 * t)) - (np.exp(-0.1 * t) - np.exp(-t)) * 5 / 0.9)


def gradient_seconds(model, gradient, n_paths):
    """Of a plain run and of `value_and_grad`, under `jit`."""

    def mean_voltage(weights):
        trial, options = pj.with_parameters(model, weights=weights), run_options(n_paths)
        return pj.expectation(lambda path: path.x, trial, gradient=gradient, **options).mean

    runs = (jax.jit(mean_voltage), jax.jit(jax.value_and_grad(mean_voltage)))
    return [harness.best_seconds(lambda run=run: run(model.weights), 2) for run in runs]


def price_gradient(width, in_flow, gradient, n_paths):
    model = Neural.of(width, in_flow)
    once, whole = gradient_seconds(model, gradient, n_paths)
    header = ["Estimator", "Weights", "Paths", "Plain run (s)", "Gradient (s)", "Ratio"]
    row = [type(gradient).__name__, len(model.weights), n_paths, once, whole, whole / once]
    harness.print_table(header, [row])


def compare_on_network(in_flow, gradients, n_paths):
    """The variance is summed over the sampled weights. The cost is that of all the weights."""
    model = Neural.of(WIDTHS[0], in_flow)

    sampled = np.linspace(0, len(model.weights) - 1, SAMPLED).astype(int)

    def measured(model, name, gradient):
        options, began = run_options(n_paths) | {"gradient": gradient}, time.perf_counter()
        found = pj.sensitivity(lambda path: path.x, model, wrt=name, **options)[name]
        return np.asarray(found.variance), time.perf_counter() - began

    # The first call of each compiles.
    each = [measured(model.alone(i), "shift", pj.CoupledDifference()) for i in (0, *sampled)][1:]
    variances, seconds = zip(*each, strict=True)
    results: dict = {
        "CoupledDifference": (np.sum(variances), np.mean(seconds) * len(model.weights))
    }
    for gradient in gradients:
        variances, seconds = [measured(model, "weights", gradient) for _ in range(2)][1]
        results[type(gradient).__name__] = (np.sum(variances[sampled]), seconds)
    default = np.prod(results["CoupledDifference"])
    rows = [
        [name, variance, 1e6 * seconds / n_paths, variance * seconds / default]
        for name, (variance, seconds) in results.items()
    ]
    place = f"{len(model.weights)} weights in the {'flow' if in_flow else 'rates'}"
    harness.print_table([place, "Variance", "µs a path", "Variance × cost"], rows)


def main():
    def add_arguments(parser):
        parser.add_argument("--only", choices=PARTS, nargs="+", help="run these parts")
        parser.add_argument("--rivals", action="store_true", help="add couplings, and Pathwise")

    arguments = harness.set_up(__doc__, add_arguments=add_arguments)
    warnings.filterwarnings("ignore", "In the derivative")  # the table shows which are wild
    print(harness.machine())
    many, some = (64, 64) if arguments.quick else (20_000, 4096)
    for part in arguments.only or (["current", "price-300"] if arguments.quick else PARTS):
        if part in ("current", "phi", "protein"):
            compare_estimators(part, many, arguments.rivals)
        else:
            NETWORK_PARTS[part](some)


NETWORK_PARTS = {
    "flow": functools.partial(compare_on_network, True, [pj.Branching()]),
    "rates": functools.partial(compare_on_network, False, [pj.Branching(), pj.LikelihoodRatio()]),
    "price-300": functools.partial(price_gradient, WIDTHS[0], True, pj.Branching()),
    "price-3000": functools.partial(price_gradient, WIDTHS[1], True, pj.Branching()),
    "reverse": functools.partial(price_gradient, 30, False, pj.LikelihoodRatio()),
}
PARTS = ["current", "phi", "protein", *NETWORK_PARTS]

if __name__ == "__main__":
    main()
