"""The laws of single observations: their cdfs, draws, slopes and tails, their settings, and bad input."""

import firedrake as fd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats
from sensor_cases import CASES, NAN, Case, laplace, model, start

import fem_guided as fg

LAWS = CASES | {
    "gaussian": Case(None, [[0, NAN, 2]], None, covariance=[0.5, 1, 2]),
    "correlated": Case(None, [[0, NAN, 2]], None, covariance=[[1, 0, 0.8], [0, 1, 0], [0.8, 0, 2]]),
    "poisson": Case(fg.Poisson([1, 2, 3]), [[0, NAN, 2]], None),
    "student": Case(fg.StudentT(3, [1, 2, 3]), [[0, NAN, 2]], None),
    "saturated counts": Case(fg.Censored(fg.Binomial(9), 2.5, 7), [[2.5, 5, 7]], None),
    "a mixture": Case(
        {(3, 0): fg.Poisson([1, 2]), 2: fg.Censored(fg.Normal(1), 0)}, [[1, 0.2, 0, 2]], None, covariance=0.3
    ),
}


def sensors(count=3, names=None):
    return fg.point_values(model().V, np.linspace(0, 1, count), names=names)


def observed(values, likelihood, covariance=None, names=None):
    L = sensors(len(values[0]), names)
    return fg.Observations(np.arange(1, len(values) + 1), values, L, covariance, likelihood=likelihood)


def terms(data, i=0, at=0.3):
    datum = data._datum(i)
    return datum.log_density_by_sensor(np.full((len(datum.values), 1), at))[:, 0]


@pytest.mark.parametrize("law", LAWS)
def test_replicates_follow_the_cdf(law):
    datum = LAWS[law].data._datum(0)
    for level in (0.3, 1.4):
        predicted = np.full((len(datum.values), 1), level)
        draws = datum.replicates(np.random.default_rng(1), np.tile(predicted, 10_000))
        values = datum.values[:, None]
        assert_allclose((draws <= values).mean(axis=1), datum.cdf(predicted)[:, 0], atol=0.02)
        assert_allclose((draws < values).mean(axis=1), datum.cdf_below(predicted)[:, 0], atol=0.02)


