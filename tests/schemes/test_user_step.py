"""A model with the user's own solver, against the same model with a built-in scheme."""

import firedrake as fd
import irksome
import numpy as np
import oracles
import problems
import pytest
from firedrake import dx
from oracles import stacked
from scipy import stats

import fem_guided as fg

pytestmark = pytest.mark.filterwarnings("ignore::fem_guided.InferenceWarning")
DT = 0.1


def space(comm=fd.COMM_SELF, cells=4):
    return fd.FunctionSpace(fd.UnitIntervalMesh(cells, comm=comm), "CG", 1)


def flow(h, v):
    return -(0.1 + h**2 / 10) * h.dx(0) * v.dx(0) * dx


def simulated(model):
    x0 = fd.cos(3 * fd.SpatialCoordinate(model.V.mesh())[0])
    return oracles.values(
        fg.simulate(model, x0, [0.5], fg.point_values(model.V, [0.5]), 1.0, dt=DT, seed=1)[0][0]
    )


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.ranks(2))])
def test_a_nonlinear_variational_solver_takes_the_steps_of_the_implicit_scheme(ranks):
    V = space(fd.COMM_WORLD, 8)
    h, before, v, step = fd.Function(V), fd.Function(V), fd.TestFunction(V), fd.Constant(0)
    bc = fd.DirichletBC(V, 1.0, 1)
    problem = fd.NonlinearVariationalProblem((h - before) * v * dx - step * flow(h, v), h, bc)
    solver = fd.NonlinearVariationalSolver(problem, solver_parameters={"snes_rtol": 1e-11})

    def advance(t, dt, x):
        step.assign(dt)
        before.assign(x)
        h.assign(x)
        solver.solve()
        x.assign(h)

    Q = fg.Matern(V, 1e-14, 2.0)
    built_in = fg.SPDE(V, None, lambda t, x: flow(x, v), Q, bc, scheme=fg.schemes.Implicit())
    np.testing.assert_allclose(
        simulated(fg.SPDE(V, Q=Q, bcs=bc, step=advance)), simulated(built_in), atol=1e-7
    )


def test_irksome_steps_an_ensemble():
    V = space()
    h, v, time, step = fd.Function(V), fd.TestFunction(V), fd.Constant(0), fd.Constant(DT)
    equation = irksome.Dt(h) * v * dx - flow(h, v) - fd.cos(time) * v * dx
    stepper = irksome.TimeStepper(equation, irksome.RadauIIA(2), time, step, h)

    def advance(t, dt, x):
        time.assign(t)
        step.assign(dt)
        h.assign(x)
        stepper.advance()
        x.assign(h)

    Q = fg.Matern(V, 0.3, 2.0)
    drift = [lambda t, x: flow(x, v), lambda t, x: fd.cos(t)]
    models = fg.SPDE(V, Q=Q, step=advance), fg.SPDE(V, None, drift, Q, scheme=fg.schemes.RungeKutta(order=3))
    data = fg.Observations([0.075], [[0.3]], fg.point_values(V, [0.4]), 0.01)
    found = [fg.ensemble_kalman_filter(model, data, 0.0, dt=0.025, members=6, seed=1) for model in models]
    np.testing.assert_allclose(*(stacked(result.particles) for result in found), atol=1e-4)


def decay(V, guide=False):
    """Explicit Euler for x′ = 1 − rate x, by the user and by the default scheme. It also counts the calls."""
    rate, calls = fd.Constant(1.0), []

    def advance(t, dt, x):
        calls.append(t)
        x.dat.data[:] += dt * (1 - float(rate) * x.dat.data_ro)

    def F(t, x):
        return 1 - rate * x

    common = {"Q": fg.Matern(V, 1.0, 2.0), "parameters": {"rate": rate}}
    data = fg.Observations([0.2, 0.5], [[0.6, 0.4], [0.1, 0.5]], fg.point_values(V, [0.3, 0.9]), 0.02)
    own = fg.SPDE(V, F=F if guide else None, step=advance, **common)
    return own, fg.SPDE(V, F=F, **common), data, calls


def answer_of(result):
    return oracles.Answer(stacked(result.mean), stacked(result.variance), result.log_evidence)


@pytest.mark.parametrize("method", [fg.kalman_filter, fg.unscented_kalman_filter, fg.kalman_smoother])
def test_the_kalman_family_takes_it(method):
    own, built_in, data, _ = decay(space())
    found, exact = (method(model, data, fg.Gaussian(0.3, model.Q), dt=DT) for model in (own, built_in))
    np.testing.assert_allclose(stacked(found.mean), stacked(exact.mean), atol=1e-9)
    np.testing.assert_allclose(stacked(found.variance), stacked(exact.variance), atol=1e-9)


def test_a_drift_beside_it_guides_and_does_not_move():
    own, built_in, data, _ = decay(space(), guide=True)
    exact = fg.kalman_filter(built_in, data, 0.0, dt=DT).log_evidence
    assert fg.log_evidence(own, data, 0.0, dt=DT, particles=4, seed=1) == pytest.approx(exact, abs=1e-4)


