"""A small model for each thing that an equation may hold, with a twin in plain NumPy.

Twins know nothing of constraints: these are solved for by hand. Each model has one parameter, "a".
"""

from dataclasses import dataclass
from functools import cache

import firedrake as fd
import numpy as np
import oracles
import problems
from firedrake import dx

import fem_guided as fg

DT, TIMES, POINTS, NOISE = 0.1, [0.2, 0.5], [0.3, 1.2], 0.04
PRIOR = (0.5, 1.5)  # of a, which is uniform
KNOTS, HEIGHTS = [0.0, 0.25, 0.3, 0.6], np.array([0.2, 0.9, 0.5, -0.3])


@dataclass
class Twin:
    """M dz = (K z + load(t, z)) dt + mass (G(t, z) Q^½ dW), with z[fixed] = g(t). The state is whole(z)."""

    M: np.ndarray
    K: np.ndarray
    mass: np.ndarray
    Q: np.ndarray
    load: object = lambda t, z: 0
    G: object = lambda t, z: 1
    fixed: object = None
    g: object = None
    whole: object = lambda z: z

    def simulate(self, z, generator, update=lambda i, z: z):
        """The states at `TIMES`. A filter may `update` the paths at each of these times."""
        left, right, states = self.M - DT / 2 * self.K, self.M + DT / 2 * self.K, []
        if self.fixed is not None:
            left[self.fixed], z[self.fixed] = np.eye(len(z))[self.fixed], self.g(0.0)
        for step in range(round(TIMES[-1] / DT)):
            t = step * DT
            noise = self.G(t, z) * (oracles.root(self.Q) @ generator.standard_normal(z.shape))
            load = right @ z + DT * self.load(t, z) + np.sqrt(DT) * self.mass @ noise
            if self.fixed is not None:
                load[self.fixed] = self.g(t + DT)
            z = np.linalg.inv(left) @ load
            if np.isclose(t + DT, TIMES).any():
                z = update(len(states), z)
                states.append(self.whole(z))
        return np.array(states)


@dataclass
class Case:
    model: fg.SPDE
    values: list
    twin: object  # a function of a
    is_linear: bool = False
    component: int | None = None  # that the sensors see
    residual: object = None  # of the constraints, from a state
    lumped: bool = False

    @property
    def arguments(self):
        V = self.model.V
        data = fg.Observations(
            TIMES, self.values, fg.point_values(V, POINTS, component=self.component), NOISE
        )
        return self.model, data, fg.Gaussian(0.5, fg.Matern(V, 0.8, 2.0, lumped=self.lumped))


def matrices(P, lumped=False):
    return *oracles.mass_and_laplacian(P, lumped), oracles.matern(P, 2.0, 2.0, 2, lumped)


def weak_form(P, a, **options):
    """A flux that is quadratic in the state, and an outflow that is cubic."""
    u, v = fd.TrialFunction(P), fd.TestFunction(P)

    def F(t, x):
        return a * x**2 / 2 * v.dx(0) * dx - x**3 * v * fd.ds(2)

    def twin(a):
        M, L, Q = matrices(P)
        order = np.argsort(problems.nodes(P)[:, 0])

        def load(t, z):
            left, right, result = z[order[:-1]], z[order[1:]], np.zeros_like(z)
            flux = a * (left**2 + left * right + right**2) / 6
            result[order[:-1]] -= flux
            result[order[1:]] += flux
            result[order[-1]] -= z[order[-1]] ** 3
            return result

        return Twin(M, -0.1 * L, M, Q, load)

    model = fg.SPDE(
        P, -0.1 * u.dx(0) * v.dx(0) * dx, F, fg.Matern(P, 2.0, 2.0), parameters={"a": a}, **options
    )
    return Case(model, [[0.6, 0.4], [0.1, 0.8]], twin)


