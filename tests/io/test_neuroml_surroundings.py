"""What a channel takes from around it, and files that simulators read in different ways."""

import dataclasses
import math

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import pdmpjax as pj
from pdmpjax.models import Channel, Gate, Membrane, VoltageClamp
from tests.neuroml_files import FIXTURES
from tests.support import KEY


@pytest.mark.filterwarnings("ignore:.*does not give")
@pytest.mark.parametrize("options", [{}, {"calcium": 1e-3, "temperature": 10.0}])
@pytest.mark.parametrize("holder", [Membrane, VoltageClamp])
def test_a_membranes_calcium_and_temperature_replace_those_of_a_read_channel(holder, options):
    channel = pj.io.read_neuroml(FIXTURES / "ca_gate.channel.nml", **options)
    channel = dataclasses.replace(channel, reversal=-85.0, count=None)
    model = holder({"k": channel}, constants={"calcium": 0.009, "temperature": 26.3})
    x, y = model.initial(KEY)
    assert model.observe(0.0, x, y)["open_k"] == pytest.approx(0.9)
    closed = x | {"k": {"z": {"open": 0.0}}}
    assert model.flow(0.0, closed, y)["k"]["z"]["open"] == pytest.approx(0.9 * 3**2 / 9)
    changed = pj.with_parameters(model, calcium=0.003)
    assert changed.observe(0.0, *changed.initial(KEY))["open_k"] == pytest.approx(0.75)
    alone = eqx.filter_jit(changed.channels["k"].steady_state)
    assert alone(-20.0) == pytest.approx(0.75)


def test_a_channel_whose_own_calcium_hides_the_membranes_is_warned_of():
    gate = Gate(lambda v, calcium: calcium, 1.0)
    channel = Channel(gate, conductance=1.0, reversal=0.0, constants={"calcium": 1.0})
    with pytest.warns(UserWarning, match="`k` has its own `calcium`"):
        Membrane({"k": channel}, constants={"calcium": 3.0})


def resting_voltage(model):
    """Where V settles under the file's pulse."""

    def slope(v):
        there = dataclasses.replace(model, v0=v)
        return float(there.flow(150.0, *there.initial(KEY))["V"])

    return brentq(slope, -90, -40, xtol=1e-4)


@pytest.mark.parametrize(
    ("name", "warning", "voltage"),
    [("ks_scaling", "ionChannelKS does not apply", -70.50), ("two_shifts", "hides it", -70.66)],
)
def test_a_part_that_jneuroml_ignores_is_ignored_with_a_warning(name, warning, voltage):
    # The voltages are those of jNeuroML 0.14 at 150 ms.
    with pytest.warns(UserWarning, match=warning):
        model = pj.io.read_neuroml(FIXTURES / f"{name}.net.nml").mean_field()
    assert resting_voltage(model) == pytest.approx(voltage, abs=0.006)


def test_a_tapering_segment_warns_with_both_areas():
    with pytest.warns(UserWarning, match=r"971\.484 µm².*jNeuroML.*628\.319 µm²"):
        model = pj.io.read_neuroml(FIXTURES / "cone.net.nml")
    assert model.capacitance == pytest.approx(0.01 * math.pi * 15 * math.hypot(20, 5))


@pytest.mark.parametrize("midpoint", [-55.0, 0.0])
@pytest.mark.parametrize("upside_down", [False, True])
def test_a_rate_of_zero_over_zero_is_right_in_any_unit_of_voltage(float32, midpoint, upside_down):
    def rate(v, unit):
        top, bottom = v - midpoint * unit, 1 - jax.numpy.exp(-(v - midpoint * unit) / (10 * unit))
        return bottom / top * 10 * unit if upside_down else top / bottom / (10 * unit)

    u = np.array([-2, -0.3, -1e-2, -1e-5, 0, 1e-3, 6e-3, 0.1, 3])
    exact = np.divide(u, -np.expm1(-u), out=np.ones_like(u), where=u != 0)
    for unit in (1e-9, 1e-3, 1.0, 1e3):
        channel = Channel(factor=rate, constants={"unit": unit})
        found = channel.steady_state((midpoint + 10 * u) * unit)
        np.testing.assert_allclose(found, 1 / exact if upside_down else exact, rtol=2e-4)
