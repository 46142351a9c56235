import jax
import numpy as np
import pytest
import xarray

import pdmpjax as pj
from tests import textbook_runs as runs


def test_observed_names_lie_over_path_and_time():
    paths = runs.gene()
    dataset = paths.to_xarray()
    assert dataset.protein.dims == dataset.active.dims == ("path", "time")
    for name, expected in {
        "time": runs.GRID,
        "protein": paths.xs,
        "active": paths.ys,
        "protein_end": paths.x,
        "n_events": paths.n_events,
        "event_time": paths.events.t,
        "protein_event": paths.events.x,
        "crossing_time": paths.crossings.t,
        "active_integral": paths.integrals["active"],
    }.items():
        np.testing.assert_array_equal(dataset[name], expected)


def test_units_vectors_and_failures_are_kept():
    paths = runs.partly_failed()
    dataset = paths.to_xarray()
    assert (dataset.position.units, dataset.time.units, dataset.t_end.units) == ("mm", "s", "s")
    assert dataset.position.dims == ("path", "time", "position_dim_0")
    assert dataset.position_end.dims == ("path", "position_dim_0")
    np.testing.assert_array_equal(dataset.reached, paths.reached)
    meanings = dataset.status.flag_meanings.split()
    assert {meanings[code] for code in dataset.status.values} == {"OK", "EVENTS_FULL"}


def test_an_observed_name_that_is_taken_overwrites_nothing():
    paths = runs.partly_failed()
    dataset = paths.to_xarray()
    np.testing.assert_array_equal(dataset.status, paths.status)
    np.testing.assert_array_equal(dataset.status_, paths.ys)


def test_a_single_path_keeps_a_path_axis():
    assert runs.gene()[3].to_xarray().protein.shape == (1, len(runs.GRID))


def test_nested_batches_share_their_times_or_are_refused():
    paths = runs.partly_failed()
    stacked = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), paths)
    assert stacked.to_xarray().status_.dims == ("batch_0", "path", "time")
    with pytest.raises(ValueError, match="different times"):
        stacked._with_ts(np.stack([paths.ts, paths.ts / 2])).to_xarray()


def test_a_stored_run_gives_the_same_statistics(tmp_path):
    paths = runs.gene()[:50]
    paths.to_xarray().to_zarr(tmp_path / "run.zarr", consolidated=False)
    stored = xarray.open_zarr(tmp_path / "run.zarr", consolidated=False)
    for statistic in (pj.stats.mean, pj.stats.time_average, pj.stats.interval_cv):
        np.testing.assert_allclose(statistic(stored).mean, statistic(paths).mean)
    np.testing.assert_allclose(pj.stats.mean(stored.isel(path=3)).mean, paths.xs[3])
    np.testing.assert_allclose(pj.stats.mean(stored.transpose()).mean, paths.xs.mean(0))
