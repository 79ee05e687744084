"""Small problems, each with its dense twin."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import firedrake as fd
import numpy as np
import oracles
from scipy import stats

import fem_guided as fg

ROOT = Path(__file__).parents[1]


kept_alive = []


def ensemble(mesh_ranks, comm=fd.COMM_WORLD):
    """It is kept, since an Ensemble frees its communicators when it is collected."""
    kept_alive.append(fd.Ensemble(comm, mesh_ranks))
    return kept_alive[-1]


def graded_interval(cells, comm=fd.COMM_WORLD):
    mesh = fd.UnitIntervalMesh(cells, comm=comm)
    x = mesh.coordinates.dat.data
    x[:] = x + 0.6 * x**2
    return mesh


def nodes(V):
    mesh = V.mesh()
    field = fd.Function(fd.VectorFunctionSpace(mesh, V.ufl_element())).interpolate(fd.SpatialCoordinate(mesh))
    return field.dat.data_ro.reshape(-1, mesh.geometric_dimension).copy()


def interpolation_rows(V, points):
    x = nodes(V)[:, 0]
    order = np.argsort(x)
    return np.array([np.interp(points, x[order], unit[order]) for unit in np.eye(len(x))]).T


@dataclass
class Problem:
    model: fg.SPDE
    data: fg.Observations
    x0: object
    dt: float
    twin: oracles.Dense
    rows: np.ndarray
    Sigma: np.ndarray
    mean0: np.ndarray
    covariance0: np.ndarray

    @property
    def arguments(self):
        return self.model, self.data, self.x0

    def kalman(self):
        n = len(self.data)
        data = self.data.times, self.data.values, [self.rows] * n, [self.Sigma] * n
        return oracles.kalman(self.twin, self.mean0, self.covariance0, *data, self.dt)


def advection_model(V, nu=0.05, sigma=2.0, forcing=0.0, **options):
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    p = {"nu": fd.Constant(nu), "sigma": fd.Constant(sigma), "forcing": fd.Constant(forcing)}
    A = -(p["nu"] * u.dx(0) * v.dx(0) + 0.7 * u.dx(0) * v + 0.3 * u * v) * fd.dx
    F = (lambda t, x: p["forcing"] * fd.cos(3 * t)) if forcing else None
    return fg.SPDE(V, A, F, fg.Matern(V, p["sigma"], 3.0), [fd.DirichletBC(V, 0.4, 1)], p, **options)


@cache
def transport(V):
    """The matrix of the first derivative, and the row of the inflow."""
    return oracles.dense(fd.TrialFunction(V).dx(0) * fd.TestFunction(V) * fd.dx), nodes(V)[:, 0].argmin()


def advection_twin(V, nu=0.05, sigma=2.0, forcing=0.0, theta=0.5):
    M, laplacian = oracles.mass_and_laplacian(V)
    derivative, inflow = transport(V)
    K = -nu * laplacian - 0.7 * derivative - 0.3 * M
    fixed = (inflow,)
    return oracles.Dense(
        M,
        K,
        oracles.matern(V, sigma, 3.0, 2),
        theta,
        fixed,
        0.4,
        lambda t, x: forcing * np.cos(3 * t) * M.sum(1),
    )


POINTS = [1.3, 0.25, 0.8]
TIMES = [0.13, 0.3, 0.42, 0.71]
VALUES = np.array([[np.nan, 0.35, 0.2], [0.3, 0.25, np.nan], [np.nan] * 3, [0.05, 0.5, 0.3]])
SIGMA = 0.01 * np.array([[1, 0.4, 0], [0.4, 2, -0.3], [0, -0.3, 0.7]])


@cache
def advection_sensors():
    """They and their space are shared. Models and data are not, since tests change them."""
    V = fd.FunctionSpace(graded_interval(9), "CG", 1)
    return V, fg.point_values(V, POINTS)


def advection(gaussian=False, dt=0.05, forcing=0.0, theta=0.5, **options):
    """Linear, with a graded mesh, an inflow value, irregular times, a full Σ and missing values."""
    V, L = advection_sensors()
    model, twin = (
        advection_model(V, forcing=forcing, theta=theta, **options),
        advection_twin(V, forcing=forcing, theta=theta),
    )
    free = np.arange(V.dim()) != twin.fixed[0]
    x0 = fg.Gaussian(0.2, fg.Matern(V, 1.0, 2.0)) if gaussian else 0.2
    covariance = gaussian * oracles.matern(V, 1.0, 2.0, 2) * np.outer(free, free)
    data = fg.Observations(TIMES, VALUES, L, SIGMA)
    return Problem(
        model, data, x0, dt, twin, interpolation_rows(V, POINTS), SIGMA, np.where(free, 0.2, 0.4), covariance
    )


LIKELIHOODS = {
    "gaussian": (None, [[0.5, 0.1], [np.nan, 0.6], [0.9, 0.5]], lambda y, x: stats.norm.logpdf(y, x, 0.3)),
    "poisson": (
        fg.Poisson(3.0),
        [[5, 0], [np.nan, 4], [9, 3]],
        lambda y, x: stats.poisson.logpmf(y, 3 * np.exp(x)),
    ),
    "student": (
        fg.StudentT(3, 0.25),
        [[0.5, 0.1], [np.nan, 2.0], [0.9, 0.5]],
        lambda y, x: stats.t.logpdf(y, 3, x, 0.25),
    ),
}


BISTABLE_POINTS = [0.3, 1.2]
BISTABLE_TIMES = [0.2, 0.45, 0.6]


@cache
def bistable_prior():
    """A small Allen–Cahn equation, its twin, and many paths of the twin."""
    V = fd.FunctionSpace(graded_interval(4), "CG", 1)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    A = -(0.1 * u.dx(0) * v.dx(0) + 0.4 * u.dx(0) * v) * fd.dx
    model = fg.SPDE(V, A, lambda t, x: 2 * (x - x**3), fg.Matern(V, 3.5, 2.0, lumped=True), lumped=True)
    M = oracles.mass_and_laplacian(V, lumped=True)[0]
    twin = oracles.Dense(
        M, oracles.dense(A), oracles.matern(V, 3.5, 2.0, 2, True), load=lambda t, x: 2 * M @ (x - x * x * x)
    )
    states = twin.simulate(np.full((V.dim(), 400_000), 0.1), BISTABLE_TIMES, 0.05, np.random.default_rng(0))
    return model, twin, states


@cache
def bistable(noise="gaussian"):
    """That equation with data, and its answers by brute force: filter, smoother and their ESS."""
    model, twin, states = bistable_prior()
    L = fg.point_values(model.V, BISTABLE_POINTS)
    rows = interpolation_rows(model.V, BISTABLE_POINTS)
    likelihood, ys, log_density = LIKELIHOODS[noise]
    data = fg.Observations(BISTABLE_TIMES, ys, L, None if likelihood else 0.09, likelihood=likelihood)
    logs = np.nansum(log_density(data.values[..., None], rows @ states), axis=1)
    return Problem(model, data, 0.1, 0.05, twin, rows, None, None, None), *oracles.importance(states, logs)


def amari(case="waves", **options):
    model = fg.models.amari(delta={"waves": 0.5, "turing": 0.0}[case], **options)
    table = np.loadtxt(ROOT / "demos" / "data" / f"{case}_observations.csv", delimiter=",", skiprows=1)
    return model, fg.Observations(table[:, 0], table[:, 1:], fg.models.amari_sensors(model.V), 0.01)


PLANAR_POINTS = [(0.8, 0.3), (0.25, 0.2), (0.55, 0.9)]


def planar(V, **options):
    u, v, nu = fd.TrialFunction(V), fd.TestFunction(V), fd.Constant(0.1)
    A = -(nu * fd.inner(fd.grad(u), fd.grad(v)) + 0.5 * u.dx(0) * v) * fd.dx
    model = fg.SPDE(
        V, A, Q=fg.Matern(V, 3.0, 2.0), bcs=fd.DirichletBC(V, 0.4, 1), parameters={"nu": nu}, **options
    )
    return model, fg.Observations(TIMES, VALUES, fg.point_values(V, PLANAR_POINTS), SIGMA)


def stored(comm=fd.COMM_WORLD):
    """What the files in `fixtures` were made for. It must never change."""
    V, rate = fd.FunctionSpace(graded_interval(6, comm), "CG", 1), fd.Constant(1.0)
    A = -0.1 * fd.TrialFunction(V).dx(0) * fd.TestFunction(V).dx(0) * fd.dx
    model = fg.SPDE(V, A, lambda t, x: rate * (x - x**3), fg.Matern(V, 3.0, 2.0), parameters={"rate/s": rate})
    times = np.arange(1, 41) / 5
    data = fg.Observations(
        times, np.round(np.sin(np.outer(times, [1, 2])), 2), fg.point_values(V, [0.3, 1.2]), 0.1
    )
    return model, data, fg.Gaussian(0.1, fg.Matern(V, 1.0, 2.0))


def stored_filter(count=4, ensemble=None, **options):
    model, data, x0 = stored(ensemble.comm if ensemble else fd.COMM_WORLD)
    options = {"dt": 0.1, "particles": 7, "seed": 1, "extra_times": [0.1], **options}
    return fg.particle_filter(model, data[:count], x0, ensemble=ensemble, **options)


def stored_localised(count=4, **options):
    return stored_filter(count, particles=16, localisation="auto", **options)


def stored_guarded(count=4, **options):
    """With a spike at the second time. It must never change."""
    model, data, x0 = stored()
    values = data.values[:count].copy()
    values[1, 0] = -99
    L = fg.point_values(model.V, [0.3, 1.2], names=["=west", "east"])
    spiked = fg.Observations(data.times[:count], values, L, 0.1)
    return fg.particle_filter(model, spiked, x0, dt=0.1, particles=16, seed=1, localisation="auto", **options)


def stored_learning(count=4, **options):
    """With a scalar that drifts, a field and a bias. It must never change."""
    model, data, x0 = stored()
    V, rate = model.V, fd.Constant(1.0)
    source = fd.Function(V)
    parameters = {"rate": rate, "source": source}
    model = fg.SPDE(V, model.A, lambda t, x: source - rate * x, fg.Matern(V, 3.0, 2.0), parameters=parameters)
    priors = {
        "rate": fg.Drifting(stats.uniform(0, 2), 10.0),
        "source": fg.Gaussian(0.0, fg.Matern(V, 1.0, 2.0)),
        "bias": fg.Bias(stats.norm(0, 0.3), 0),
    }
    options |= {"members": 12, "seed": 1, "localisation": "auto", "priors": priors}
    return fg.ensemble_kalman_filter(model, data[:count], x0, dt=0.1, **options)


def stored_forced(count=3, **options):
    """With a series whose entries fall inside the steps. It must never change."""
    model, data, x0 = stored()
    rain = fg.TimeSeries(np.arange(60) * 0.03, np.arange(60.0) % 4)
    forced = fg.SPDE(model.V, model.A, lambda t, x: rain(t) - x, fg.Matern(model.V, 3.0, 2.0))
    return fg.particle_filter(forced, data[:count], x0, dt=0.1, particles=7, seed=1, **options)


class Ring:
    """A long ring with linear transport, and two sensors to a unit of length."""

    def __init__(self, length=20, comm=fd.COMM_WORLD):
        self.V = V = fd.FunctionSpace(fd.PeriodicIntervalMesh(8 * length, float(length), comm=comm), "CG", 1)
        u, v = fd.TrialFunction(V), fd.TestFunction(V)
        self.A = -(0.02 * u.dx(0) * v.dx(0) + 0.3 * u.dx(0) * v + 0.1 * u * v) * fd.dx
        self.x = fd.SpatialCoordinate(V.mesh())[0]
        self.L = fg.point_values(V, np.arange(2 * length) / 2, names=[f"S{j}" for j in range(2 * length)])

    def model(self, std=0.5, range=0.6, F=None, **options):
        return fg.SPDE(self.V, self.A, F, fg.Matern.from_range(self.V, std, range, 1.5), **options)

    def twin(self, model, count, x0=0.0, L=None):
        return fg.simulate(model, x0, np.arange(1, count + 1) / 2, L or self.L, 0.02, dt=0.25, seed=1)


def stored_sampler(iterations=60, ensemble=None, **options):
    model, data, x0 = stored(ensemble.comm if ensemble else fd.COMM_WORLD)
    options = {"dt": 0.1, "burn_in": 40, "seed": 1, "chains": 2, "thin": 10, "extra_times": [0.1], **options}
    priors = {"rate/s": stats.uniform(0, 3)}
    return fg.smooth(model, data[:2], x0, iterations=iterations, priors=priors, ensemble=ensemble, **options)


def stored_field(iterations=20, sigma=1.0, ensemble=None, **options):
    """A log diffusivity in another space than the state, with a scalar in its prior. It must never change."""
    _, data, x0 = stored(ensemble.comm if ensemble else fd.COMM_WORLD)
    V = x0.covariance.V
    W = fd.FunctionSpace(V.mesh(), "CG", 2)
    field, level = fd.Function(W), fd.Constant(-2.0)
    A = -fd.exp(field) * fd.TrialFunction(V).dx(0) * fd.TestFunction(V).dx(0) * fd.dx
    parameters = {"log/nu": field, "level": level}
    model = fg.SPDE(V, A, lambda t, x: x - x**3, fg.Matern(V, 3.0, 2.0), parameters=parameters)
    priors = {"log/nu": fg.Gaussian(level, fg.Matern(W, sigma, 2.0)), "level": stats.norm(-2, 0.5)}
    options = {"dt": 0.1, "burn_in": 16, "seed": 1, **options}
    return fg.smooth(model, data[:2], x0, iterations=iterations, priors=priors, ensemble=ensemble, **options)


def digest(result):
    """A result's numbers, in a form that does not depend on how the mesh is numbered or shared."""
    V = result.mean[0].function_space()
    L = fg.point_values(V, np.linspace(0, 1.6, 5))
    fields = [*result.mean, *result.variance, *result.extra.mean, *result.extra.variance]
    draws = (
        [*result.history.values(), result.log_weights]
        if hasattr(result, "history")
        else [result.log_evidence, *getattr(result, "parameters", {}).values()]
    )
    for estimate in getattr(result, "fields", {}).values():
        at_points = fg.point_values(estimate.mean.function_space(), np.linspace(0, 1.6, 5))
        draws += [at_points(estimate.mean), at_points(estimate.variance), *estimate.history.values()]
    return np.concatenate([result.times, result.extra.times, *map(L, fields), *map(np.ravel, draws)])


def save_and_compare(result, folder, ensemble=None):
    fg.save(result, folder)
    assert abs(digest(fg.load(folder, ensemble=ensemble)) - digest(result)).max() < 1e-12
