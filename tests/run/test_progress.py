import re

import pytest

import pdmpjax as pj
from pdmpjax._run import host, progress, scheduler
from pdmpjax._run.arguments import make_problem
from pdmpjax._run.options import PathOptions
from pdmpjax._run.progress import Progress
from tests.batch_support import GENE, RUN


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(host, "_SLICE_SECONDS", 0)  # thousands of slices, however fast the machine
    monkeypatch.setattr(scheduler, "POLL_SECONDS", 0.001)
    monkeypatch.setattr(progress, "FIRST_LINE_SECONDS", 0)
    monkeypatch.setattr(progress, "MOST_SECONDS_BETWEEN_LINES", 0)


def test_a_log_shows_progress_within_one_path(impatient, capsys, recwarn):
    pj.ensemble(GENE, n_paths=1, **RUN | {"t1": 500.0})
    shares = map(float, re.findall(r"(\S+)% of 1 path .* left", capsys.readouterr().err))
    assert any(0 < share < 100 for share in shares)
    assert not [warning for warning in recwarn if "pace" in str(warning.message)]
    pj.ensemble(GENE, n_paths=1, progress=False, **RUN)
    assert not capsys.readouterr().err


def test_too_few_steps_are_foretold_with_the_number_that_would_do(impatient):
    # The gene switches 2.4 times in a unit of time, and takes a few steps for each.
    with pytest.warns(UserWarning, match=r"will fail.*`max_steps=1e\+0[89]`"):
        pj.ensemble(GENE, n_paths=16, max_steps=3000, throw=False, **RUN | {"t1": 1e7})


@pytest.mark.parametrize(("growth", "n_warnings"), [(1, 1), (10, 0)])
def test_a_path_that_is_gathering_pace_is_not_given_up(impatient, recwarn, growth, n_warnings):
    forecast = progress.Forecast(make_problem(GENE, PathOptions(t1=1.0, method=pj.Stiff())))
    for n in range(1, 9):
        forecast.update(Progress(True, 0.0, (1000 * n, 0, 1e-12 * n * growth**n)))
    assert len(recwarn) == n_warnings
    assert not any("Stiff" in str(warning.message) for warning in recwarn)
