import functools
import os
import re

import jax
import pytest

from pdmpjax._compile import kernels
from pdmpjax.cli import _cache, main

MODEL = """
import jax.numpy as jnp
import pdmpjax as pj

class Counter(pj.PDMP):
    rate: float = 1.0
    def initial(self, key):
        return None, 0
    def rates(self, t, x, y):
        return jnp.array([self.rate])
    def jump(self, t, x, y, event, key):
        return x, y + STEP
"""


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Each run compiles as a new process would. It returns its output and its cache's events."""
    monkeypatch.delenv("PDMPJAX_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.syspath_prepend(tmp_path)
    events = []
    listen = lambda event, **_: events.append(event.rpartition("/")[2])

    def run(step, *flags):
        (tmp_path / "counter.py").write_text(MODEL.replace("STEP", str(step)))
        monkeypatch.setattr(kernels, "_compiled", functools.cache(compile_afresh))
        events.clear()
        assert main(["run", f"{tmp_path}/counter.py:Counter", "--t1=9", "--paths=16", *flags]) == 0
        printed = capsys.readouterr()
        assert not printed.err
        mean = float(re.search(r"final y +(\S+)", printed.out)[1])
        return mean, events.count("cache_hits"), events.count("cache_misses")

    compile_afresh = kernels._compiled.__wrapped__
    jax.monitoring.register_event_listener(listen)
    with _cache._configured(jax_compilation_cache_dir=None):
        yield run
    jax.monitoring.unregister_event_listener(listen)


def test_a_second_run_hits_the_cache_and_an_edited_model_does_not(command, tmp_path):
    mean, _, _ = command(1)
    again, hits, misses = command(1)
    assert again == mean and hits > 0 and misses == 0
    doubled, _, misses = command(2)
    assert doubled == pytest.approx(2 * mean, rel=1e-5) and misses > 0
    assert command(1, "--no-cache") == (mean, 0, 0)

    for file in (tmp_path / "pdmpjax").iterdir():
        file.write_bytes(file.read_bytes()[:100])  # as a killed command might leave it
    assert command(1)[0] == mean and not list((tmp_path / "pdmpjax").iterdir())


def test_the_programs_longest_unused_go_first_and_other_files_stay(tmp_path):
    for age, name in enumerate(["jit_a-1-cache", "jit_b-2-cache", "jit_c-3-cache", "thesis.tex"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 - age, 0))
    _cache.prune(tmp_path, 250)
    assert sorted(os.listdir(tmp_path)) == ["jit_a-1-cache", "jit_b-2-cache", "thesis.tex"]


def test_a_folder_that_cannot_be_made_is_done_without(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("PDMPJAX_CACHE_DIR", str(tmp_path / "file" / "cache"))
    assert _cache._usable_folder() is None
