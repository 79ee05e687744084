"""The Runge–Kutta schemes, by their rates of convergence and against closed forms."""

import firedrake as fd
import numpy as np
import oracles
import pytest
from firedrake import dx

import fem_guided as fg
from fem_guided.equation.linear_part import Scheme
from fem_guided.stepping.staged import Stages

pytestmark = pytest.mark.filterwarnings("ignore::fem_guided.PerformanceWarning")
NO_NOISE = 1e-15


def space():
    return fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)


def driven(P, **options):
    """With a source and a boundary value that change in time."""
    u, v = fd.TrialFunction(P), fd.TestFunction(P)
    series = fg.TimeSeries([0.0, 0.4, 1.0], [0.0, 1.0, -1.0])
    model = fg.SPDE(
        P,
        -0.02 * u.dx(0) * v.dx(0) * dx,
        lambda t, x: x - x**3 + fd.sin(3 * t) + series(t),
        fg.Matern(P, NO_NOISE, 2.0),
        lambda t: [fd.DirichletBC(P, fd.sin(t), 1)],
        **options,
    )
    return model, fd.sin(2 * fd.SpatialCoordinate(P.mesh())[0])


def called(P, **options):
    """F makes a number of t, and A is a multiple of the identity."""
    u, v = fd.TrialFunction(P), fd.TestFunction(P)
    F = lambda t, x: np.cos(2 * float(t)) - x**2  # noqa: E731
    return fg.SPDE(P, -u * v * dx, F, fg.Matern(P, NO_NOISE, 2.0), **options), 0.5


def constrained(P, **options):
    """Cahn–Hilliard, whose F stands in a constraint."""
    V = P * P
    (c, mu), (p, q) = fd.TrialFunctions(V), fd.TestFunctions(V)
    model = fg.SPDE(
        V,
        (-0.002 * mu.dx(0) * p.dx(0) + 0.01 * c.dx(0) * q.dx(0) - mu * q) * dx,
        lambda t, x: fd.as_vector([0, x[0] ** 3 - x[0]]),
        fg.Matern(V, [NO_NOISE, 0.0], 2.0),
        M=c * p * dx,
        **options,
    )
    return model, fd.as_vector([fd.cos(np.pi * fd.SpatialCoordinate(P.mesh())[0]), 0])


def end(model, x0, dt):
    sensors = fg.point_values(model.V, [0.5], component=0)
    return oracles.values(fg.simulate(model, x0, [1.0], sensors, 1.0, dt=dt, seed=1)[0][0])


@pytest.mark.parametrize("case", [driven, called, constrained])
@pytest.mark.parametrize("order", [2, 3])
def test_it_converges_at_its_order_to_the_limit_of_the_default_step(case, order):
    P = space()
    ends = [end(*case(P, scheme=fg.schemes.RungeKutta(order)), dt) for dt in (0.04, 0.02, 0.01)]
    changes = np.linalg.norm(np.diff(ends, axis=0), axis=1)
    assert np.log2(changes[0] / changes[1]) == pytest.approx(order, abs=0.25)
    default = case(P)
    extrapolated = 2 * end(*default, 0.005) - end(*default, 0.01)
    np.testing.assert_allclose(ends[-1], extrapolated, atol=3e-4)


@pytest.mark.parametrize("case", [driven, constrained])
@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.ranks(2))])
def test_petsc_takes_the_stages_that_the_compiled_loop_does(case, ranks):
    P, scheme = space(), fg.schemes.RungeKutta(order=3)
    found = [end(*case(P, scheme=scheme, compiled=compiled), 0.1) for compiled in (True, False)]
    np.testing.assert_allclose(*found, atol=1e-10)


@pytest.mark.parametrize("order", [2, 3])
def test_a_pulse_between_the_stages_is_not_lost(order):
    P = space()
    pulse = fg.TimeSeries([0.0, 0.51, 0.52, 0.53, 1.0], [0.0, 0.0, 100.0, 0.0, 0.0])
    model = fg.SPDE(
        P, F=lambda t, x: pulse(t), Q=fg.Matern(P, NO_NOISE, 2.0), scheme=fg.schemes.RungeKutta(order)
    )
    np.testing.assert_allclose(end(model, 0.0, 0.25), 1.0)


@pytest.mark.parametrize("order", [2, 3])
def test_the_stationary_variance_is_right_even_at_a_long_step(order):
    """One mode that decays at the rate 1, with dt = 1. Its exact variance is ½."""
    P = space()
    u, v = fd.TrialFunction(P), fd.TestFunction(P)
    model = fg.SPDE(P, -u * v * dx, Q=fg.Modes(P, [1.0]), scheme=fg.schemes.RungeKutta(order))
    data = fg.Observations([20.0], [[np.nan]], fg.point_values(P, [0.5]), 1.0)
    np.testing.assert_allclose(
        oracles.values(fg.kalman_filter(model, data, 0.0, dt=1.0).variance[0]), 0.5, 0.04
    )


def test_the_guide_is_exact_for_an_affine_model():
    P = space()
    u, v = fd.TrialFunction(P), fd.TestFunction(P)
    model = fg.SPDE(
        P,
        -0.1 * u.dx(0) * v.dx(0) * dx,
        lambda t, x: 1 - 2 * x + x.dx(0) / 5,
        fg.Matern(P, 1.0, 2.0),
        lambda t: [fd.DirichletBC(P, 1 + t, 1)],
        scheme=fg.schemes.RungeKutta(order=3),
    )
    data = fg.Observations([0.4, 1.0], [[0.9, 0.1], [1.2, 0.7]], fg.point_values(P, [0.3, 0.8]), 1e-3)
    exact = fg.kalman_filter(model, data, 0.0, dt=0.2).log_evidence
    assert fg.log_evidence(model, data, 0.0, dt=0.2) == pytest.approx(exact, abs=1e-6)
    guided = fg.particle_smoother(model, data, 0.0, dt=0.2, particles=8, guide=fg.guides.Linearised(), seed=1)
    assert guided.log_evidence == pytest.approx(exact, abs=1e-4)


def test_a_new_scheme_needs_only_its_tableaux():
    class TwoStages(Scheme):
        """The method (2, 2, 2) of Ascher, Ruuth and Spiteri."""

        def transition(self, operators, dt):
            gamma, delta = 1 - 0.5**0.5, -(0.5**0.5)
            implicit, explicit = [[gamma, 0], [1 - gamma, gamma]], [[gamma, 0], [delta, 1 - delta]]
            return operators.staged(dt, Stages.of_tableaux(implicit, explicit))

    model, x0 = driven(space(), scheme=TwoStages())
    changes = np.linalg.norm(np.diff([end(model, x0, dt) for dt in (0.04, 0.02, 0.01)], axis=0), axis=1)
    assert np.log2(changes[0] / changes[1]) == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize("order", [1, 4, 2.0, "3"])
def test_other_orders_are_refused(order):
    with pytest.raises(ValueError, match="order must be 2 or 3"):
        fg.schemes.RungeKutta(order)