def constraint(P, a, **options):
    """A potential that is known up to a constant, and acts back. M is not symmetric, and holds a."""
    V = P * P
    (w, psi), (p, q), (xi,) = fd.TrialFunctions(V), fd.TestFunctions(V), fd.SpatialCoordinate(P.mesh())
    A = (-0.1 * w.dx(0) * p.dx(0) - psi.dx(0) * p + 8 * w * q - psi.dx(0) * q.dx(0)) * dx
    model = fg.SPDE(
        V,
        A,
        Q=fg.Matern(V, [2.0, 0.0], 2.0),
        parameters={"a": a},
        M=(a * (1 + xi) * w + 0.05 * w.dx(0)) * p * dx,
        nullspace=fd.MixedVectorSpaceBasis(V, [V.sub(0), fd.VectorSpaceBasis(constant=True, comm=V.comm)]),
        **options,
    )

    def potential():
        M, L, _ = matrices(P)
        weights = M.sum(axis=1)
        return 8 * np.linalg.solve(
            L + np.outer(weights, weights), M - np.outer(weights, weights) / weights.sum()
        )

    def twin(a):
        M, L, Q = matrices(P)
        u, v, S = fd.TrialFunction(P), fd.TestFunction(P), potential()
        mass = a * oracles.dense((1 + xi) * u * v * dx) + 0.05 * oracles.dense(u.dx(0) * v * dx)
        return Twin(
            mass, -0.1 * L - oracles.dense(u.dx(0) * v * dx) @ S, M, Q, whole=lambda z: np.vstack([z, S @ z])
        )

    def residual(x):
        return np.split(x, 2)[1] - potential() @ np.split(x, 2)[0]

    return Case(model, [[0.3, -0.2], [0.5, -0.3]], twin, is_linear=True, component=1, residual=residual)


def drift_in_a_constraint(P, a, **options):
    """Cahn–Hilliard, seen through its chemical potential."""
    V = P * P
    (c, mu), (p, q) = fd.TrialFunctions(V), fd.TestFunctions(V)
    model = fg.SPDE(
        V,
        (-0.05 * mu.dx(0) * p.dx(0) + 0.02 * c.dx(0) * q.dx(0) - mu * q) * dx,
        lambda t, x: fd.as_vector([0, a * x[0] ** 3 - 0.3 * x[0]]),
        fg.Matern(V, [2.0, 0.0], 2.0, lumped=True),
        parameters={"a": a},
        M=c * p * dx,
        lumped=True,
        **options,
    )

    def potential(z, a):
        M, L, _ = matrices(P, lumped=True)
        return np.linalg.inv(matrices(P)[0]) @ (0.02 * L @ z + M @ (a * z * z * z - 0.3 * z))

    def twin(a):
        M, L, Q = matrices(P, lumped=True)
        flux = -0.05 * L @ np.linalg.inv(matrices(P)[0])
        return Twin(
            M,
            0.02 * flux @ L,
            M,
            Q,
            lambda t, z: flux @ M @ (a * z * z * z - 0.3 * z),
            whole=lambda z: np.vstack([z, potential(z, a)]),
        )

    def residual(x):
        return np.split(x, 2)[1] - potential(np.split(x, 2)[0], float(a))

    return Case(model, [[0.2, 0.0], [0.5, 0.1]], twin, component=1, residual=residual, lumped=True)


def multiplied_noise(P, a, **options):
    u, v = fd.TrialFunction(P), fd.TestFunction(P)
    A = -0.1 * u.dx(0) * v.dx(0) * dx
    model = fg.SPDE(P, A, Q=fg.Matern(P, 2.0, 2.0), parameters={"a": a}, G=lambda t, x: 2 * a * x, **options)

    def twin(a):
        M, L, Q = matrices(P)
        return Twin(M, -0.1 * L, M, Q, G=lambda t, z: 2 * a * z)

    return Case(model, [[0.8, 0.4], [1.3, 0.5]], twin)


