import numpy as np
import pytest

import pdmpjax as pj
from benchmarks import dsmts
from tests.support import KEY, shared_folder

# These take 100,000 jumps a path.
LONG_CASES = (5, 23)


@pytest.mark.slow
@pytest.mark.parametrize("case", dsmts.CASES)
def test_the_means_match_the_suite(case):
    n_paths = 64 if case in LONG_CASES else 1000
    score = dsmts.run_case(shared_folder("dsmts"), case, n_paths)
    assert score.passed, dsmts.summary([score])


def test_every_case_loads_and_starts_where_the_suite_does():
    folder = shared_folder("dsmts")
    for case in dsmts.CASES:
        model = pj.io.read_sbml(folder / f"{case:05}" / f"{case:05}-sbml-l3v1.xml")
        observed = model.observe(0.0, *model.initial(KEY))
        for column, values in dsmts.read_results(folder, case).items():
            if column.endswith("-mean"):
                assert observed[column.removesuffix("-mean")] == values[0], case


def test_the_score_catches_a_bias_and_a_wrong_constant():
    settings = {"variables": "X", "meanRange": "(-3, 3)", "sdRange": "(-5, 5)"}
    results = {"X-mean": np.array([7.0, 0.0]), "X-sd": np.array([0.0, 1.0])}
    samples = np.tile([[7.0, -1.0], [7.0, 1.0]], (50, 1))
    score = lambda shift: dsmts.score(1, {"X": samples + shift}, results, settings)
    assert score([0, 0.4]).z == pytest.approx([4.0])
    assert (score([0, 0.4]).passed, score([0, 0.4]).z_misses) == (True, 1)
    assert not score([0, 0.46]).passed
    assert not score([1, 0]).passed
    assert not score([0, np.nan]).passed
