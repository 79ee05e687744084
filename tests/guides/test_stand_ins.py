"""Likelihoods with flat or heavy tails, under predictions that are far wider than they are."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
from scipy import special, stats

import fem_guided as fg

LEVEL = np.linspace(-40, 40, 16001)
SD = 4.0


def probit(values, predicted):
    return stats.norm.logcdf((2 * values - 1) * predicted / 0.3).sum(axis=1)


def log_likelihoods(name, values, level):
    """Of one time's values, for each level."""
    predicted = np.tile(level[:, None], len(values))
    if name == "probit":
        return probit(np.array(values), predicted)
    if name == "student":
        return stats.t.logpdf(values, 3, predicted, 0.5).sum(axis=1)
    return (values * predicted - np.exp(predicted) - special.gammaln(np.add(values, 1))).sum(axis=1)


LIKELIHOODS = {
    "poisson": (fg.Poisson(), None),
    "student": (fg.StudentT(3, 0.5), None),
    "probit": (probit, 0.01),
}
CASES = {
    "a count of zero": ("poisson", [[0]]),
    "many zeros": ("poisson", [[0] * 6]),
    "zeros at many times": ("poisson", [[0]] * 6),
    "counts that disagree": ("poisson", [[0, 50]]),
    "an outlier": ("student", [[11.0]]),
    "a user's own, with too narrow a stand-in": ("probit", [[1, 1]]),
}


@cache
def static_level():
    """The whole field is one number, drawn at the start."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    return fg.SPDE(V, Q=fg.Modes(V, [1e-6])), fg.Gaussian(0.0, fg.Modes(V, [SD]))


def problem(case):
    name, values = CASES[case]
    model, x0 = static_level()
    likelihood, covariance = LIKELIHOODS[name]
    L = fg.point_values(model.V, np.linspace(0.1, 0.9, len(values[0])))
    data = fg.Observations(np.arange(1, len(values) + 1), values, L, covariance, likelihood=likelihood)
    logs = stats.norm.logpdf(LEVEL, 0, SD) + sum(log_likelihoods(name, row, LEVEL) for row in values)
    mass = special.softmax(logs)
    mean = mass @ LEVEL
    evidence = special.logsumexp(logs) + np.log(LEVEL[1] - LEVEL[0])
    return (model, data, x0), mean, np.sqrt(mass @ (LEVEL - mean) ** 2), evidence


def assert_moments(result, mean, sd, draws):
    """Within four standard errors of so many independent draws, whose kurtosis is at most 9."""
    assert abs(result.mean[-1].dat.data_ro[0] - mean) < 4 * sd / np.sqrt(draws)
    assert abs(np.sqrt(result.variance[-1].dat.data_ro[0]) / sd - 1) < 4 * np.sqrt(2 / draws)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("guide", [None, fg.guides.OrnsteinUhlenbeck()], ids=["default", "paper"])
def test_importance_sampling_agrees_with_quadrature(case, guide):
    """With no moves the stand-in alone decides. It must keep a fifth of the particles effective."""
    arguments, mean, sd, evidence = problem(case)
    result = fg.particle_smoother(*arguments, dt=1, particles=10_000, moves=0, guide=guide, seed=1)
    assert_moments(result, mean, sd, draws=2000)
    assert abs(result.log_evidence - evidence) < 4 * np.sqrt(5 / 10_000)


@pytest.mark.parametrize("case", CASES)
def test_the_filter_agrees_with_quadrature(case):
    arguments, mean, sd, evidence = problem(case)
    result = fg.particle_filter(*arguments, dt=1, particles=10_000, seed=1)
    assert_moments(result, mean, sd, draws=2000)
    assert abs(result.log_evidence - evidence) < 4 * np.sqrt(5 / 10_000)


def test_the_sampler_agrees_with_quadrature():
    arguments, mean, sd, _ = problem("many zeros")
    assert_moments(
        fg.smooth(*arguments, dt=1, iterations=4000, burn_in=200, seed=1, moves="pcn"), mean, sd, draws=800
    )
