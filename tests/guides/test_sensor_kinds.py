"""Every method with every kind of sensor, against quadrature."""

from functools import cache

import firedrake as fd
import numpy as np
import oracles
import problems
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from sensor_cases import CASES, Case, censored, model, negative_binomial, start, through, u_of

import fem_guided as fg

pytestmark = pytest.mark.filterwarnings("ignore::fem_guided.InferenceWarning")

# No one Gaussian is near to a posterior that has several narrow peaks, or lies on a ring.
EFFECTIVE_SHARES = {"a square": 0.1, "a precise square": 0.02, "a sine": 0.05, "a speed": 0.05}


@cache
def answer(case):
    return CASES[case].answer()


def assert_agrees(result, expected, draws):
    """Within four standard errors of so many independent draws."""
    mean, variance, fourth_moment, log_evidence = expected
    assert abs(u_of(result.mean[-1]) - mean) < 4 * np.sqrt(variance / draws)
    assert abs(u_of(result.variance[-1]) - variance) < 4 * np.sqrt(fourth_moment / draws)
    if hasattr(result, "log_evidence"):
        assert abs(result.log_evidence - log_evidence) < 4 / np.sqrt(draws)


@pytest.mark.parametrize("case", CASES)
def test_importance_sampling_and_the_filter_agree_with_quadrature(case):
    """With no moves the stand-ins alone decide."""
    arguments = CASES[case].arguments
    draws = 10_000 * EFFECTIVE_SHARES.get(case, 0.2)
    options = {"dt": 1, "particles": 10_000, "seed": 1}
    assert_agrees(fg.particle_smoother(*arguments, moves=0, **options), answer(case), draws)
    assert_agrees(fg.particle_filter(*arguments, **options), answer(case), draws)


@pytest.mark.parametrize(
    ("function", "sd", "u"), [(np.square, 0.5, 0.5), (np.square, 0.5, 3), (np.tanh, 0.05, -2.8)]
)
def test_repeated_values_cut_off_no_mode_and_no_plateau(function, sd, u):
    values = function(u) + sd * stats.norm.ppf(oracles.midpoints(0, 1, 24)).reshape(3, 8).T
    case = Case(fg.Transformed(function, fg.Normal(sd)), values, through(function, sd), mean=0.5)
    result = fg.particle_smoother(*case.arguments, dt=1, particles=20_000, moves=0, seed=1)
    assert_agrees(result, case.answer(), draws=150)


def test_a_hundred_censored_sensors_keep_the_particles_effective():
    V = problems.advection_sensors()[0]
    moving = problems.advection_model(V)
    L = fg.point_values(V, np.linspace(0.1, 1.5, 100))
    likelihood = fg.Censored(fg.Normal(0.1), below=0.3)
    data = fg.simulate(moving, 0.2, [0.2], L, likelihood=likelihood, dt=0.1, seed=1)[1]
    assert 0.3 < np.mean(data.values == 0.3) < 0.7
    assert fg.particle_filter(moving, data, 0.2, dt=0.1, particles=100, seed=1).diagnostics[0].ess > 70


@pytest.mark.parametrize("case", ["all censored", "a speed in a steady wind", "a mixture"])
def test_the_localised_filter_agrees_with_quadrature(case):
    result = fg.particle_filter(*CASES[case].arguments, dt=1, particles=2000, localisation=1e3, seed=1)
    assert_agrees(result, answer(case), draws=300)


def test_the_sampler_agrees_with_quadrature_and_is_hamiltonian_unless_a_part_is_the_users():
    result = fg.smooth(*CASES["all censored"].arguments, dt=1, iterations=300, burn_in=100, seed=1)
    assert_agrees(result, answer("all censored"), draws=100)
    assert result.settings["moves"] == "hamiltonian"
    assert fg.smooth(*CASES["a mixture"].arguments, dt=1, iterations=4, seed=1).settings["moves"] == "pcn"


# Each has a likelihood with the setting `a`, its density, and values.
SETTINGS = {
    "dispersion": (fg.NegativeBinomial, negative_binomial, [0, 9, 1, 0, 4, 2, 14, 3]),
    "scale": (
        lambda a: fg.Censored(fg.Normal(a), below=0),
        lambda a: censored(lambda u: stats.norm(u, a), 0),
        [0, 0.9, 0, 0.3, 1.4, 0, 0.5, 0.1],
    ),
    "gain": (
        lambda a: fg.Transformed(lambda u: a * fd.exp(u / 4), fg.Normal(0.5)),
        lambda a: through(lambda u: a * np.exp(u / 4), 0.5),
        [1.2, 0.4, 0.8, 1.5, 0.9, 0.7, 1.3, 0.2],
    ),
}


def with_setting(name):
    """The arguments of a method, and the log evidence on a grid of the setting."""
    likelihood, log_density, values = SETTINGS[name]
    a = fd.Constant(1.5)
    V = model().V
    data = Case(likelihood(a), [values], None).data
    grid = oracles.midpoints(0.1, 4, 200)[:, None]
    u = np.linspace(-6, 6, 401)
    logs = stats.norm.logpdf(u) + sum(log_density(grid)(y, u, None) for y in values)
    arguments = fg.SPDE(V, Q=model().Q, parameters={"a": a}), data, start(0, 1)
    return arguments, grid[:, 0], special.logsumexp(logs, axis=1)