def test_particles_chains_forecasts_and_fit_take_it():
    own, built_in, data, _ = decay(space())
    exact = fg.kalman_filter(built_in, data, 0.0, dt=DT)
    result = fg.particle_filter(own, data, 0.0, dt=DT, particles=600, tempering=None, seed=1)
    oracles.assert_worth(300, [result], answer_of(exact))
    ahead, exact_ahead = (
        fg.forecast(*pair, [0.8], dt=DT, seed=1) for pair in ((own, result), (built_in, exact))
    )
    oracles.assert_worth(300, [ahead], answer_of(exact_ahead))

    priors = {"rate": stats.norm(1.0, 1.0)}
    exact_fit = fg.fit(built_in, data, 2.0, dt=DT, priors=priors)
    peak, error = exact_fit.parameters["rate"], exact_fit.standard_errors["rate"]
    assert abs(peak - 1) > 2 * error
    chain = fg.smooth(own, data, 2.0, dt=DT, iterations=500, burn_in=100, priors=priors, seed=1)
    assert chain.settings["moves"] == "pcn"
    assert abs(chain.parameters["rate"].mean() - peak) < 4 * error / np.sqrt(chain.ess()["rate"])
    estimate = fg.fit(own, data, 2.0, dt=DT, priors=priors, particles=16, seed=1)
    assert abs(estimate.parameters["rate"] - peak) < error
    assert float(own.parameters["rate"]) == 1
    with pytest.raises(ValueError, match="its own step="):
        fg.smooth(own, data, 0.0, dt=DT, iterations=4, moves="hamiltonian")


@pytest.mark.parametrize("bistable", [False, True])
def test_the_localised_filter_calls_it_little_more_often_than_an_ensemble_kalman_filter(bistable):
    V, calls = fd.FunctionSpace(fd.PeriodicIntervalMesh(40, 20.0, comm=fd.COMM_SELF), "CG", 1), []

    def advance(t, dt, x):
        calls.append(t)
        values = x.dat.data
        values /= np.sqrt(values**2 + (1 - values**2) * np.exp(-8 * dt)) if bistable else np.exp(dt)

    model = fg.SPDE(V, Q=fg.Matern.from_range(V, 0.5, 2.0), step=advance)
    L = fg.point_values(V, np.arange(0.5, 20, 2))
    _, data = fg.simulate(model, 0.0, 0.4 * np.arange(1, 9), L, 0.3, dt=0.2, seed=1)
    calls.clear()
    fg.particle_filter(model, data, 0.0, dt=0.2, localisation="auto", seed=1)
    assert 100 * 16 <= len(calls) <= 1.5 * 100 * 16


def test_a_solver_that_diverges_costs_that_particle_its_weight():
    V = space()

    def advance(t, dt, x):
        if x.dat.data_ro.mean() > 0:
            raise fd.ConvergenceError("no convergence")

    model = fg.SPDE(V, Q=fg.Matern(V, 1e-6, 2.0), step=advance)
    data = fg.Observations([DT], [[0.0]], fg.point_values(V, [0.5]), 1e4)
    with pytest.warns(fg.InferenceWarning, match="step did not converge.*no convergence"):
        result = fg.ensemble_kalman_filter(
            model, data, lambda g: g.choice([-1.0, 1.0]), dt=DT, members=20, seed=1
        )
    np.testing.assert_allclose(stacked(result.mean), -1, atol=1e-3)


@pytest.mark.ranks(2)
@pytest.mark.parametrize("mesh_ranks", [1, 2])
def test_an_exception_on_one_rank_is_raised_on_all(mesh_ranks):
    ensemble = problems.ensemble(mesh_ranks)
    V = space(ensemble.comm)

    def advance(t, dt, x):
        if fd.COMM_WORLD.rank == 1 and t > 0.25:
            raise ValueError("the pump has failed")

    model = fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0), step=advance, parameters={"rate": fd.Constant(1.0)})
    data = fg.Observations([0.2, 0.5], [[0.6], [0.1]], fg.point_values(V, [0.3]), 0.02)
    common = {"dt": DT, "seed": 1, "ensemble": ensemble}
    first = fg.ensemble_kalman_filter(model, data[:1], 0.0, members=6, **common)
    for run in (
        lambda: fg.particle_filter(model, data, 0.0, particles=6, **common),
        lambda: fg.particle_filter(model, data, 0.0, particles=6, localisation="auto", **common),
        lambda: fg.ensemble_kalman_filter(model, data, 0.0, members=6, **common),
        lambda: fg.log_evidence(model, data, 0.0, particles=6, **common),
        lambda: fg.smooth(model, data, 0.0, iterations=3, **common),
        lambda: fg.forecast(model, first, [0.5], **common),
    ):
        with pytest.raises(ValueError, match="the pump has failed"):
            run()


def test_misuse_is_refused():
    V = space()
    Q, u, v = fg.Matern(V, 1.0, 2.0), fd.TrialFunction(V), fd.TestFunction(V)
    with pytest.raises(TypeError, match="step must be a function"):
        fg.SPDE(V, Q=Q, step=0.1)
    for name, value in {"M": u * v * dx, "scheme": fg.schemes.Implicit()}.items():
        with pytest.raises(ValueError, match=f"cannot be combined with {name}="):
            fg.SPDE(V, Q=Q, step=print, **{name: value})
    with pytest.raises(ValueError, match="must move its Function x in place"):
        simulated(fg.SPDE(V, Q=Q, step=lambda t, dt, x: x.copy(deepcopy=True)))
