"""Runs of the textbook models, each made once and shared between test files."""

import functools

import jax.numpy as jnp
import numpy as np

import pdmpjax as pj
from tests.support import KEY

SETTLED = 12.0  # every model here has forgotten its start by then
GRID = np.linspace(0, 40, 401)


@functools.cache
def gene():
    """Switches on at rate 2 and off at rate 3. A crossing is a switch on."""
    saveat = pj.SaveAt(
        ts=GRID,
        events=160,
        crossings=pj.Crossings(lambda t, protein, active: active, threshold=0.5, room=80),
        integrals=lambda t, protein, active: {"active": active},
    )
    return pj.ensemble(pj.models.TelegraphGene(), key=KEY, n_paths=2000, t1=40.0, saveat=saveat)


@functools.cache
def shot_noise():
    """Its jumps are a Poisson process of rate 3."""
    model = pj.models.ShotNoise(rate=3.0, size=0.5, decay=1.5)
    return pj.ensemble(model, key=KEY, n_paths=2000, t1=40.0, saveat=pj.SaveAt(GRID, events=190))


INSURER = pj.models.InsuranceRisk(capital=1.0, premium=1.0, claim_rate=0.5, claim_size=1.0)


@functools.cache
def insurance(model=INSURER):
    saveat = pj.SaveAt(ts=[0.0, 1.0, 10.0])
    return pj.ensemble(model, key=KEY, n_paths=4000, t1=150.0, until=model.ruined, saveat=saveat)


class Rotor(pj.PDMP):
    """A point on a circle, with units, and a counter whose observed name is a reserved one."""

    def initial(self, key):
        return jnp.array([1.0, 0.0]), 0.0

    def flow(self, t, x, y):
        return jnp.array([-x[1], x[0]])

    def rates(self, t, x, y):
        return jnp.ones(1)

    def jump(self, t, x, y, event, key):
        return x, y + 1

    def observe(self, t, x, y):
        return {"position": x, "status": y}

    def units(self):
        return {"position": "mm", "time": "s"}


@functools.cache
def partly_failed():
    """The paths with more than four jumps run out of room."""
    saveat = pj.SaveAt(ts=np.linspace(0, 4, 9), events=4)
    return pj.ensemble(Rotor(), key=KEY, n_paths=40, t1=4.0, saveat=saveat, throw=False)


def assert_estimates(estimate, expected, *, precision, standard_errors=4.5):
    """Within so many standard errors, which are themselves small enough to mean something."""
    assert np.all(estimate.stderr <= precision), estimate
    distance = np.abs(estimate.mean - expected)
    assert np.all(distance <= standard_errors * estimate.stderr + 1e-7), (estimate, expected)
