"""Weights that collapse, chains that stand still, singular gradients and vague priors."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from scipy import special, stats

import fem_guided as fg
from fem_guided.forms.pointwise import Pointwise
from fem_guided.learning.priors import Priors
from fem_guided.runs import old_formats
from fem_guided.runs.tails import heavy_tail
from fem_guided.runtime.store import section
from fem_guided.smoothers.moves.random_walks import OneAtATime

pytestmark = pytest.mark.filterwarnings("error::fem_guided.InferenceWarning")

READINGS = np.array([0.9, -1.4, 0.3, 2.1, -0.6, 1.2, -1.9, 0.5, 0.1, -0.8, 1.6, -0.2])


def one_number():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(1), "DG", 0)
    return V, fd.Function(V).assign(1.0)


def wells(cells, rate):
    """Independent double wells, one in each cell and each with a sensor."""
    V = fd.FunctionSpace(fd.IntervalMesh(cells, float(cells)), "DG", 0)
    rate = fd.Constant(rate)
    model = fg.SPDE(V, F=lambda t, x: rate * (x - x**3), Q=fg.WhiteNoise(V), parameters={"rate": rate})
    L = fg.point_values(V, np.arange(cells) + 0.5)
    return model, fg.simulate(model, 0.0, [1.0, 2.0, 3.0], L, 0.01, dt=0.05, seed=1)[1], 0.0


def study(*arguments, dt, seed):
    return fg.convergence_study(lambda _: arguments, None, dt=[dt, dt / 2, dt / 4], seed=seed)


@pytest.mark.parametrize("method", [fg.log_evidence, fg.particle_smoother, fg.fit])
def test_every_method_with_weights_warns_when_they_collapse_and_only_then(method):
    with pytest.warns(fg.InferenceWarning, match="collapsed"):
        method(*wells(100, 2.0), dt=0.05, seed=1)
    method(*wells(2, 0.03), dt=0.05, seed=1)


def test_the_standard_errors_of_rates_are_their_spread_over_seeds():
    arguments = wells(2, 0.03)
    studies = [study(*arguments, dt=0.05, seed=seed) for seed in range(12)]
    for name in ("path", "guided path"):
        spread = np.std([own.rates[name][1] for own in studies], ddof=1)
        reported = np.sqrt(np.mean([own.rate_errors[name][1] ** 2 for own in studies]))
        assert 0.5 < reported / spread < 2  # three standard errors of a spread over twelve seeds
    assert "±" in studies[0].summary()


def test_heavy_tails_are_told_from_a_wide_spread():
    generator = np.random.default_rng(1)
    assert heavy_tail(0.9 * generator.exponential(size=2000)) == pytest.approx(0.9, abs=0.25)
    assert heavy_tail(0.3 * generator.exponential(size=2000)) is None
    for size in (100, 2000):
        assert sum(heavy_tail(5 * generator.normal(size=size)) is not None for _ in range(200)) <= 2


@pytest.mark.parametrize("method", [fg.particle_filter, fg.log_evidence])
def test_a_heavy_tail_under_multiplicative_noise_is_warned_of(method):
    V, one = one_number()
    model = fg.SPDE(
        V, F=lambda t, x: 0.5 - 0.7 * x, Q=fg.Modes(V, [one]), G=lambda t, x: fd.sqrt(0.3 + x * x)
    )
    L = fg.point_values(V, [0.5])
    data = fg.Observations(np.arange(1, 7) / 2, [[1.3], [2.7], [0.3], [1.2], [2.6], [0.1]], L, 0.04)
    with pytest.warns(fg.InferenceWarning, match="heavy tail"):
        method(model, data, 0.0, dt=0.25, particles=2000, seed=1)


@pytest.mark.parametrize(
    "term",
    [
        lambda x: fd.sqrt(x * x) * x,
        lambda x: abs(x) ** 0.5 * x,
        lambda x: fd.sqrt(fd.max_value(x, 0)),
        lambda x: abs(x) ** (2 + x),
    ],
)
def test_a_singular_derivative_leaves_the_other_terms_their_slope(term):
    x = fd.Function(one_number()[0])
    function = Pointwise(term(x) - 3 * x, [x])
    assert function.derivative(np.zeros((1, 8)), 1, None, function.constants()) == pytest.approx(-3)


def unknown_noise(variance_of):
    """Twelve sensors of a state that is all but known."""
    V, one = one_number()
    unknown = fd.Constant(1.0)
    model = fg.SPDE(V, Q=fg.Modes(V, [one.assign(1e-3)]), parameters={"c": unknown})
    L = fg.point_values(V, np.linspace(0.1, 0.9, 12))
    return model, fg.Observations([1.0], [READINGS], L, variance_of(unknown)), 0.0


VAGUE = {
    "gamma": (stats.gamma(1e-3, scale=1e3), lambda c: 1 / c),
    "gamma with both quartiles at 0": (stats.gamma(1e-4, scale=1e4), lambda c: 1e3 / c),
    "inverse gamma": (stats.invgamma(1e-3, scale=1e-3), lambda c: c),
    "normal": (stats.norm(0, 1e6), lambda c: 2.0**c),
    "uniform": (stats.uniform(0, 1e6), lambda c: c * c),
}


def log_posterior(name, values):
    prior, variance_of = VAGUE[name]
    return stats.norm.logpdf(READINGS[:, None], 0, np.sqrt(variance_of(values))).sum(0) + prior.logpdf(values)


def grid_of(name):
    return np.linspace(-5, 8, 20001) if name == "normal" else np.geomspace(0.01, 1e4, 20001)


@pytest.mark.parametrize(
    ("name", "moves"),
    [("gamma with both quartiles at 0", "pcn"), ("normal", "pcn"), ("inverse gamma", "hamiltonian")],
)
def test_chains_under_vague_priors_agree_with_quadrature(name, moves):
    prior, variance_of = VAGUE[name]
    settings = {"priors": {"c": prior}, "moves": moves, "iterations": 450 if moves == "pcn" else 100}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the chains disagree")  # they are short
        result = fg.smooth(*unknown_noise(variance_of), dt=1.0, seed=1, **settings)
    grid = grid_of(name)
    mass = special.softmax(log_posterior(name, grid) + np.log(np.gradient(grid)))
    mean = mass @ grid
    ess = result.ess()["c"]
    assert ess > 10
    assert abs(result.parameters["c"].mean() - mean) < 4 * np.sqrt(mass @ (grid - mean) ** 2 / ess)


@pytest.mark.parametrize("name", VAGUE)
def test_a_fit_under_a_vague_prior_is_the_mode(name):
    prior, variance_of = VAGUE[name]
    grid = grid_of(name)
    estimate = fg.fit(*unknown_noise(variance_of), dt=1.0, priors={"c": prior})
    mode = grid[log_posterior(name, grid).argmax()]
    assert estimate["c"] == pytest.approx(mode, abs=0.05 * estimate.standard_errors["c"])


def test_a_chain_that_never_moved_has_no_ess_and_warns():
    settings = {"priors": {"c": stats.uniform(0, 5)}, "proposal": lambda generator, values: {"c": -1.0}}
    with pytest.warns(fg.InferenceWarning, match=r"1 of 1 chains never moved in \['c'\]"):
        result = fg.smooth(*unknown_noise(lambda c: c), dt=1.0, iterations=60, seed=1, **settings)
    assert np.isnan(result.ess()["c"]) and "never moved" in result.summary()


def test_a_walk_from_before_format_4_keeps_the_scale_that_its_steps_were_tuned_on():
    priors = Priors({"c": stats.loguniform(1e-8, 1e8)}, {"c": fd.Constant(1.0)})
    old, again, new = (OneAtATime(priors) for _ in range(3))
    stored = {"moves.parameters.walk.log_scales": np.log([0.1]), "chain.paths": np.zeros(0)}
    old.restore(section("moves.parameters.walk", old_formats.chain_state(stored, thin=None, last_time=0)))
    again.restore(old.arrays())
    new.restore(new.arrays())
    ratios = [walk.propose(0, np.ones(1), np.random.default_rng(0))[1] for walk in (old, again, new)]
    assert ratios[0] == ratios[1] == 0 != ratios[2]
