"""The implicit scheme, against Firedrake's own backward Euler and against closed forms."""

import warnings

import firedrake as fd
import numpy as np
import oracles
import pytest
from firedrake import dx

import fem_guided as fg

pytestmark = pytest.mark.filterwarnings("error::fem_guided.PerformanceWarning")
IMPLICIT = fg.schemes.Implicit()
NO_NOISE = 1e-15
ON_ONE_AND_TWO = pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.ranks(2))])


def saturation(h):
    return (1 + 4 * h**2) ** -0.5


def water(h):
    return 0.05 + 0.35 * saturation(h)


class Soil:
    """Richards' equation in mixed form, in a column whose top is the boundary 2."""

    def __init__(self, cells=30):
        self.V = fd.FunctionSpace(fd.UnitIntervalMesh(cells), "CG", 1)
        self.v = fd.TestFunction(self.V)
        (self.z,) = fd.SpatialCoordinate(self.V.mesh())
        self.dx = dx(degree=3)
        self.sensors = fg.point_values(self.V, [0.5, 0.8])

    def mass(self, h):
        return water(h) * self.v * self.dx

    def flow(self, t, h):
        return -0.5 * saturation(h) ** 3 * (h + self.z).dx(0) * self.v.dx(0) * self.dx

    def model(self, sigma, F=None, bcs=()):
        Q = fg.Matern(self.V, sigma, 5.0)
        return fg.SPDE(self.V, None, F or self.flow, Q, bcs, M=self.mass, scheme=IMPLICIT)


@ON_ONE_AND_TWO
def test_a_wetting_front_is_that_of_firedrakes_backward_euler(ranks):
    soil = Soil()
    model = soil.model(NO_NOISE, bcs=lambda t: [fd.DirichletBC(soil.V, -0.3 + t / 2, 2)])
    (found,), _ = fg.simulate(model, -0.8, [0.2], soil.sensors, 1.0, dt=0.02, seed=1)

    top, h, before = fd.Constant(-0.3), fd.Function(soil.V).assign(-0.8), fd.Function(soil.V)
    condition = fd.DirichletBC(soil.V, top, 2)
    condition.apply(h)
    problem = fd.NonlinearVariationalProblem(
        soil.mass(h) - soil.mass(before) - 0.02 * soil.flow(0, h), h, condition
    )
    options = {"snes_rtol": 1e-12, "snes_linesearch_type": "bt"}
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters=options)
    for step in range(1, 11):
        before.assign(h)
        top.assign(-0.3 + 0.01 * step)
        solver.solve()
    assert fd.errornorm(before, h) > 0.01
    np.testing.assert_allclose(oracles.values(found), oracles.values(h), atol=1e-6)


def test_water_is_conserved():
    soil = Soil()
    model = soil.model(NO_NOISE, lambda t, h: soil.flow(t, h) + 0.1 * soil.v * fd.ds(2))
    states, _ = fg.simulate(model, -1.5, [0.0, 0.5], soil.sensors, 1.0, dt=0.05, seed=1)
    first, last = (fd.assemble(water(h) * soil.dx) for h in states)
    assert last - first == pytest.approx(0.1 * 0.5, abs=1e-8)


@ON_ONE_AND_TWO
def test_a_particle_does_not_depend_on_those_that_share_its_preconditioner(ranks):
    """The particles differ by orders of magnitude in their conductivity, and Newton's iterates run away in
    the driest. Those are left out on a split mesh, where so small a problem is solved slowly."""
    soil = Soil()
    model = soil.model(0.02, bcs=fd.DirichletBC(soil.V, -0.3, 2))
    data = fg.Observations([0.1], [[np.nan, np.nan]], soil.sensors, 1.0)

    def x0(generator):
        return -0.5 - (3 if ranks == 1 else 1) * generator.random()

    options = {"dt": 0.05, "seed": 1, "guide": fg.guides.Unguided(), "tempering": None}
    few, many = (fg.particle_filter(model, data, x0, particles=count, **options) for count in (2, 24))
    np.testing.assert_allclose(oracles.stacked(few.particles), oracles.stacked(many.particles[:2]), rtol=1e-6)
    assert abs(oracles.stacked(many.particles)).max() < 4


def test_an_aquifer_settles_at_dupuits_parabola_in_long_steps():
    """(h h′)′ = −½ with h(0) = 1 and h′(1) = 0. An explicit step would have to be 10,000 times shorter."""
    soil = Soil()
    v, Q = soil.v, fg.Matern(soil.V, NO_NOISE, 5.0)
    river = fd.DirichletBC(soil.V, 1.0, 1)
    model = fg.SPDE(
        soil.V, None, lambda t, h: (v / 2 - h * h.dx(0) * v.dx(0)) * dx, Q, river, scheme=IMPLICIT
    )
    (h,), _ = fg.simulate(model, 1.0, [30.0], soil.sensors, 1.0, dt=2.0, seed=1)
    x = np.array([0.5, 0.8])
    np.testing.assert_allclose(soil.sensors(h), np.sqrt(1 + x - x**2 / 2), atol=1e-7)


