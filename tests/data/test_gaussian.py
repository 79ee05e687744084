"""Gaussian noise, and a user's own likelihood, behind the interface that the methods use."""

import firedrake as fd
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fem_guided as fg
from fem_guided.data.datum import LogLikelihoods
from fem_guided.gradients.observed import PathLikelihood

CORRELATED = np.array([[2.0, 0.3, 1.1], [0.3, 0.5, 0.2], [1.1, 0.2, 1.0]])
VALUES = np.array([[0.3, np.nan, -1.0], [np.nan] * 3, [1.0, 2.0, 0.5]])


@pytest.fixture(scope="module")
def L():
    return fg.point_values(fd.FunctionSpace(fd.UnitIntervalMesh(2), "CG", 1), [0.1, 0.4, 0.9])


@pytest.mark.parametrize("covariance", [CORRELATED, np.diag(CORRELATED.diagonal())])
def test_every_use_of_the_density_agrees_with_scipy(L, covariance):
    data = fg.Observations([1, 2, 3], VALUES, L, covariance)
    assert data.likelihood is None
    each = [data._datum(i) for i in range(3)]
    states = np.random.default_rng(0).normal(size=(3, 3, 4))
    logs, gradient = np.zeros((3, 4)), np.zeros((3, 3))
    for i in (0, 2):
        datum, predicted = each[i], each[i].rows @ states[i]
        seen = covariance[np.ix_(datum.sensors, datum.sensors)]
        logs[i] = stats.multivariate_normal(datum.values, seen).logpdf(predicted.T)
        slopes = np.linalg.solve(seen, datum.values - predicted[:, 0])
        gradient[i] = datum.rows.T @ slopes
        alone = stats.norm(predicted, np.sqrt(seen.diagonal())[:, None])
        assert_allclose(datum.true_log_density(predicted), logs[i])
        assert_allclose(datum.log_density_by_sensor(predicted).sum(axis=0), logs[i])
        assert_allclose(datum.slopes(predicted[:, 0]), slopes)
        assert_allclose(datum.cdf(predicted), alone.cdf(datum.values[:, None]))
        assert_allclose(datum.log_marginals(predicted), alone.logpdf(datum.values[:, None]))
    assert_allclose(LogLikelihoods(each, L.V.comm)(states), logs)
    observed = PathLikelihood(each, L.V.comm)
    predicted = observed.predicted(states[:, :, 0])
    assert_allclose(observed.log_likelihood(predicted), logs[:, 0].sum())
    assert_allclose(observed.gradient(predicted), gradient)

    count = 40_000
    draws = each[2].replicates(np.random.default_rng(1), np.zeros((3, count)))
    errors = np.sqrt((np.outer(covariance.diagonal(), covariance.diagonal()) + covariance**2) / count)
    assert np.all(abs(np.cov(draws) - covariance) < 4 * errors)


@pytest.mark.parametrize("placed", [lambda own: own, lambda own: {range(3): own}])
def test_a_likelihood_of_the_user_may_have_any_private_names(L, placed):
    class Laplace(fg.Likelihood):
        _terms = _marks = _placed = _slopes = _is_smooth = "the user's"

        def log_density(self, values, predicted, sensors):
            return stats.laplace.logpdf(values, predicted)

    datum = fg.Observations([1], VALUES[2:], L, 1.0, likelihood=placed(Laplace()))._datum(0)
    assert_allclose(datum.true_log_density(np.zeros((3, 1))), -3.5 - 3 * np.log(2))
    assert_allclose(datum.slopes(np.zeros(3)), 1)
    assert not datum.is_smooth
