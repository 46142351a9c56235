import contextlib
import errno
import itertools
import json
import os
import re
import shutil

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import pdmpjax as pj
from pdmpjax._run.batch import Span
from pdmpjax.io._stored import _disk, _identity, _provenance, _writing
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


@contextlib.contextmanager
def interrupted_at(n_writes):
    """Ctrl-C comes between a chunk's values and its statuses."""
    write, count = _disk.Sheet.write, itertools.count(1)

    def interrupt(rows, *arguments):
        if rows.folder.name == "status" and next(count) == n_writes:
            raise KeyboardInterrupt
        write(rows, *arguments)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_disk.Sheet, "write", interrupt)
        yield


def test_an_interrupted_sweep_says_so_and_resumes(tmp_path):
    path = tmp_path / "run.zarr"
    store = lambda: pj.io.store_run(path, GENE, n_paths=40, sweep={"on": [1, 2]}, **RUN)
    with interrupted_at(3):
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
        ({"method": pj.Adaptive(solver=diffrax.Tsit5())}, "`method.solver.type` is Dopri5"),
        ({"clock": pj.NextReaction()}, "`options.clock.type` is Direct"),
        ({"n_paths": 39}, "cannot shrink"),
    ],
)
def test_a_different_run_is_refused_and_left_untouched(copy, change, message):
    before = contents(copy)
    with pytest.raises(ValueError, match=message) as refusal:
        pj.io.store_run(copy, **RUN | {"model": GENE, "n_paths": 50} | change)
    assert contents(copy) == before and "delete" not in str(refusal.value)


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


def test_a_copy_with_other_blocks_is_not_extended(finished, tmp_path):
    blocks = {"protein": {"chunks": (8, 2)}}
    pj.io.open_run(finished).to_zarr(tmp_path / "copy", encoding=blocks, consolidated=False)
    with pytest.raises(ValueError, match="laid out"):
        pj.io.store_run(tmp_path / "copy", GENE, n_paths=50, **RUN)


def test_a_second_writer_is_refused(copy):
    with _disk.locked(copy), pytest.raises(ValueError, match="is writing"):
        pj.io.store_run(copy, GENE, n_paths=50, **RUN)
    assert pj.io.open_run(copy).sizes["path"] == 40


def test_a_file_system_without_locks_gets_a_warning_and_no_lock_that_could_go_stale(
    copy, monkeypatch
):
    def no_locks(*_):
        raise OSError(errno.ENOSYS, "not implemented")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", no_locks)
    with pytest.warns(UserWarning, match="has no locks"):
        assert pj.io.store_run(copy, GENE, n_paths=41, **RUN).sizes["path"] == 41


def test_a_file_is_on_the_disk_before_it_replaces_another(copy, monkeypatch):
    synced, renamed, fsync, replace = set(), [], os.fsync, os.replace

    def watched_replace(draft, file):
        renamed.append(os.stat(draft).st_ino in synced)
        synced.clear()
        replace(draft, file)

    monkeypatch.setattr(os, "fsync", lambda fd: (synced.add(os.fstat(fd).st_ino), fsync(fd)))
    monkeypatch.setattr(os, "replace", watched_replace)
    pj.io.store_run(copy, GENE, n_paths=41, **RUN)
    assert len(renamed) > 10 and all(renamed)


def test_failed_paths_are_stored_and_raised_and_more_steps_cure_them(tmp_path, monkeypatch):
    limit = int(np.median(gene_paths().n_steps))
    with pytest.raises(pj.SimulationError) as in_memory:
        pj.ensemble(GENE, n_paths=40, max_steps=limit, **RUN)
    for _ in ("as it runs", "from the disk"):
        with pytest.raises(pj.SimulationError, match=re.escape(str(in_memory.value))):
            pj.io.store_run(tmp_path, GENE, n_paths=40, max_steps=limit, **RUN)
    failed = pj.io.open_run(tmp_path)["status"].values == pj.Status.MAX_STEPS
    np.testing.assert_array_equal(failed, gene_paths().n_steps > limit)

    written, write = [], _writing.Store.write
    watched = lambda store, span, part: (written.extend(range(*span[1:])), write(store, span, part))
    monkeypatch.setattr(_writing.Store, "write", watched)
    run = pj.io.store_run(tmp_path, GENE, n_paths=40, max_steps=10**6, **RUN)
    xarray.testing.assert_equal(run, gene_paths().to_xarray())
    assert sorted(written) == list(np.flatnonzero(failed))
    assert run.attrs["options"]["max_steps"] == 10**6


