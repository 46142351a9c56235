import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

import pdmpjax as pj
from pdmpjax import plot
from tests import textbook_runs as runs


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.draw_without_rendering()


@pytest.fixture(params=[lambda paths: paths, pj.Solution.to_xarray], ids=["solution", "dataset"])
def convert(request):
    return request.param


@pytest.mark.parametrize(("name", "drawstyle"), [("protein", "default"), ("active", "steps-post")])
def test_discrete_variables_are_drawn_as_steps(ax, convert, name, drawstyle):
    assert plot.paths(convert(runs.gene()), name, ax=ax, n_paths=3, lw=2) is ax
    assert [line.get_drawstyle() for line in ax.lines] == [drawstyle] * 3
    np.testing.assert_array_equal(ax.lines[2].get_ydata(), runs.gene().observed()[name][2])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time", name)


def test_a_fraction_derived_from_a_count_is_drawn_as_steps(ax):
    run = runs.gene()[:5].to_xarray()
    run["fraction"] = run.active.dims, run.active.values.cumsum(1) / 7
    assert plot.paths(run, "fraction", ax=ax).lines[0].get_drawstyle() == "steps-post"
    run["clock"] = 0 * run.protein + run.time
    assert plot.paths(run, "clock", ax=ax).lines[-1].get_drawstyle() == "default"


def test_a_float_that_only_jumps_is_drawn_as_steps_up_to_its_failure(ax, convert):
    paths = runs.partly_failed()
    failed = paths[~paths.ok]
    (line,) = plot.paths(convert(failed), "status_", ax=ax, n_paths=1).lines
    assert line.get_drawstyle() == "steps-post"
    np.testing.assert_array_equal(np.isfinite(line.get_ydata()), failed.reached[0])


def test_a_vector_gets_a_colour_for_each_component_and_units_on_its_axes(ax, convert):
    plot.paths(convert(runs.partly_failed()), ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time (s)", "position (mm)")
    assert ax.get_legend_handles_labels()[1] == ["position[0]", "position[1]"]
    assert len({line.get_color() for line in ax.lines}) == 2


def test_a_band_is_the_mean_between_two_quantiles(ax, convert):
    paths = runs.gene()[:200]
    plot.band(convert(paths), ax=ax, coverage=0.5, color="red")
    np.testing.assert_allclose(ax.lines[0].get_ydata(), paths.xs.mean(0))
    outline = ax.collections[0].get_paths()[0].vertices
    at_the_end = np.unique(outline[outline[:, 0] == 40, 1])
    np.testing.assert_allclose(at_the_end, np.quantile(paths.x, [0.25, 0.75]))


def test_a_band_announces_failed_paths(ax):
    with pytest.warns(RuntimeWarning, match="paths failed"):
        plot.band(runs.partly_failed(), ax=ax)
    with pytest.raises(ValueError, match="coverage"):
        plot.band(runs.gene(), ax=ax, coverage=95)


def test_the_phase_plane_of_a_rotor_is_a_circle(ax, convert):
    paths = runs.partly_failed()
    plot.phase_plane(convert(paths[paths.ok]), ax=ax)
    np.testing.assert_allclose(np.hypot(*ax.lines[0].get_data()), 1, atol=1e-6)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("position[0] (mm)", "position[1] (mm)")


def test_a_density_has_unit_area_and_inverse_units(ax):
    paths = runs.partly_failed()
    plot.density(paths[paths.ok], "position[1]", ax=ax)
    heights, edges, _ = ax.patches[0].get_data()
    assert np.sum(heights * np.diff(edges)) == pytest.approx(1)
    assert ax.get_ylabel() == "density (per mm)"


def test_a_joint_density_puts_the_first_name_across(ax):
    plot.joint_density(runs.gene()[:50], "protein", "active", ax=ax, bins=(7, None))
    assert ax.collections[0].get_array().shape == (2, 7)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("protein", "active")


def test_a_raster_has_one_tick_for_each_spike(ax, convert):
    plot.raster(convert(runs.gene()), ax=ax, n_paths=4)
    ticks = np.mean(ax.collections[0].get_segments(), axis=1)
    rows = np.round(ticks[:, 1]).astype(int)
    np.testing.assert_array_equal(np.bincount(rows), runs.gene().crossings.count[:4])
    assert ticks[0, 0] == runs.gene().crossings.t[0, 0]


def test_a_raster_of_silent_paths_still_spans_the_run(ax):
    plot.raster(runs.gene(), ax=ax, kind=5)
    assert ax.get_xlim()[0] <= 0 and ax.get_xlim()[1] >= 40


def test_the_interval_histogram_of_a_poisson_process_is_exponential(ax):
    plot.intervals(runs.shot_noise(), kind="all", ax=ax, bins=np.linspace(0, 1, 5))
    heights, edges, _ = ax.patches[0].get_data()
    np.testing.assert_allclose(heights, -np.diff(np.exp(-3 * edges)) / 0.25, rtol=0.04)


def test_the_default_is_the_current_axes():
    plt.switch_backend("agg")
    assert plot.paths(runs.gene()[0]) is plt.gca()
    plt.close()
