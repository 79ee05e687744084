"""The laws of single observations."""

import numpy as np
import problems
import pytest
from numpy.testing import assert_allclose
from problems import SIGMA

import fem_guided as fg

LAWS = {
    "gaussian": {"covariance": [0.5, 1.0, 2.0]},
    "correlated": {"covariance": 50 * SIGMA},
    "poisson": {"likelihood": fg.Poisson([1, 2, 3])},
    "student": {"likelihood": fg.StudentT(3, [1, 2, 3])},
}


@pytest.mark.parametrize("law", LAWS)
def test_replicates_follow_the_cdf(law):
    _, L = problems.advection_sensors()
    datum = fg.Observations([1.0], [[0, np.nan, 2]], L, **LAWS[law])._datum(0)
    predicted = np.array([[0.3], [-0.2]])
    draws = datum.replicates(np.random.default_rng(1), np.tile(predicted, 10_000))
    assert_allclose((draws <= [[0], [2]]).mean(axis=1), datum.cdf(predicted)[:, 0], atol=0.02)
    assert_allclose((draws < [[0], [2]]).mean(axis=1), datum.cdf_below(predicted)[:, 0], atol=0.02)
