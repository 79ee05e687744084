"""Twin experiments: models whose data are simulated from a known truth."""

import warnings
from dataclasses import dataclass
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np

import fem_guided as fg


@dataclass(frozen=True)
class Twin:
    """A model, its start, and how it is observed."""

    model: fg.SPDE
    x0: Any
    sensors: Any
    dt: float
    gap: float  # the time between observations
    noise_variance: float  # of each sensor
    observations: int
    # The model with its noise and its growth rate multiplied by two factors, for those twins that offer it.
    with_factors: Any = None

    def simulate(
        self, seed: int, observations: int | None = None
    ) -> tuple[list[fd.Function], fg.Observations]:
        """A truth at the observation times, or at the first few, and its data."""
        times = self.gap * np.arange(1, (observations or self.observations) + 1)
        return fg.simulate(
            self.model, self.x0, times, self.sensors, covariance=self.noise_variance, dt=self.dt, seed=seed
        )


def fronts(length: int = 1, comm: Any = fd.COMM_WORLD) -> Twin:
    """Two wells and precise sensors: too bimodal for an EnKF, and too sharp for a bootstrap filter."""
    V = fd.FunctionSpace(fd.PeriodicIntervalMesh(64 * length, float(length), comm=comm), "CG", 1)
    u = fd.TrialFunction(V)
    v = fd.TestFunction(V)

    @cache
    def model(noise: float, growth: float) -> fg.SPDE:
        return fg.SPDE(
            V,
            A=-0.002 * u.dx(0) * v.dx(0) * fd.dx,
            F=lambda t, x: 8 * growth * (x - x**3),
            Q=fg.Matern.from_range(V, 1.2 * noise, 0.4, 1.5, lumped=True),
            lumped=True,
        )

    sensors = fg.point_values(V, np.arange(12 * length) / 12)
    return Twin(
        model(1, 1),
        0.0,
        sensors,
        dt=0.02,
        gap=1.0,
        noise_variance=0.03**2,
        observations=12,
        with_factors=model,
    )


def pulses(comm: Any = fd.COMM_WORLD) -> Twin:
    """FitzHugh–Nagumo, set off by the noise. Only the first species is seen."""
    V = fd.VectorFunctionSpace(fd.PeriodicUnitIntervalMesh(64, comm=comm), "CG", 1, dim=2)
    u = fd.TrialFunction(V)
    v = fd.TestFunction(V)

    def reaction(t: Any, x: Any) -> Any:
        return fd.as_vector([20 * x[0] * (1 - x[0]) * (x[0] - 0.15) - 8 * x[1], 0.3 * x[0] - 0.4 * x[1]])

    model = fg.SPDE(
        V,
        A=-0.002 * u[0].dx(0) * v[0].dx(0) * fd.dx,
        F=reaction,
        Q=fg.Matern.from_range(V, [0.16, 0.003], 0.3, 1.5, lumped=True),
        lumped=True,
    )
    sensors = fg.point_values(V, np.arange(8) / 8, component=0)
    return Twin(model, 0.0, sensors, dt=0.02, gap=1.0, noise_variance=0.02**2, observations=12)


def kuramoto_sivashinsky_model(
    V: Any, Q: Any, penalty: float = 20, growth: float = 1, scheme: Any = None
) -> fg.SPDE:
    """The fourth derivative is by an interior penalty."""
    u = fd.TrialFunction(V)
    v = fd.TestFunction(V)
    normal = fd.FacetNormal(V.mesh())
    u_jump = fd.jump(fd.grad(u), normal)
    v_jump = fd.jump(fd.grad(v), normal)
    on_facets = penalty * u_jump * v_jump - fd.avg(u.dx(0, 0)) * v_jump - u_jump * fd.avg(v.dx(0, 0))
    fourth_derivative = u.dx(0, 0) * v.dx(0, 0) * fd.dx + on_facets * fd.dS
    A = growth * u.dx(0) * v.dx(0) * fd.dx - fourth_derivative
    return fg.SPDE(V, A=A, F=lambda t, x: -x * x.dx(0), Q=Q, scheme=scheme)


