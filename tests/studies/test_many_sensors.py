"""Studies with many sensors, whose weights collapse under the default guide."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from scipy import stats

import fem_guided as fg
from fem_guided.fem.space import Space
from fem_guided.studies.estimates import Samples, sampling_variances, squared_norms

pytestmark = pytest.mark.filterwarnings(
    "error::fem_guided.InferenceWarning", "ignore::fem_guided.ResolutionWarning"
)

TIMES = [0.5, 1.0, 1.5]
STEPS = [0.25, 0.125, 0.0625]
VARIANCE = 0.04


def wells(rate, truth=1, cells=64):
    """Independent double wells, one in each cell and each with a sensor."""
    V = fd.FunctionSpace(fd.IntervalMesh(cells, float(cells)), "DG", 0)
    model = fg.SPDE(V, F=lambda t, x: rate * (x - x**3), Q=fg.WhiteNoise(V, 0.6))
    L = fg.point_values(V, np.arange(cells) + 0.5)
    return model, fg.simulate(model, 0.0, TIMES, L, VARIANCE, dt=STEPS[-1], seed=truth)[1], 0.0


def by_quadrature(rate, values, dt):
    """The wells' posterior means (time, cell) and their log evidence, from a smoother on a grid."""
    x = np.linspace(-3, 3, 301)
    step = stats.norm.pdf(x[:, None], x + dt * rate * (x - x**3), 0.6 * np.sqrt(dt)) * (x[1] - x[0])
    interval = np.linalg.matrix_power(step, round(0.5 / dt))
    likelihoods = stats.norm.pdf(values[:, None], x[:, None], np.sqrt(VARIANCE))
    forward = [(abs(x[:, None]) < 1e-9) * 1.0]
    backward = [1.0]
    for early, late in zip(likelihoods, likelihoods[::-1], strict=True):
        forward.append(early * (interval @ forward[-1]))
        backward.insert(0, interval.T @ (late * backward[0]))
    masses = [ahead * behind for ahead, behind in zip(forward[1:], backward[1:], strict=True)]
    return np.array([x @ mass / mass.sum(axis=0) for mass in masses]), np.log(forward[-1].sum(axis=0)).sum()


def exact_errors(rate, values):
    means, log_evidences = zip(*(by_quadrature(rate, values, dt) for dt in STEPS), strict=True)
    return {
        "posterior mean": np.sqrt(np.square(np.diff(means, axis=0)).sum(axis=2).mean(axis=1)),
        "log evidence": abs(np.diff(log_evidences)),
    }


def test_chains_give_the_rates_of_a_smoother_on_a_grid():
    """The means' distances are near the limit of what these samples resolve, but their errors must hold."""
    warnings.filterwarnings("ignore", ".*for it: the posterior mean's error is lost in the sampling error")
    arguments = wells(2.0, cells=16)
    study = fg.convergence_study(lambda _: arguments, None, dt=STEPS, samples=128, seed=1)
    assert study.method == "bridge"
    for name, errors in exact_errors(2.0, arguments[1].values).items():
        assert abs(study.rates[name][1] - np.log2(errors[0] / errors[1])) < 3 * study.rate_errors[name][1]
        assert study.errors[name][:2] == pytest.approx(errors, rel=3 * np.log(2) * study.rate_errors[name][1])
    assert study.rate_errors["log evidence"][1] < 0.2


def test_levels_that_are_far_apart_are_warned_of():
    arguments = wells(2.0)
    with pytest.warns(fg.InferenceWarning, match="at levels 0 and 1, the posteriors are too far apart"):
        fg.convergence_study(lambda _: arguments, None, dt=[0.5, 0.125], samples=16, seed=1)


def heat(cells, F):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(cells), "CG", 1)
    A = -1e-4 * fd.TrialFunction(V).dx(0) * fd.TestFunction(V).dx(0) * fd.dx
    model = fg.SPDE(V, A, F, fg.Matern.from_range(V, 0.6, 0.05, 1.5))
    return model, fg.point_values(V, np.random.default_rng(0).random(64))


@pytest.mark.parametrize(
    "F, method",
    [(None, "importance"), (lambda t, x: 1 - 2 * x, "linearised")],
)
def test_a_linear_model_gets_the_answers_of_the_kalman_smoother(F, method):
    model, L = heat(256, F)
    times = np.arange(1, 7) / 4
    values = fg.simulate(model, 0.0, times, L, 0.01, dt=0.125, seed=1)[1].values
    arguments = (model, fg.Observations(times, values, L, 0.01), 0.0)
    study = fg.convergence_study(lambda _: arguments, None, dt=[0.25, 0.125], seed=1)
    coarse, fine = (fg.kalman_smoother(*arguments, dt=dt) for dt in (0.25, 0.125))
    distance = np.sqrt(
        np.mean([fd.errornorm(a, b) ** 2 for a, b in zip(coarse.mean, fine.mean, strict=True)])
    )
    assert study.method == method and study.ess == pytest.approx(32)
    assert study.errors["posterior mean"][0] == pytest.approx(distance, rel=1e-2)
    assert study.errors["log evidence"][0] == pytest.approx(
        abs(coarse.log_evidence - fine.log_evidence), rel=1e-2
    )


def test_the_sampling_variance_is_taken_out_of_a_squared_norm():
    """What is left is the mean product of different groups, which has no bias."""
    space = Space(fd.FunctionSpace(fd.IntervalMesh(5, 5.0), "DG", 0))
    groups = np.random.default_rng(1).normal(size=(5, 8))
    samples = Samples(groups[None], np.zeros(8), np.arange(8))
    found = squared_norms(space, samples.mean()) - sampling_variances(space, samples.mean())
    for value, included in zip(found, samples.included.T, strict=True):
        products = groups[:, included].T @ groups[:, included]
        assert value == pytest.approx(products[np.triu_indices(included.sum(), 1)].mean())
