"""Counts whose mean is in proportion to `L x`."""

from functools import cache

import firedrake as fd
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fem_guided as fg

pytestmark = pytest.mark.filterwarnings(
    "ignore::fem_guided.InferenceWarning", "ignore::fem_guided.ResolutionWarning"
)
RATE, DT, TIMES, SIGMA = 20.0, 0.1, [0.2, 0.4, 0.6], 0.5
COUNTS = fg.Poisson(RATE, link="identity")
LAWS = {
    "poisson": (COUNTS, stats.poisson),
    "negative binomial": (
        fg.NegativeBinomial(0.5, RATE, link="identity"),
        lambda mean: stats.nbinom(2, 1 / (1 + mean / 2)),
    ),
}


@cache
def sensor():
    return fg.point_values(fd.FunctionSpace(fd.UnitIntervalMesh(1), "DG", 0), [0.5])


def walk(drift=0.0, bounds=(0, None)):
    """A model whose state is one number."""
    V = sensor().V
    return fg.SPDE(V, F=lambda t, x: fd.Constant(drift), Q=fg.WhiteNoise(V, SIGMA), bounds=bounds)


def observed(counts, likelihood=COUNTS):
    return fg.Observations(TIMES[: len(counts)], np.array(counts)[:, None], sensor(), likelihood=likelihood)