def test_a_linear_drift_gives_what_implicit_euler_gives_for_it_in_A():
    V = Soil(8).V
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    common = {"Q": fg.Matern(V, 1.0, 2.0), "bcs": lambda t: [fd.DirichletBC(V, 1 + t, 1)]}
    in_A = fg.SPDE(V, -(u.dx(0) * v.dx(0) + u.dx(0) * v) * dx, lambda t, x: 2.0, theta=1.0, **common)
    in_F = fg.SPDE(
        V, -u.dx(0) * v * dx, lambda t, x: (2 * v - x.dx(0) * v.dx(0)) * dx, scheme=IMPLICIT, **common
    )
    data = fg.Observations([0.4, 1.0], [[1.2, 0.9], [1.8, 1.7]], fg.point_values(V, [0.3, 0.8]), 1e-3)
    exact = fg.kalman_filter(in_A, data, 0.0, dt=0.2)
    found = fg.kalman_filter(in_F, data, 0.0, dt=0.2)
    np.testing.assert_allclose(oracles.stacked(found.mean), oracles.stacked(exact.mean), atol=1e-7)
    np.testing.assert_allclose(oracles.stacked(found.variance), oracles.stacked(exact.variance), atol=1e-9)
    # The guide is exact too, so a few particles give the evidence.
    assert fg.log_evidence(in_F, data, 0.0, dt=0.2, particles=4, seed=1) == pytest.approx(
        exact.log_evidence, abs=1e-4
    )


@pytest.mark.parametrize("nonlinear_mass", [False, True])
def test_a_constraint_may_be_nonlinear_in_what_it_determines(nonlinear_mass):
    """y′ = −z with 0 = y − z³."""
    P = Soil(4).V
    V = P * P
    (y, _), (p, _) = fd.TrialFunctions(V), fd.TestFunctions(V)
    M = (lambda x: x[0] * p * dx) if nonlinear_mass else y * p * dx

    def F(t, x):
        return fd.as_vector([-x[1], x[0] - x[1] ** 3])

    sensors = fg.point_values(V, [0.5], component=1)
    model = fg.SPDE(V, None, F, fg.Matern(V, [NO_NOISE, 0.0], 2.0), M=M, scheme=IMPLICIT)
    (state,), _ = fg.simulate(model, fd.as_vector([8.0, 1.0]), [6.0], sensors, 1.0, dt=6.0, seed=1)
    z = sensors(state).item()
    assert z**3 + 6 * z == pytest.approx(8, abs=1e-7)
    with pytest.raises(ValueError, match="component 1 has no M"):
        noisy = fg.SPDE(V, None, F, fg.Matern(V, 1.0, 2.0), M=M, scheme=IMPLICIT)
        fg.simulate(noisy, fd.as_vector([8.0, 1.0]), [1.0], sensors, 1.0, dt=1.0)


def test_a_step_without_a_solution_is_cut_and_says_so():
    """x − dt x² = 1 has none for dt > ¼, and half the step has."""
    V = Soil(2).V
    sensors = fg.point_values(V, [0.5])
    model = fg.SPDE(V, None, lambda t, x: x**2, fg.Matern(V, NO_NOISE, 2.0), scheme=IMPLICIT)
    with pytest.warns(fg.InferenceWarning, match="did not converge, and was cut"):
        (cut,), _ = fg.simulate(model, 1.0, [0.3], sensors, 1.0, dt=0.3, seed=1)
    (halves,), _ = fg.simulate(model, 1.0, [0.3], sensors, 1.0, dt=0.15, seed=1)
    np.testing.assert_allclose(oracles.values(cut), oracles.values(halves), rtol=1e-7)


def test_a_particle_that_no_cut_helps_loses_its_weight():
    """Those that start above 1 blow up before the time 1."""
    V = Soil(2).V
    model = fg.SPDE(V, None, lambda t, x: x**2, fg.Matern(V, 1e-6, 2.0), scheme=IMPLICIT)
    data = fg.Observations([1.0], [[0.0]], fg.point_values(V, [0.5]), 1e4)
    starts = iter([-1.0, 3.0, -1.0, -1.0] * 10)
    options = {"guide": fg.guides.Unguided(), "tempering": None, "ess_threshold": 0.0}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = fg.particle_filter(
            model, data, lambda _: next(starts), dt=1.0, particles=4, seed=1, **options
        )
    assert any("lost its weight" in str(warning.message) for warning in caught)
    np.testing.assert_allclose(oracles.values(result.mean[0]), (1 - 5**0.5) / 2, atol=1e-4)


def test_what_needs_the_implicit_scheme_is_refused_with_a_pointer_to_it():
    soil = Soil(4)
    u, Q = fd.TrialFunction(soil.V), fg.Matern(soil.V, 1.0, 2.0)
    for arguments in (
        {"A": -(1 + u**2) * u.dx(0) * soil.v.dx(0) * dx},
        {"A": lambda h: soil.flow(0, h)},
        {"A": soil.flow(0, fd.Function(soil.V))},
        {"M": soil.mass},
        {"M": soil.mass(u)},
    ):
        with pytest.raises(ValueError, match="Implicit"):
            fg.SPDE(soil.V, Q=Q, **arguments)
    h = fd.Function(soil.V).assign(1.0)
    with pytest.warns(fg.InferenceWarning, match="A holds the Function x0.*Implicit"):
        fg.simulate(
            fg.SPDE(soil.V, -h * u.dx(0) * soil.v.dx(0) * dx, Q=Q), h, [0.1], soil.sensors, 1.0, dt=0.1
        )
