"""Sensors of every kind on a state of two independent numbers `u` and `v`, with answers by quadrature.

The densities here are SciPy's, or written out. None is the package's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import firedrake as fd
import numpy as np
from scipy import special, stats

import fem_guided as fg

NAN = np.nan
norm = stats.norm


@dataclass
class Case:
    """`log_density(y, u, v)` is that of one value, for a `likelihood` that all the sensors share. Otherwise
    it takes a row of values. `sees` says which number each sensor reads."""

    likelihood: object
    values: list
    log_density: Callable
    mean: float = 0.0
    sd: float = 2.0
    sees: str | None = None
    covariance: object = None

    @property
    def data(self):
        points = [float(letter == "v") for letter in self.sees or "u" * len(self.values[0])]
        L = fg.point_values(model().V, points)
        times = np.arange(1, len(self.values) + 1)
        return fg.Observations(times, self.values, L, self.covariance, likelihood=self.likelihood)

    @property
    def arguments(self):
        return model(), self.data, start(self.mean, self.sd)

    def answer(self):
        """The posterior mean of `u`, its variance and fourth central moment, and the log evidence."""
        is_plane = "v" in (self.sees or "")
        line = self.mean + self.sd * (np.linspace(-7, 7, 701) if is_plane else np.linspace(-16, 16, 40_001))
        log_prior = norm.logpdf(line, self.mean, self.sd) + np.log(line[1] - line[0])
        u, v = (line[:, None], line) if is_plane else (line[:, None], None)
        logs = log_prior[:, None] + (log_prior if is_plane else 0)
        with np.errstate(all="ignore"):
            for row in self.values:
                for y in [row] if self.sees else [y for y in row if not np.isnan(y)]:
                    logs = logs + np.nan_to_num(self.log_density(y, u, v), nan=-np.inf)
        mass = special.softmax(logs).sum(axis=1)
        mean = mass @ line
        return mean, mass @ (line - mean) ** 2, mass @ (line - mean) ** 4, special.logsumexp(logs)


@cache
def model():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1)
    return fg.SPDE(V, Q=fg.Modes(V, [1e-9]))


@cache
def _modes():
    V = model().V
    (xi,) = fd.SpatialCoordinate(V.mesh())
    return [fd.Function(V).interpolate(1 - xi), fd.Function(V).interpolate(xi)]


def start(mean, sd):
    V = model().V
    return fg.Gaussian(mean, fg.Modes(V, [fd.Function(V).assign(sd * mode) for mode in _modes()]))


def u_of(field):
    return fg.point_values(model().V, [0.0])(field)[0]


def binomial(trials, p=special.expit):
    return lambda y, u, v: stats.binom.logpmf(y, trials, p(u))


def negative_binomial(dispersion, exposure=1):
    return lambda y, u, v: stats.nbinom.logpmf(y, 1 / dispersion, 1 / (1 + dispersion * exposure * np.exp(u)))


def censored(law, below=-np.inf, above=np.inf):
    """`law(u)` is a frozen distribution."""

    def log_density(y, u, v):
        is_count = hasattr(law(u), "pmf")
        if y <= below:
            return law(u).logcdf(y)
        if y >= above:
            return law(u).logsf(y - is_count)
        return law(u).logpmf(y) if is_count else law(u).logpdf(y)

    return log_density


def through(function, sd):
    return lambda y, u, v: norm.logpdf(y, function(u), sd)


def speed(sd):
    return lambda row, u, v: norm.logpdf(row[0], np.hypot(u, v), sd)


def laplace(values, predicted):
    return stats.laplace.logpdf(values, predicted, 0.5).sum(axis=1)


def of_a_mixture(row, u, v):
    gauges = stats.multivariate_normal([0, 0], [[0.5, 0.3], [0.3, 0.4]])
    errors = np.stack(np.broadcast_arrays(row[0] - u, row[2] - v), axis=-1)
    counts = stats.poisson.logpmf(row[1], 2 * np.exp(u)) + stats.binom.logpmf(row[3], 5, special.expit(v))
    return gauges.logpdf(errors) + counts + stats.laplace.logpdf(row[4], u, 0.5)


CASES = {
    "present and absent": Case(fg.Bernoulli(), [[1, 0, NAN], [1, 1, 1]], binomial(1)),
    "always absent": Case(fg.Bernoulli("probit"), [[0] * 4] * 3, binomial(1, norm.cdf), sd=4),
    "always present": Case(fg.Bernoulli("cloglog"), [[1] * 5], binomial(1, stats.gumbel_l.cdf), sd=4),
    "many trials": Case(fg.Binomial(1000), [[3], [9]], binomial(1000)),
    "no successes": Case(fg.Binomial(50), [[0, 0]], binomial(50), sd=4),
    "trials by sensor": Case(
        fg.Binomial([20, 0, 3]),
        [[17, 0, 1]],
        lambda row, u, v: binomial(20)(17, u, v) + binomial(3)(1, u, v),
        sees="uuu",
    ),
    "overdispersed": Case(fg.NegativeBinomial(0.5, 3), [[0, 41], [7, NAN]], negative_binomial(0.5, 3)),
    "overdispersed zeros": Case(fg.NegativeBinomial(2), [[0] * 3] * 2, negative_binomial(2), sd=4),
    "a huge count": Case(fg.NegativeBinomial(0.1), [[1e8]], negative_binomial(0.1)),
    "some censored": Case(
        fg.Censored(fg.Normal(0.5), 0.2, 1.5),
        [[0.2, 0.7], [1.5, NAN]],
        censored(lambda u: norm(u, 0.5), 0.2, 1.5),
    ),
    "all censored": Case(
        fg.Censored(fg.Normal(0.02), below=0.5), [[0.5] * 3] * 3, censored(lambda u: norm(u, 0.02), 0.5)
    ),
    "saturated in the far tail": Case(
        fg.Censored(fg.Normal(0.1), above=16), [[16]], censored(lambda u: norm(u, 0.1), above=16)
    ),
    "censored with heavy tails": Case(
        fg.Censored(fg.StudentT(3, 0.2), below=-1), [[-1, -1]], censored(lambda u: stats.t(3, u, 0.2), -1)
    ),
    "too many to count": Case(
        fg.Censored(fg.Poisson(), above=30),
        [[30, 24]],
        censored(lambda u: stats.poisson(np.exp(u)), above=30),
    ),
    "relative": Case(
        fg.Normal(0.05, 0.2), [[3.0, 2.2]], lambda y, u, v: norm.logpdf(y, u, np.hypot(0.05, 0.2 * u))
    ),
    "relative alone, near zero": Case(
        fg.Normal(relative=0.3), [[0.05]], lambda y, u, v: norm.logpdf(y, u, 0.3 * abs(u))
    ),
    "an exponential, in UFL": Case(
        fg.Transformed(lambda u: fd.exp(u), fg.Normal(0.3)), [[4.0], [4.4]], through(np.exp, 0.3)
    ),
    "a square": Case(
        fg.Transformed(np.square, fg.Normal(0.5)), [[2.0, 2.6]], through(np.square, 0.5), mean=0.5
    ),
    "a precise square": Case(
        fg.Transformed(np.square, fg.Normal(0.05)), [[4.0]], through(np.square, 0.05), mean=0.5
    ),
    "a sine": Case(fg.Transformed(np.sin, fg.Normal(0.05)), [[0.6]], through(np.sin, 0.05)),
    "a root, which is NaN below zero": Case(
        fg.Transformed(np.sqrt, fg.Normal(0.3)), [[0.2, NAN]], through(np.sqrt, 0.3)
    ),
    "a concentration below detection": Case(
        fg.Transformed(np.exp, fg.Censored(fg.Normal(0.02, 0.1), below=0.3)),
        [[0.3, 0.3]],
        censored(lambda u: norm(np.exp(u), np.hypot(0.02, 0.1 * np.exp(u))), 0.3),
    ),
    "a speed": Case(
        fg.Transformed(np.hypot, fg.Normal(0.2), inputs=2), [[2.5, 2.5]], speed(0.2), 0.3, 1, sees="uv"
    ),
    "a speed in a steady wind": Case(
        fg.Transformed(lambda u, v: fd.sqrt(u**2 + v**2), fg.Normal(0.2), inputs=2),
        [[9.0, 9.0], [9.3, 9.3]],
        speed(0.2),
        mean=5,
        sd=1,
        sees="uv",
    ),
    "a mixture": Case(
        {1: fg.Poisson(2), 3: fg.Binomial(5), 4: laplace},
        [[0.4, 0, -1.0, 0, 0.1], [-0.2, 3, -1.5, 2, 0.3]],
        of_a_mixture,
        sees="uuvvu",
        covariance=[
            [0.5, 0, 0.3, 0, 0],
            [0, 1, 0, 0, 0],
            [0.3, 0, 0.4, 0, 0],
            [0, 0, 0, 1, 0],
            [0] * 4 + [1],
        ],
    ),
}
