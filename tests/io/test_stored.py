import json
import shutil

import jax
import numpy as np
import pytest
import xarray
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import pdmpjax as pj
from pdmpjax._run.batch import Span
from pdmpjax.io._stored import _writing
from pdmpjax.io._stored._grouping import grouped
from tests.batch_support import GENE, RUN, TIMES, Compilations, chance_active, contents, gene_paths
from tests.support import ROOT, assert_mean

FIXTURE = ROOT / "tests" / "fixtures" / "run-v1.zarr"
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("stored") / "run.zarr"
    pj.io.store_run(path, GENE, n_paths=40, **RUN)
    return path


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "run.zarr")


def test_xarray_reads_back_the_ensemble_and_how_it_was_made(finished):
    run = xarray.open_zarr(finished)
    xarray.testing.assert_equal(run, gene_paths().to_xarray())
    assert run["active"].dtype == gene_paths().ys.dtype
    assert run.attrs["complete"] and run.attrs["format_version"] == 1
    assert (run.attrs["model"], run.attrs["seed"]) == ("TelegraphGene", 0)
    assert run.attrs["parameters"] == {"on": 2, "off": 3, "production": 1, "decay": 1}
    assert (run.attrs["method"]["type"], run.attrs["precision"]) == ("Adaptive", "float64")
    assert run.attrs["versions"]["jax"] == jax.__version__
    json.loads((finished / "zarr.json").read_text(), parse_constant=pytest.fail)


def test_results_sweeps_and_stored_runs_go_to_netcdf(finished, tmp_path):
    stored, swept = pj.io.open_run(finished), pj.sweep(GENE, {"on": [1, 2]}, n_paths=40, **RUN)
    for run in (gene_paths().to_xarray(), swept.sel(on=2, drop=True), stored.isel(path=slice(40))):
        run.to_netcdf(tmp_path / "run.nc")
        back = xarray.load_dataset(tmp_path / "run.nc")
        np.testing.assert_allclose(pj.stats.mean(back).mean, gene_paths().xs.mean(0))
    assert json.loads(back.attrs["parameters"]) == stored.attrs["parameters"]
    assert dict(stored.attrs.items()) == xarray.open_zarr(finished).attrs


def test_the_same_call_again_runs_and_writes_nothing(copy):
    before = contents(copy)
    with Compilations() as compilations:
        pj.io.store_run(copy, pj.models.TelegraphGene(on=2), n_paths=40, **RUN | {"t1": 2})
    assert compilations.count == 0 and contents(copy) == before


def test_more_paths_extend_a_run(copy):
    run = pj.io.store_run(copy, GENE, n_paths=600, **RUN)
    xarray.testing.assert_equal(run, gene_paths(1500)[:600].to_xarray())


def test_an_interrupted_sweep_says_so_and_resumes(tmp_path, monkeypatch):
    path, flush, writes = tmp_path / "run.zarr", _writing._flush, []
    store = lambda: pj.io.store_run(path, GENE, n_paths=40, sweep={"on": [1, 2]}, **RUN)

    def interrupt_the_third_chunk(file):
        writes.extend(["protein"] * ("protein" in file.parts and "c" in file.parts))
        if len(writes) == 3:
            raise KeyboardInterrupt
        flush(file)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_writing, "_flush", interrupt_the_third_chunk)
        store()
    with pytest.raises(ValueError, match="unfinished"):
        pj.io.open_run(path)
    partial = xarray.open_zarr(path).load()
    assert not partial.attrs["complete"] and "UNFINISHED" in partial.attrs["state"]
    assert 0 < (partial["status"] == 0).sum() <= 32 and (partial["status"] == -1).any()
    xarray.testing.assert_equal(store(), pj.sweep(GENE, {"on": [1, 2]}, n_paths=40, **RUN))


@settings(derandomize=True, max_examples=10, deadline=None)
@given(starts=st.permutations(range(0, 40, 2)))
def test_chunks_that_finish_in_any_order_are_grouped_without_mixing(starts):
    paths = jax.device_get(gene_paths())
    parts = [(Span(i // 20, i, i + 2), paths[i : i + 2]) for i in starts]
    groups = list(grouped(parts, path_bytes=1))
    assert sorted(i for span, _ in groups for i in range(span.start, span.stop)) == list(range(40))
    for span, part in groups:
        assert span.start // 20 == (span.stop - 1) // 20 == span.point
        np.testing.assert_array_equal(part.xs, paths.xs[span.start : span.stop])


def edited_gene():
    class TelegraphGene(pj.models.TelegraphGene):
        def rates(self, t, protein, active):
            return 1.5 * super().rates(t, protein, active)

    return TelegraphGene()


@pytest.mark.parametrize(
    "change, message",
    [
        ({"model": pj.models.TelegraphGene(on=2.5)}, r"`parameters.on` is 2.0 there and 2.5 here"),
        ({"model": edited_gene()}, "code"),
        ({"key": jax.random.key(1)}, "`seed` is 0 there and 1 here"),
        ({"saveat": pj.SaveAt(ts=TIMES / 2)}, "saveat.ts"),
        ({"sweep": {"on": [2.0]}}, "sweep.on"),
        ({"n_paths": 39}, "cannot shrink"),
    ],
)
def test_a_different_run_is_refused_and_left_untouched(copy, change, message):
    before = contents(copy)
    with pytest.raises(ValueError, match=message):
        pj.io.store_run(copy, **RUN | {"model": GENE, "n_paths": 50} | change)
    assert contents(copy) == before


def test_something_else_is_refused_and_left_untouched(tmp_path):
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder" / "thesis.tex").write_text("years of work")
    (tmp_path / "file").write_text("more")
    zarr.create_group(tmp_path / "other.zarr", attributes={"format": "theirs"})
    before = contents(tmp_path)
    for name in ("folder", "file", "other.zarr"):
        with pytest.raises(ValueError, match="something other"):
            pj.io.store_run(tmp_path / name, GENE, n_paths=4, **RUN)
    assert contents(tmp_path) == before


def test_a_second_writer_is_refused(copy):
    with _writing._locked(copy), pytest.raises(ValueError, match="is writing"):
        pj.io.store_run(copy, GENE, n_paths=50, **RUN)
    assert pj.io.open_run(copy).sizes["path"] == 40


def test_failed_paths_are_stored_and_then_raised(tmp_path):
    limit = int(np.median(gene_paths().n_steps))
    with pytest.raises(pj.SimulationError, match="max_steps"):
        pj.io.store_run(tmp_path, GENE, n_paths=40, max_steps=limit, **RUN)
    failed = pj.io.open_run(tmp_path)["status"] == pj.Status.MAX_STEPS
    np.testing.assert_array_equal(failed, gene_paths().n_steps > limit)


def test_a_run_of_format_version_1_opens():
    """The fixture is never made again: it stands for the runs that users keep."""
    run = pj.io.open_run(FIXTURE)
    assert run["active"].dims == ("on", "path", "time") and run.sizes["path"] == 200
    assert (run["status"] == pj.Status.OK).all() and run.attrs["model"] == "TelegraphGene"
    for on in (1, 2):
        assert_mean(run["active"].sel(on=on), chance_active(run["time"].values, on))


def test_a_newer_format_is_refused(copy):
    root = copy / "zarr.json"
    root.write_text(root.read_text().replace('"format_version": 1', '"format_version": 2'))
    with pytest.raises(ValueError, match="Upgrade"):
        pj.io.open_run(copy)
