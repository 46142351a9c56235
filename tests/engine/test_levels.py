"""Boundaries, `until`, and the observations that leave a path alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pdmpjax as pj
from tests.hard_models import Sketch, in_time
from tests.support import KEY, assert_mean

EVENTS = pj.SaveAt(events=20)
METHODS = [
    pj.Adaptive(),
    pytest.param(pj.CumulativeRate(steps=40), marks=pytest.mark.slow),
    pytest.param(pj.CumulativeRate(max_step=0.02), marks=pytest.mark.slow),
    pytest.param(pj.Henon(dt=0.05), marks=pytest.mark.slow),
    pytest.param(pj.EventLocation(dt=0.05), marks=pytest.mark.slow),
    pytest.param(pj.FrozenRate(), marks=pytest.mark.slow),
    pytest.param(pj.Thinning(bound=3.0), marks=pytest.mark.slow),
    pj.DiffraxReference(),
]


def ball(restitution):
    """It falls from a height of 1/2, and first lands at t = 1 with a speed of 1."""
    return Sketch(
        drift=lambda t, x, y: (x[1], -1),
        effect=lambda t, x, y, *_: ((x[0], -restitution * x[1]), y),
        walls=lambda t, x, y: -x[0],
        start=((0.5, 0.0), None),
    )


@pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)
def test_an_integrate_and_fire_neuron_fires_with_its_period(method):
    """Random jumps that change nothing must not disturb it."""
    model = Sketch(
        rate=lambda t, x, y: 2,
        drift=lambda t, x, y: 2 - x,
        effect=lambda t, x, y, event, key: (jnp.where(event == 1, 0, x), y),
        walls=lambda t, x, y: x - 1,
        start=(0, None),
    )
    saveat = pj.SaveAt(events=40, crossings=pj.Crossings(lambda t, x, y: x, threshold=0.5, room=9))
    path = pj.simulate(model, key=KEY, t1=3, method=method, saveat=saveat)
    assert_allclose(path.events.t[path.events.kind == 1], np.log(2) * np.arange(1, 5), rtol=1e-7)
    assert path.crossings.count == 4
    assert_allclose(path.crossings.t[:4], np.log(4 / 3) + np.log(2) * np.arange(4), rtol=1e-7)


def test_a_scheduled_dose_comes_on_time_and_before_the_save_of_that_instant():
    model = Sketch(
        drift=lambda t, x, y: -x,
        effect=lambda t, x, n, *_: (x + 1, n + 1),
        walls=lambda t, x, n: t - (n + 1),
        start=(0, 0),
    )
    path = pj.simulate(model, key=KEY, t1=3, saveat=pj.SaveAt(ts=[0.5, 1, 2, 3], events=5))
    assert_allclose(path.events.t[:3], [1, 2, 3], rtol=1e-12)
    assert_array_equal(path.ys, [0, 1, 2, 3])
    assert_allclose(path.xs, np.cumsum([0, *np.exp(-np.arange(3))]), rtol=1e-7)
    assert path.n_events == 3


def test_a_boundary_crossed_by_a_jump_fires_at_that_instant():
    model = Sketch(
        rate=lambda t, x, n: 1,
        effect=lambda t, x, n, event, key: (x, jnp.where(event == 1, 0, n + 1)),
        walls=lambda t, x, n: n - 3,
    )
    events = pj.simulate(model, key=KEY, n_events=8, saveat=pj.SaveAt(events=8)).events
    assert_array_equal(events.kind, [0, 0, 0, 1, 0, 0, 0, 1])
    assert_array_equal(events.t[np.array([3, 7])], events.t[np.array([2, 6])])


def test_two_boundaries_at_one_instant_both_fire_in_order():
    model = Sketch(
        drift=lambda t, x, y: 1,
        effect=lambda t, x, y, event, key: (0, 10 * y + event + 1),
        walls=lambda t, x, y: [x - 1, 2 * x - 2],
        start=(0, 0),
    )
    path = pj.simulate(model, key=KEY, t1=2.5, saveat=EVENTS)
    assert path.y == 1212
    assert_allclose(path.events.t[:4], [1, 1, 2, 2], rtol=1e-10)


def test_only_a_rise_through_zero_fires():
    """The first starts above zero, the second on it, and the third is a condition."""
    model = Sketch(walls=lambda t, x, y: jnp.array([jnp.cos(t), jnp.sin(t), (t > 2) - 0.5]))
    events = pj.simulate(model, key=KEY, t1=7, saveat=EVENTS).events
    assert_array_equal(events.kind[:5], [1, 2, 0, 1, -1])
    assert_allclose(events.t[:4], [0, 2, 1.5 * np.pi, 2 * np.pi], atol=1e-10)


def test_a_level_that_stays_above_zero_does_not_fire_again():
    model = Sketch(lambda t, x, n: 5, walls=lambda t, x, n: jnp.where(t > 1, 1 + t // 2, -1))
    path = pj.simulate(model, key=KEY, t1=7, saveat=pj.SaveAt(events=99))
    assert np.sum(path.events.kind == 1) == 1


def test_a_bounce_shorter_than_a_step_is_found():
    path = pj.simulate(ball(0.5), key=KEY, n_events=12, saveat=EVENTS)
    assert_allclose(path.events.t[:12], 3 - 2 * 0.5 ** np.arange(12), rtol=1e-8)


def test_a_ball_that_bounces_without_end_fails_where_its_bounces_gather():
    path = pj.simulate(ball(0.5), key=KEY, t1=5, throw=False)
    assert path.status == pj.Status.ENDLESS_BOUNDARY
    assert_allclose(path.t, 3, rtol=1e-3)


@pytest.mark.parametrize(
    ("effect", "walls"),
    [
        (lambda t, x, y, *_: (1.0, y), lambda t, x, y: x - 1),
        (lambda t, x, y, *_: (x, -y), lambda t, x, y: [y * (x > 1) - 0.5, -y * (x > 1) - 0.5]),
    ],
    ids=["put back on the boundary", "two that set each other off"],
)
def test_a_boundary_that_fires_without_end_is_reported(effect, walls):
    model = Sketch(drift=lambda t, x, y: 1, effect=effect, walls=walls, start=(0, 1))
    with pytest.raises(pj.SimulationError, match=r"again and again .* at t=1\b"):
        pj.simulate(model, key=KEY, t1=2)


def test_a_rate_may_be_negative_beyond_a_boundary():
    reset = lambda t, x, y, *_: (0, y)
    model = Sketch(lambda t, x, y: 1 - x, lambda t, x, y: 1, reset, lambda t, x, y: x - 1)
    paths = pj.ensemble(model, key=KEY, n_paths=2048, n_events=1, initial=(0, None), saveat=EVENTS)
    assert_mean(paths.events.kind[:, 0] == 1, np.exp(-0.5))


def test_until_ends_the_path_where_the_flow_meets_it():
    model = Sketch(lambda t, x, y: 1, lambda t, x, y: x, start=(1, 0))
    until, saveat = lambda t, x, y: x - 5, pj.SaveAt(ts=[1, 2])
    run = lambda x, t1: pj.simulate(
        model, key=KEY, t1=t1, until=until, initial=(x, 0), saveat=saveat
    )
    path = run(1, 3)
    assert path.stopped_by == pj.StoppedBy.UNTIL
    assert_allclose([path.t, path.x], [np.log(5), 5], rtol=1e-8)
    assert_array_equal(path.reached, [True, False])
    assert np.isnan(path.xs[1])
    assert run(5, 3).t == 0
    assert run(0.1, 3).stopped_by == pj.StoppedBy.T1


def test_jitter_about_a_threshold_counts_once_with_a_rearming_level():
    wave = lambda t, x, y: jnp.sin(t) + 0.2 * jnp.sin(30 * t)
    fine = np.asarray(wave(np.linspace(0.5, 20, 400_000), None, None))

    def count(rearm):
        saveat = pj.SaveAt(crossings=pj.Crossings(wave, threshold=0.0, rearm=rearm))
        options = {"t0": 0.5, "t1": 20, "method": pj.Adaptive(max_dt=0.002), "saveat": saveat}
        return pj.simulate(MODEL, key=KEY, **options).crossings.count

    assert count(0.0) == np.sum((fine[:-1] < 0) & (fine[1:] >= 0)) > 6
    assert count(-0.5) == 3


MODEL = in_time(lambda t: 1)


def test_crossings_by_jumps_count_and_too_many_fail():
    saveat = pj.SaveAt(events=99, crossings=pj.Crossings(lambda t, x, n: n % 2 == 1, room=3))
    path = pj.simulate(MODEL, key=KEY, t1=50, saveat=saveat, throw=False)
    assert_array_equal(path.crossings.t, path.events.t[:6:2])
    assert (path.status, path.t) == (pj.Status.CROSSINGS_FULL, path.events.t[6])


def test_integrals_and_functions_on_the_grid_leave_the_path_alone():
    ts = np.linspace(0, 5, 11)
    saveat = pj.SaveAt(
        ts=ts,
        events=99,
        fn=lambda t, x, n: {"later": t + n},
        integrals=lambda t, x, n: {"n": n, "wave": jnp.array([jnp.cos(t), 2 * t])},
    )
    path = pj.simulate(MODEL, key=KEY, t1=5, saveat=saveat)
    plain = pj.simulate(MODEL, key=KEY, t1=5, saveat=pj.SaveAt(events=99))
    assert_allclose(path.events.t, plain.events.t, rtol=1e-12)
    times = np.asarray(plain.events.t[: plain.n_events])
    assert len(times) > 0
    assert_allclose(path.integrals["n"], np.sum(5 - times), rtol=1e-10)
    assert_allclose(path.integrals["wave"], [np.sin(5), 25], rtol=1e-7)
    assert_allclose(path.xs["later"], ts + np.searchsorted(times, ts, side="right"))


def test_levels_are_located_in_float32(float32):
    path = jax.jit(lambda: pj.simulate(ball(0.9), key=KEY, t1=8, saveat=EVENTS))()
    assert_allclose(path.events.t[:5], 19 - 18 * 0.9 ** np.arange(5), rtol=1e-4)
    assert path.n_events == 5


@pytest.mark.parametrize("when", [0.3, 0.45, 0.9])
def test_rounding_does_not_hide_a_dose_at_a_save_time(when, float32):
    options = {"t1": 100, "initial": (when, 0), "saveat": pj.SaveAt(ts=[when])}
    assert np.all(pj.ensemble(DOSED, key=KEY, n_paths=256, **options).ys == 1)


DOSED = Sketch(
    lambda t, x, y: 2,
    effect=lambda t, x, y, event, key: (x, y + event),
    walls=lambda t, x, y: t - x,
)