def test_a_run_too_large_for_the_disk_changes_nothing(copy, monkeypatch):
    before, usage = contents(copy.parent), shutil.disk_usage(copy)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=10**9))
    for path in (copy, copy.with_name("new.zarr")):
        with pytest.raises(OSError, match="no room"):
            pj.io.store_run(path, GENE, n_paths=10**9, **RUN)
    assert contents(copy.parent) == before


def test_the_earlier_call_finishes_an_abandoned_extension_and_loses_no_path(copy, monkeypatch):
    usage = shutil.disk_usage(copy)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=10**15))
    monkeypatch.setattr(_writing, "FIRST_ROOM", 50)
    with interrupted_at(4):
        pj.io.store_run(copy, GENE, n_paths=10**9, **RUN)
    stored = pj.io.open_run(copy, allow_unfinished=True)["status"].values == 0
    assert stored.sum() > 50 and len(stored) < 1000
    run = pj.io.store_run(copy, GENE, n_paths=40, **RUN)
    xarray.testing.assert_equal(run, gene_paths().to_xarray())
    xarray.testing.assert_equal(run, xarray.open_zarr(copy, consolidated=False))
    n_missing = sum(span.stop - span.start for span in _writing.Store(copy).missing(200))
    assert n_missing == 200 - stored.sum()
    run = pj.io.store_run(copy, GENE, n_paths=200, **RUN)
    xarray.testing.assert_equal(run, gene_paths(1500)[:200].to_xarray())


def drift():
    return 1.0


class Drifting(pj.PDMP):
    def initial(self, key):
        return 0.0, None

    def flow(self, t, x, y):
        return drift() + 0 * x

    def rates(self, t, x, y):
        return jnp.ones(1)

    def jump(self, t, x, y, event, key):
        return x, y


def test_an_edited_helper_is_another_model_even_after_an_upgrade(tmp_path, monkeypatch):
    store = lambda n: pj.io.store_run(tmp_path, Drifting(), n_paths=n, **RUN)
    store(16)
    before = contents(tmp_path)
    monkeypatch.setitem(globals(), "drift", lambda: 5.0)
    with pytest.raises(ValueError, match="has changed"):
        store(40)
    monkeypatch.setattr(_provenance, "OWN_SOURCE", "upgraded")
    with pytest.raises(ValueError, match="were run again, and gave another `x"):
        store(40)
    assert contents(tmp_path) == before


def test_a_run_extends_on_other_software_which_it_records(copy, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    run = pj.io.store_run(copy, GENE, n_paths=50, **RUN)
    assert [writer["platform"] for writer in run.attrs["writers"]] == ["cpu", "gpu"]
    xarray.testing.assert_equal(run, gene_paths(1500)[:50].to_xarray())


def test_a_number_recorded_in_float32_is_the_one_that_was_typed(float32):
    assert _identity._equal([float(np.float32(1e-5)), 2.0], [1e-5, 2])
    assert not _identity._equal(1e9 + 1, 1e9 + 2)


@pytest.fixture
def released(tmp_path):
    """Version 0.1.0 wrote this sweep, and was interrupted. It is never made again."""
    return shutil.copytree(FIXTURE.with_name("unfinished-0.1.0.zarr"), tmp_path / "run.zarr")


def test_a_run_of_the_first_release_is_finished_and_extended(released):
    store = lambda n: pj.io.store_run(released, GENE, n_paths=n, sweep={"on": [1, 2]}, **RUN)
    old = pj.io.open_run(released, allow_unfinished=True).load()
    kept = old["status"] == 0
    assert 0 < kept.sum() < 80
    with pytest.warns(UserWarning, match="could not be compared.*stored paths that were run again"):
        xarray.testing.assert_equal(store(40).where(kept), old.where(kept))
    run, fresh = store(50), pj.sweep(GENE, {"on": [1, 2]}, n_paths=50, **RUN)
    xarray.testing.assert_allclose(run.drop_vars("n_steps"), fresh.drop_vars("n_steps"), atol=1e-6)
    assert len(run.attrs["writers"]) == 2 and run.attrs["versions"]["pdmpjax"] == "0.1.0"


@pytest.mark.parametrize(
    "change, message",
    [
        ({"model": pj.models.TelegraphGene(off=3.1)}, "parameters.off"),
        ({"method": pj.Adaptive(atol=1e-6)}, "method.atol"),
        ({"model": edited_gene()}, "were run again"),
    ],
)
def test_a_run_of_the_first_release_is_not_mixed_with_another(released, change, message):
    before, same = contents(released), {"model": GENE, "n_paths": 40, "sweep": {"on": [1, 2]}}
    with pytest.raises(ValueError, match=message):
        pj.io.store_run(released, **RUN | same | change)
    assert contents(released) == before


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