@pytest.mark.parametrize("case", CASES)
def test_the_slopes_are_those_of_the_density(case):
    datum = CASES[case].data._datum(0)
    at = 0.4 + 0.3 * np.arange(len(datum.values))
    found = datum.slopes(at)
    up, down = (datum.true_log_density(at[:, None] + h * np.eye(len(at))) for h in (1e-4, -1e-4))
    assert_allclose(found, (up - down) / 2e-4, rtol=1e-5, atol=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", CASES)
def test_nothing_overflows(case):
    datum = CASES[case].data._datum(0)
    predicted = np.tile([-1e100, -1e4, -800, -40, 0, 40, 800, 1e4, 1e100], (len(datum.values), 1))
    logs = datum.true_log_density(predicted)
    assert np.all(logs < np.inf)
    assert np.isfinite(logs[5]) and (np.isfinite(logs[3]) or "root" in case)


@pytest.mark.parametrize(
    ("noise", "law", "levels"),
    [
        (fg.Poisson(), lambda u: stats.poisson(np.exp(u)), [-30, 0, 4, 8]),
        (fg.NegativeBinomial(1e-3), lambda u: stats.nbinom(1e3, 1 / (1 + 1e-3 * np.exp(u))), [-8, 4, 9]),
        (fg.Binomial(900), lambda u: stats.binom(900, special.expit(u)), [-20, -3, 5]),
    ],
)
def test_censored_counts_keep_their_far_tails(noise, law, levels):
    data = observed([[40, 200]], fg.Censored(noise, below=40, above=200))
    for u in levels:
        logs = law(u).logpmf(np.arange(50_000))
        expected = special.logsumexp(logs[:41]), special.logsumexp(logs[200:])
        assert_allclose(terms(data, at=u), expected, rtol=1e-5, atol=1e-8)


def test_so_does_a_students_t():
    at_limit = stats.t.logpdf(60, 1e4)
    tail = integrate.quad(lambda t: np.exp(stats.t.logpdf(t, 1e4) - at_limit), 60, 61)[0]
    found = terms(observed([[60]], fg.Censored(fg.StudentT(1e4), above=60)), at=0)
    assert_allclose(found, at_limit + np.log(tail), atol=1e-3)


def test_a_negative_binomial_tends_to_poissons():
    values = [[0, 3, 500]]
    nearly = observed(values, fg.NegativeBinomial(1e-13))
    assert_allclose(terms(nearly), terms(observed(values, fg.Poisson())), rtol=1e-7)


@pytest.mark.parametrize(
    "trials",
    [
        [[4, 9, NAN], [6, 2, 5]],
        pd.DataFrame({"c": [None, 5], "a": [4, 6], "b": [9, 2]}),
        np.ma.masked_equal([[4, 9, -1], [6, 2, 5]], -1),
    ],
)
def test_settings_may_change_in_time(trials):
    data = observed([[1, 2, NAN], [3, 0, 5]], fg.Binomial(trials), names="abc")
    p = special.expit(0.3)
    assert_allclose(terms(data), stats.binom.logpmf([1, 2], [4, 9], p))
    for later in (terms(data, 1), terms(data[1:]), terms(data[:][1])):
        assert_allclose(later, stats.binom.logpmf([3, 0, 5], [6, 2, 5], p))
    twin = fg.simulate(model(), 30.0, data.times, data.L, likelihood=data.likelihood, dt=1, seed=1)[1]
    assert_array_equal(twin.values, [[4, 9, NAN], [6, 2, 5]])


def test_settings_follow_sensors_that_change():
    L = sensors(names="abc")
    values = [[1, 2], [3, 0, 0.5]]
    kinds = {("b", "a"): fg.Binomial({"a": 4, "b": 9}), "c": fg.Normal(2)}
    by_name = fg.Observations([1, 2], values, [L[[1, 0]], L], likelihood=kinds)
    ragged = fg.Observations([1, 2], [[1, 2], [3]], [L[:2], L[0]], likelihood=fg.Binomial([[9, 4], [4]]))
    p = special.expit(0.3)
    for data in (by_name, ragged):
        assert_allclose(terms(data), stats.binom.logpmf([1, 2], [9, 4], p))
        assert_allclose(terms(data[1:])[0], stats.binom.logpmf(3, 4, p))
    assert_allclose(terms(by_name, 1)[2], stats.norm.logpdf(0.5, 0.3, 2))
    by_time = observed([[1, 2], [3, 0]], fg.Poisson([[2], [5]]))
    assert_allclose(terms(by_time, 1), stats.poisson.logpmf([3, 0], 5 * np.exp(0.3)))


def test_a_function_may_be_in_ufl_or_in_numpy():
    gain = fd.Constant(1.0)

    def in_ufl(u):
        return fd.conditional(fd.And(u > 0, gain < 5), fd.exp(gain * u), abs(u)) + fd.max_value(u, 0.1) ** 1.5

    def in_numpy(u):
        return np.where(u > 0, np.exp(float(gain) * u), abs(u)) + np.maximum(u, 0.1) ** 1.5

    pair = [observed([[1, NAN, 2]], fg.Transformed(f, fg.Normal(0.5))) for f in (in_ufl, in_numpy)]
    gain.assign(2.0)
    for data in pair:
        assert_allclose(terms(data, at=0.3), stats.norm.logpdf([1, 2], np.exp(0.6) + 0.3**1.5, 0.5))
        assert_allclose(terms(data, at=-1), stats.norm.logpdf([1, 2], 1 + 0.1**1.5, 0.5))
    by_sensor = observed([[1, NAN, 2]], fg.Transformed(lambda u: np.array([1, 2, 3]) * u, fg.Normal(1)))
    assert_allclose(terms(by_sensor), stats.norm.logpdf([1, 2], [0.3, 0.9]))


class Uniform(fg.Likelihood):
    """Its widths are by sensor, so `sample` needs them all."""

    widths = np.array([1.0, 2.0, 3.0])

    def log_density(self, values, predicted, sensors):
        return stats.uniform.logpdf(values, predicted, self.widths[sensors])

    def sample(self, generator, predicted):
        return predicted + self.widths * generator.random(3)


def test_a_likelihood_of_ones_own_gives_replicates_but_no_cdf():
    datum = observed([[NAN, 1, NAN]], Uniform(), 1.0)._datum(0)
    draws = datum.replicates(np.random.default_rng(1), np.zeros((1, 500)))
    assert 0 < draws.min() < 0.1 and 1.9 < draws.max() < 2
    for refused in (lambda: datum.cdf_below(draws), lambda: fg.Censored(Uniform(), 0)):
        with pytest.raises(TypeError, match="has a cdf method"):
            refused()


def test_a_value_alone_has_its_marginal_density():
    kinds = {(0, 1): fg.Transformed(np.hypot, fg.Normal(0.5), 2), 2: laplace}
    datum = observed([[1, 1, 0.2, 0.5, -1]], kinds, 0.5 * np.eye(5) + 0.5)._datum(0)
    speed = stats.norm.logpdf(1, np.hypot(0.3, 0.3), 0.5)
    expected = [speed, speed, stats.laplace.logpdf(0.2, 0.3, 0.5), *stats.norm.logpdf([0.5, -1], 0.3)]
    assert_allclose(datum.log_marginals(np.full((5, 1), 0.3))[:, 0], expected)
    assert not datum.offers("cdf")
    assert observed([[1, 1, NAN, 0.5, -1]], kinds, 1.0)._datum(0).offers("cdf")


def test_the_columns_of_one_measurement_are_known_and_stay_together():
    data = observed(
        [[1, NAN, 1, 0], [NAN, 0, NAN, 0]], {(2, 0): fg.Transformed(np.hypot, fg.Normal(1), 2)}, 1
    )
    assert_array_equal(data._noise.first_values(data.values), [1, 1, 2, 3, 4])
    data.values[0, 0] = NAN
    with pytest.raises(ValueError, match="left out together"):
        data._datum(0)


def test_normal_errors_that_are_not_relative_are_gaussian():
    values = [[0.1, 0.5], [NAN, 0.2]]
    results = [
        fg.kalman_filter(model(), data, start(0, 1), dt=1).log_evidence
        for data in (observed(values, fg.Normal([0.1, 2])), observed(values, None, np.diag([0.01, 4])))
    ]
    assert results[0] == pytest.approx(results[1], rel=1e-12)


NOISE = fg.Normal(0.1)
REFUSED = {
    "must be 0 or 1, but at time 2 sensor 1 has 2": lambda: observed([[0, 1], [1, 2]], fg.Bernoulli()),
    "more successes than trials, but at time 1 sensor 'b'": lambda: observed(
        [[9, 6]], {"b": fg.Binomial(5)}, 1.0, names="ab"
    ),
    "NegativeBinomial data must be counts": lambda: observed([[0.5]], fg.NegativeBinomial(1)),
    "Poisson data must be counts": lambda: observed([[-1]], fg.Transformed(np.log, fg.Poisson())),
    "none can lie below it": lambda: observed([[0.0]], fg.Censored(NOISE, below=0.5)),
    "none can lie above it": lambda: observed([[3.0]], fg.Censored(NOISE, above=2)),
    "must be less than": lambda: observed([[1.0]], fg.Censored(NOISE, 2, 1)),
    "needs a limit": lambda: fg.Censored(NOISE),
    "put that inside": lambda: fg.Censored(fg.Transformed(np.exp, NOISE), 0),
    "noise must be a likelihood": lambda: fg.Censored(0.1, 0),
    "value without a relative error needs": lambda: observed([[0.0]], fg.Normal(relative=0.1)),
    "Normal needs a positive scale": lambda: fg.Normal(),
    "trials must be a whole number": lambda: fg.Binomial(2.5),
    "cannot be a Constant": lambda: fg.Censored(NOISE, below=fd.Constant(0)),
    "link must be one of": lambda: fg.Bernoulli("log"),
    "dispersion must be positive": lambda: fg.NegativeBinomial(0),
    "without its trials a value must be missing": lambda: observed([[1, 1]], fg.Binomial([2, NAN])),
    "has 3 entries, but there are 2 sensors": lambda: observed([[1, 1]], fg.Binomial([2, 2, 2])),
    "table of shape": lambda: observed([[1, 1]], fg.Binomial([[2, 2], [2, 2]])),
    r"nothing for \['b'\]": lambda: observed([[1, 1]], fg.Binomial({"a": 2}), names="ab"),
    "covariance has no use beside Censored": lambda: observed([[1.0]], fg.Censored(NOISE, 0), 0.01),
    "for sensor 1, covariance is needed": lambda: observed([[1, 1]], {0: fg.Poisson()}),
    "lists the sensor 'z'": lambda: observed([[1, 1]], {"z": fg.Poisson()}, 1.0, names="ab"),
    "lists sensor 2": lambda: observed([[1, 1]], {2: fg.Poisson()}, 1.0),
    "twice": lambda: observed([[1, 1]], {(0, 1): fg.Poisson(), "a": NOISE}, names="ab"),
    "cannot be a list": lambda: observed([[1, 1]], [fg.Poisson(), NOISE]),
    "columns must repeat": lambda: observed([[1, NAN]], fg.Transformed(np.hypot, NOISE, 2)),
    "must be a multiple": lambda: observed([[1, 1, 1]], fg.Transformed(np.hypot, NOISE, 2)),
    "works neither on arrays": lambda: observed([[1, 1]], fg.Transformed(lambda u, v: u + v, NOISE)),
    "varies in space": lambda: observed([[1]], fg.Transformed(lambda u: u * fd.Function(model().V), NOISE)),
    "no finite value at time 1": lambda: fg.simulate(
        model(), -1.0, [1], sensors(), likelihood=fg.Transformed(np.sqrt, NOISE), dt=1
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused(message):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSED[message]()


def test_a_limit_in_single_precision_is_the_limit():
    found = terms(observed([[np.float32(0.1)]], fg.Censored(NOISE, below=0.1)))
    assert_allclose(found, stats.norm.logcdf(0.1, 0.3, 0.1))


class ZeroInflated(fg.Poisson):
    def log_density(self, values, predicted, sensors):
        return np.log(0.3 * (values == 0) + 0.7 * np.exp(super().log_density(values, predicted, sensors)))


class ZeroInflatedWithCdf(ZeroInflated):
    def cdf(self, values, predicted, sensors):
        return 0.3 * (values >= 0) + 0.7 * super().cdf(values, predicted, sensors)


def test_a_subclass_with_its_own_density_does_not_pass_for_its_parent():
    for likelihood in (ZeroInflated(), {0: ZeroInflated()}, fg.Transformed(np.sin, ZeroInflated())):
        datum = observed([[0]], likelihood)._datum(0)
        assert not (datum.offers("cdf") or datum.offers("sample") or datum.is_smooth)
    with pytest.raises(TypeError, match="has a cdf method"):
        fg.Censored(ZeroInflated(), above=3)


def test_the_cdf_of_a_subclass_gives_its_tails():
    datum = observed([[1, 3]], fg.Censored(ZeroInflatedWithCdf(), 1, 3))._datum(0)
    expected = [0.3 + 0.7 * stats.poisson(1).cdf(1), 0.7 * stats.poisson(1).sf(2)]
    assert_allclose(np.exp(datum.log_density_terms(np.zeros((2, 1))))[0], expected)


def test_the_slopes_of_a_subclass_are_those_of_its_own_density():
    class Tempered(fg.Transformed):
        def log_density(self, values, predicted, sensors):
            return super().log_density(values, predicted, sensors) / 2

    datum = observed([[3.0]], Tempered(np.square, fg.Normal(1)))._datum(0)
    slopes = datum.slopes(np.ones(1))
    assert_allclose(slopes, [2.0], rtol=1e-6)