@pytest.mark.parametrize(
    ("name", "moves", "iterations"),
    [("dispersion", "hamiltonian", 600), ("scale", "pcn", 2000)],
)
def test_the_posterior_of_a_setting_is_that_of_quadrature(name, moves, iterations):
    arguments, grid, log_evidence = with_setting(name)
    priors = {"a": stats.uniform(0.1, 3.9)}
    chain = fg.smooth(*arguments, dt=1, iterations=iterations, priors=priors, moves=moves, seed=1)
    oracles.assert_draws_agree(chain.parameters["a"], grid, log_evidence)


@pytest.mark.parametrize("name", SETTINGS)
def test_fit_finds_the_peak_of_a_setting(name):
    arguments, grid, log_evidence = with_setting(name)
    estimate = fg.fit(*arguments, dt=1, particles=1000, seed=1)
    assert abs(estimate.parameters["a"] - grid[log_evidence.argmax()]) < 0.25 * estimate.standard_errors["a"]


def of_every_kind(V, limit=0.0, trials=5, ceiling=50.0, exposure=2.0):
    """A model that moves, and data that it gives."""
    L = fg.point_values(V, np.linspace(0.2, 1.5, 8))
    kinds = {
        1: fg.Censored(fg.Normal(0.1, 0.1), limit, ceiling),
        2: fg.Binomial(trials),
        3: fg.Censored(fg.Poisson(exposure), above=ceiling),
        (4, 5): fg.Transformed(lambda u, v: fd.min_value(u**2 + v**2, ceiling), fg.StudentT(4, 0.2), 2),
    }
    covariance = 0.02 * np.eye(8) + 0.01
    values = [[0.3, 0.2, 2, 1, 0.4, 0.4, 0.1, 0.2], [np.nan, limit, 4, 3, np.nan, np.nan, 0.3, 0.5]]
    gauge = fg.Observations([0.1], [0.3], L[0], 0.01)
    data = gauge.merge(fg.Observations([0.2, 0.4], values, L, covariance, likelihood=kinds))
    return problems.advection_model(V), data, 0.2


@pytest.mark.parametrize("localisation", [None, 0.5])
def test_a_filter_resumes_and_notices_other_settings(localisation, tmp_path):
    V = problems.advection_sensors()[0]
    moving, data, x0 = of_every_kind(V)
    options = {"dt": 0.1, "particles": 16, "seed": 1, "localisation": localisation}
    fg.particle_filter(moving, data[:2], x0, checkpoint=tmp_path, **options)
    for change in ({"limit": -1.0}, {"trials": 6}, {"ceiling": 60.0}, {"exposure": 2.1}):
        with pytest.raises(ValueError, match="other data"):
            fg.particle_filter(*of_every_kind(V, **change), checkpoint=tmp_path, **options)
    resumed = fg.particle_filter(moving, data, x0, checkpoint=tmp_path, **options)
    whole = fg.particle_filter(moving, data, x0, **options)
    assert_allclose(problems.digest(resumed), problems.digest(whole), atol=1e-20)


def test_the_kalman_family_follows_a_stand_in_or_refuses_by_name():
    arguments = of_every_kind(problems.advection_sensors()[0])
    with pytest.raises(ValueError, match="exact Kalman filter needs Gaussian"):
        fg.kalman_filter(*arguments, dt=0.1)
    for method in (fg.ensemble_kalman_filter, fg.unscented_kalman_filter):
        with pytest.raises(ValueError, match="Kalman filter cannot take censored values or Transformed"):
            method(*arguments, dt=0.1)
    result = fg.unscented_kalman_filter(*CASES["many trials"].arguments, dt=1)
    mean, variance, _, _ = answer("many trials")
    assert abs(u_of(result.mean[-1]) - mean) < np.sqrt(variance)


def test_a_speed_is_scored_and_left_out_as_one_value():
    table = fg.one_step_predictions(*CASES["a speed"].arguments, dt=1, particles=10_000, seed=1)
    assert_allclose(table["log_score"], -answer("a speed")[3], atol=0.15)
    arguments = of_every_kind(problems.advection_sensors()[0])
    folds = fg.cross_validate(*arguments, dt=0.1, particles=16, folds=2, seed=1).set_index("station")["fold"]
    assert folds[5] == folds[6]


def test_a_chain_over_a_setting_resumes(tmp_path):
    arguments = with_setting("gain")[0]
    options = {"dt": 1, "burn_in": 4, "priors": {"a": stats.uniform(0.1, 3.9)}, "seed": 1}
    fg.smooth(*arguments, iterations=8, checkpoint=tmp_path, **options)
    resumed = fg.smooth(*arguments, iterations=14, checkpoint=tmp_path, **options)
    assert_allclose(resumed.history["a"], fg.smooth(*arguments, iterations=14, **options).history["a"])


@pytest.mark.ranks(2)
def test_ranks_agree_with_one():
    def evidence(comm, ensemble):
        arguments = of_every_kind(fd.FunctionSpace(problems.graded_interval(9, comm), "CG", 1))
        return fg.log_evidence(*arguments, dt=0.1, particles=2000, seed=1, ensemble=ensemble)

    alone = evidence(fd.COMM_SELF, None)
    members = problems.ensemble(1)
    assert evidence(members.comm, members) == pytest.approx(alone, rel=1e-6)
    assert evidence(fd.COMM_WORLD, None) == pytest.approx(alone, abs=0.15)  # with other random numbers