def kuramoto_sivashinsky(comm: Any = fd.COMM_WORLD) -> Twin:
    """Chaos, on quadratic elements."""
    mesh = fd.PeriodicIntervalMesh(100, 50.0, comm=comm)
    V = fd.FunctionSpace(mesh, "CG", 2)
    model = kuramoto_sivashinsky_model(V, fg.Matern.from_range(V, 0.1, 4.0, 1.5))
    angle = 2 * np.pi * fd.SpatialCoordinate(mesh)[0] / 50
    x0 = fd.cos(5 * angle) * (1 + fd.sin(angle))
    sensors = fg.point_values(V, np.linspace(1, 49, 16))
    return Twin(model, x0, sensors, dt=0.05, gap=3.0, noise_variance=0.01, observations=12)


def long_kuramoto_sivashinsky(length: int, sensors: int, comm: Any = fd.COMM_WORLD) -> Twin:
    """The same on a ring of any length, with sensors at uneven distances."""
    mesh = fd.PeriodicIntervalMesh(2 * length, float(length), comm=comm)
    V = fd.FunctionSpace(mesh, "CG", 2)

    @cache
    def model(noise: float, growth: float) -> fg.SPDE:
        return kuramoto_sivashinsky_model(V, fg.Matern.from_range(V, 0.1 * noise, 4.0, 1.5), growth=growth)

    x0 = fd.cos(2 * np.pi * (length // 10) * fd.SpatialCoordinate(mesh)[0] / length)
    L = fg.point_values(V, np.linspace(1.5, length - 1.5, sensors) + 0.5 * np.sin(2.0 * np.arange(sensors)))
    return Twin(
        model(1, 1), x0, L, dt=0.05, gap=3.0, noise_variance=0.01, observations=20, with_factors=model
    )


def gray_scott(comm: Any = fd.COMM_WORLD) -> Twin:
    """A spot that grows and splits on the periodic square. Only the second species is seen."""
    mesh = fd.PeriodicSquareMesh(32, 32, 1.0, comm=comm)
    V = fd.VectorFunctionSpace(mesh, "CG", 1, dim=2)
    u = fd.TrialFunction(V)
    v = fd.TestFunction(V)
    diffusion = 2e-4 * fd.inner(fd.grad(u[0]), fd.grad(v[0])) + 1e-4 * fd.inner(fd.grad(u[1]), fd.grad(v[1]))

    def reaction(t: Any, x: Any) -> Any:
        return fd.as_vector([-x[0] * x[1] ** 2 + 0.04 * (1 - x[0]), x[0] * x[1] ** 2 - 0.1 * x[1]])

    model = fg.SPDE(V, A=-diffusion * fd.dx, F=reaction, Q=fg.Matern.from_range(V, 0.004, 0.2))
    position = fd.SpatialCoordinate(mesh)
    spot = fd.exp(-60 * ((position[0] - 0.5) ** 2 + (position[1] - 0.5) ** 2))
    x0 = fd.as_vector([1 - spot / 2, spot / 3])
    points = 0.05 + 0.9 * np.random.default_rng(1).random((30, 2))
    sensors = fg.point_values(V, points, component=1)
    return Twin(model, x0, sensors, dt=1.0, gap=30.0, noise_variance=1e-4, observations=8)


def amari(delta: float = 0.5, comm: Any = fd.COMM_WORLD) -> Twin:
    """The paper's neural field: travelling waves at `delta` = 0.5, and Turing patterns at 0."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fg.ResolutionWarning)  # the paper's model is the one on its own grid
        model = fg.models.amari(delta=delta, comm=comm)
    sensors = fg.models.amari_sensors(model.V)
    return Twin(model, 0.0, sensors, dt=0.02, gap=1.0, noise_variance=0.01, observations=20)


def fronts_on(mesh: Any, sensors: int) -> Twin:
    """The equation of `fronts` on a square, with sensors scattered at random."""
    V = fd.FunctionSpace(mesh, "CG", 1)
    model = fg.SPDE(
        V,
        A=-0.002 * fd.inner(fd.grad(fd.TrialFunction(V)), fd.grad(fd.TestFunction(V))) * fd.dx,
        F=lambda t, x: 8 * (x - x**3),
        Q=fg.Matern.from_range(V, 1.2, 0.4, 1.0, lumped=True),
        lumped=True,
    )
    side = np.sqrt(fd.assemble(1 * fd.dx(mesh)))
    points = side * np.random.default_rng(1).random((sensors, 2))
    return Twin(
        model, 0.0, fg.point_values(V, points), dt=0.02, gap=1.0, noise_variance=0.03**2, observations=6
    )
