"""Models with known derivatives. One model serves many cases, as each costs a compilation."""

import jax
import jax.numpy as jnp
import numpy as np

import pdmpjax as pj
from tests.support import KEY

T = 2.0
RUN = {"key": KEY, "n_paths": 20_000, "t1": T, "method": pj.Adaptive(max_dt=T)}

# From the Kolmogorov equation of Morris-Lecar with 20 channels: dE[V] and dE[n] at these times.
TIMES = (10.0, 50.0, 100.0)
MORRIS_LECAR = {
    "current": {"V": (0.1918, 0.6197, 0.279), "n": (0.00662, 0.1056, 0.0164)},
    "phi": {"V": (148.88, 408.2, 404.0), "n": (-74.51, 127.03, -83.26)},
    "g_k": {"V": (-1.9593, -6.134, -0.79), "n": (-0.08168, -0.6984, -0.68)},
}


class Kicked(pj.PDMP):
    """x' = drift - decay x. At `rate`, x is multiplied by `kept`.

    y counts the jumps, and those among them that a coin of chance `heads` picks.
    """

    rate: float = 0.5
    drift: float = 0.0
    decay: float = 1.0
    kept: float = 0.5
    start: float = 1.0
    heads: float = 0.5

    def initial(self, key):
        return self.start, {"jumps": 0, "heads": 0}

    def flow(self, t, x, y):
        return self.drift - self.decay * x

    def rates(self, t, x, y):
        return jnp.sum(jnp.asarray(self.rate))[None]

    def jump(self, t, x, y, event, key):
        heads = jax.random.bernoulli(key, self.heads)
        return self.kept * x, {"jumps": y["jumps"] + 1, "heads": y["heads"] + heads}


def final(path):
    return {"x": path.x, **path.y}


def too_few_steps(rate):
    """A `max_steps` at which about half of the paths fail."""
    return int(np.median(pj.ensemble(Kicked(rate), **RUN | {"n_paths": 1024}).n_steps))


def kicked_moment(power, rate=0.5, decay=1.0, kept=0.5, start=1.0, t=T):
    """E[x(t)^power] without drift: the count of jumps is Poisson."""
    return start**power * jnp.exp(-power * decay * t - rate * t * (1 - kept**power))


def kicked_slopes(name, value):
    """The derivatives of the mean and the variance of x."""
    mean = lambda v: kicked_moment(1, **{name: v})
    variance = lambda v: kicked_moment(2, **{name: v}) - mean(v) ** 2
    return jax.grad(mean)(value), jax.grad(variance)(value)


def assert_near(estimate, expected, part=None, *, bias=0.0, standard_errors=4.0):
    """Within so many standard errors, plus a share `bias` of the expected value."""
    mean, stderr = estimate.mean, estimate.stderr
    if part is not None:
        mean, stderr = mean[part], stderr[part]
    expected = np.asarray(expected)
    allowed = standard_errors * np.asarray(stderr) + bias * np.abs(expected)
    assert np.all(np.abs(mean - expected) <= allowed), f"{mean} ± {stderr}, expected {expected}"