def by_quadrature(drift, x0, counts, lowest=0):
    """The grid, the last filtering law on it, and the log evidence. The grid's first node is a bound."""
    grid = np.linspace(lowest, lowest + 2, 1001)
    edges = np.concatenate([[-np.inf], (grid[1:] + grid[:-1]) / 2, [np.inf]])
    step = np.diff(stats.norm.cdf(edges[:, None], grid + drift * DT, SIGMA * np.sqrt(DT)), axis=0)
    masses = np.isclose(grid, x0).astype(float)
    for count in counts:
        masses = stats.poisson.pmf(count, RATE * np.maximum(grid, 0)) * (step @ (step @ masses))
    return grid, masses / masses.sum(), np.log(masses.sum())


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("count", [0, 3])
def test_the_law_is_scipys(name, count):
    likelihood, law = LAWS[name]
    datum, levels = observed([count], likelihood)._datum(0), np.array([[0.01, 0.2, 3.0]])
    assert_allclose(datum.true_log_density(levels), law(RATE * levels[0]).logpmf(count))
    assert_allclose(datum.cdf(levels), law(RATE * levels).cdf(count))
    draws = datum.replicates(np.random.default_rng(1), np.full((1, 10_000), 0.2))
    assert abs(draws.mean() - 4) < 4 * law(4).std() / 100
    up, down = law(RATE * np.array([0.2001, 0.1999])).logpmf(count)
    assert_allclose(datum.slopes(np.array([0.2])), (up - down) / 2e-4, rtol=1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", LAWS)
def test_at_and_below_zero_no_count_is_expected_and_none_is_impossible(name):
    levels = np.array([[0.0, -1e-3, -1e100]])
    none, one = (observed([count], LAWS[name][0])._datum(0) for count in (0, 1))
    assert_allclose(none.true_log_density(levels), 0, atol=1e-8)
    assert_allclose(one.true_log_density(levels), np.log(1e-9))
    assert_allclose(none.cdf(levels), 1)
    assert not none.replicates(np.random.default_rng(1), np.tile(levels, 1000)).any()
    assert np.isfinite(one.slopes(np.zeros(1))) and one.slopes(-np.ones(1)) == 0


@pytest.mark.parametrize("mean", [0.1, 1.0, 30.0])
def test_the_stand_in_has_no_bias(mean):
    counts = np.arange(200)
    targets, variances = COUNTS.stand_in(counts, counts)
    weights = stats.poisson.pmf(counts, mean) / variances
    assert RATE * np.average(targets, weights=weights) == pytest.approx(mean)


@pytest.mark.parametrize(
    "drift, x0, counts, likelihood",
    [
        (0.0, 0.3, [4, 0, 9], COUNTS),
        (-1.0, 0.0, [0, 2, 0], COUNTS),
        (-2.0, 0.0, [0, 0, 0], COUNTS),
        (-2.0, 0.0, [0, 0, 0], {0: fg.Censored(COUNTS, above=30)}),
    ],
)
@pytest.mark.parametrize("localisation", [None, 10.0])
def test_the_filter_agrees_with_quadrature_at_a_bound(drift, x0, counts, likelihood, localisation):
    grid, masses, log_evidence = by_quadrature(drift, x0, counts)
    mean = masses @ grid
    data = observed(counts, likelihood)
    result = fg.particle_filter(
        walk(drift), data, x0, dt=DT, particles=4000, seed=1, localisation=localisation
    )
    assert abs(oracles.values(result.mean[-1]) - mean) < 4 * np.sqrt(masses @ (grid - mean) ** 2 / 1000)
    assert abs(result.log_evidence - log_evidence) < 4 * np.sqrt(len(counts) / 1000)


@pytest.mark.parametrize("moves, iterations, bounds", [("pcn", 2000, (0, None)), ("hamiltonian", 600, None)])
def test_a_chain_agrees_with_quadrature(moves, iterations, bounds):
    counts = [2, 0, 5]
    grid, masses, _ = by_quadrature(-0.5, 0.1, counts, lowest=0 if bounds else -1)
    options = {"dt": DT, "iterations": iterations, "burn_in": 100, "moves": moves, "seed": 1}
    draws = fg.smooth(walk(-0.5, bounds), observed(counts), 0.1, **options).draws(oracles.values).values
    oracles.assert_draws_agree(draws[-1, :, 0], grid[masses > 0], np.log(masses[masses > 0]))


def test_the_kalman_filters_take_the_stand_in():
    model, counts = walk(bounds=None), np.array([4, 0, 9])
    readings = np.array([[5], [0], [10]]) / RATE
    gaussian = fg.Observations(TIMES, readings, sensor(), [[(count + 1) / RATE**2] for count in counts])
    exact = fg.kalman_filter(model, gaussian, 0.3, dt=DT)
    means, variances = oracles.stacked(exact.mean), oracles.stacked(exact.variance)
    assert_allclose(
        oracles.stacked(fg.unscented_kalman_filter(model, observed(counts), 0.3, dt=DT).mean), means
    )
    ensemble = fg.ensemble_kalman_filter(model, observed(counts), 0.3, dt=DT, members=4000, seed=1)
    oracles.assert_below(abs(oracles.stacked(ensemble.mean) - means), 4 * np.sqrt(variances / 2000))


def test_simulated_counts_follow_the_state():
    truth, data = fg.simulate(
        walk(-0.5), 0.0, DT * np.arange(1, 301), sensor(), likelihood=COUNTS, dt=DT, seed=1
    )
    means = RATE * oracles.stacked(truth)
    assert (means == 0).any() and not data.values[means == 0].any()
    assert abs(data.values.sum() - means.sum()) < 4 * np.sqrt(means.sum())


@pytest.mark.parametrize("make", [fg.Poisson, lambda **link: fg.NegativeBinomial(0.5, **link)])
def test_a_checkpoint_tells_the_links_apart(make, tmp_path):
    def run(link, counts, **options):
        return fg.particle_filter(
            walk(), observed(counts, make(link=link)), 0.3, dt=DT, particles=9, seed=1, **options
        )

    run("identity", [0], checkpoint=tmp_path)
    with pytest.raises(ValueError, match="data|observation"):
        run("log", [0, 1], checkpoint=tmp_path)
    resumed = run("identity", [0, 1], checkpoint=tmp_path)
    assert resumed.log_evidence == pytest.approx(run("identity", [0, 1]).log_evidence)
    with pytest.raises(ValueError, match="link"):
        make(link="logit")