def series(P, a, **options):
    """In F, in G and at the boundary, with a among its entries."""
    u, v, (xi,) = fd.TrialFunction(P), fd.TestFunction(P), fd.SpatialCoordinate(P.mesh())
    tide = fg.TimeSeries(KNOTS, [a * height for height in HEIGHTS])
    wind = fg.TimeSeries(KNOTS, [fd.Function(P).interpolate(1 + height * xi) for height in HEIGHTS])
    model = fg.SPDE(
        P,
        -0.3 * u.dx(0) * v.dx(0) * dx,
        lambda t, x: wind(t) - tide(t) * x,
        fg.Matern(P, 2.0, 2.0),
        lambda t: [fd.DirichletBC(P, tide(t) + t, 1)],
        {"a": a},
        G=lambda t, x: wind(t),
        **options,
    )

    def twin(a):
        (M, L, Q), nodes = matrices(P), problems.nodes(P)

        def height(t):
            return np.interp(t, KNOTS, HEIGHTS)

        def in_step(t):
            """One step passes over an entry, at its middle, and takes the average."""
            passes = np.isclose(t + DT / 2, KNOTS).any()
            return (height(t) + 2 * height(t + DT / 2) + height(t + DT)) / 4 if passes else height(t)

        return Twin(
            M,
            -0.3 * L,
            M,
            Q,
            lambda t, z: M @ (1 + in_step(t) * nodes - a * in_step(t) * z),
            lambda t, z: 1 + in_step(t) * nodes,
            nodes[:, 0].argmin(),
            lambda t: a * height(t) + t,
        )

    return Case(model, [[1.1, 0.6], [0.9, 1.3]], twin, is_linear=True)


FEATURES = {
    build.__name__: build
    for build in (weak_form, constraint, drift_in_a_constraint, multiplied_noise, series)
}


def make(name, mesh, **options):
    return FEATURES[name](fd.FunctionSpace(mesh, "CG", 1), fd.Constant(1.0), **options)


@cache
def serial(name):
    return make(name, problems.graded_interval(3, fd.COMM_SELF))


def start_and_sensors(case, paths, generator):
    """Draws of the twin's initial state, and a function that gives what the sensors see of whole states."""
    P = fd.FunctionSpace(case.model.V.mesh().unique(), "CG", 1)
    root = oracles.root(oracles.matern(P, 0.8, 2.0, 2, case.lumped))
    rows = problems.interpolation_rows(P, POINTS)
    start = 0.5 + root @ generator.standard_normal((P.dim(), paths))
    return start, lambda states: rows @ states[..., -P.dim() :, :]


@cache
def answers(name, a=1.0, paths=200_000):
    """By brute force: the filter's, the smoother's, and their ESS."""
    case, generator = serial(name), np.random.default_rng(0)
    start, sensors = start_and_sensors(case, paths, generator)
    states = case.twin(a).simulate(start, generator)
    seen = sensors(states)
    logs = -((np.array(case.values)[..., None] - seen) ** 2) / (2 * NOISE) - np.log(2 * np.pi * NOISE) / 2
    return oracles.importance(states, logs.sum(axis=1))


def ensemble_kalman_answer(name, members):
    """The twin's own EnKF with perturbed observations, which has the same bias as any other."""
    case, generator = serial(name), np.random.default_rng(0)
    (start, sensors), twin = start_and_sensors(case, members, generator), case.twin(1.0)

    def update(i, z):
        seen = sensors(twin.whole(z))
        with_seen = np.cov(z, seen)[:, len(z) :]
        gain = with_seen[: len(z)] @ np.linalg.inv(with_seen[len(z) :] + NOISE * np.eye(len(seen)))
        perturbed = generator.normal(np.array(case.values[i])[:, None], np.sqrt(NOISE), seen.shape)
        return z + gain @ (perturbed - seen)

    states = twin.simulate(start, generator, update)
    return oracles.Answer(states.mean(axis=2), states.var(axis=2), np.nan)


@cache
def joint_posterior(name):
    """By quadrature over a: its mean and standard deviation, the smoother's answer, and that answer's ESS."""
    points, weights = np.polynomial.legendre.leggauss(5)
    points = np.mean(PRIOR) + points * np.ptp(PRIOR) / 2
    _, given_a, sizes = zip(*(answers(name, a, 40_000) for a in points), strict=True)
    weights = weights * np.exp([answer.log_evidence for answer in given_a])

    def average(values):
        return np.average(values, axis=0, weights=weights)

    mean, states = average(points), average([answer.mean for answer in given_a])
    variances = average([answer.variance + (answer.mean - states) ** 2 for answer in given_a])
    smoothed = oracles.Answer(states, variances, np.nan)
    return mean, np.sqrt(average((points - mean) ** 2)), smoothed, average(sizes)
