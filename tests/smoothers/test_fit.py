"""The exact evidence of linear models, and `fit`."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import problems
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import fem_guided as fg
from fem_guided.smoothers import steady_evidence
from fem_guided.smoothers.fitting import peak

pytestmark = pytest.mark.filterwarnings("error::fem_guided.InferenceWarning")


@pytest.mark.parametrize("gaussian", [False, True])
def test_the_evidence_of_a_linear_model_is_exact(gaussian):
    p = problems.advection(gaussian, forcing=1.0)
    found = fg.log_evidence(*p.arguments, dt=p.dt, particles=1)
    assert found == pytest.approx(p.kalman()[0].log_evidence, abs=1e-8)


def test_it_stays_exact_with_an_affine_drift_a_large_mean_and_dropped_columns():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(40), "CG", 1)
    A = -0.05 * fd.TrialFunction(V).dx(0) * fd.TestFunction(V).dx(0) * fd.dx
    model = fg.SPDE(
        V,
        A,
        lambda t, x: fd.cos(t) * (3000 - x) - 0.2 * x.dx(0),
        fg.Matern(V, 3.0, 3.0),
        lambda t: fd.DirichletBC(V, 3000 + t, 1),
        G=lambda t, x: 1 + t,
    )
    L = fg.point_values(V, np.linspace(0.01, 0.95, 6))
    _, data = fg.simulate(model, 3000.0, np.arange(1, 13) / 5, L, 1e-4, dt=0.1, seed=1)
    dense = fg.kalman_filter(model, data, 3000.0, dt=0.1).log_evidence
    assert fg.log_evidence(model, data, 3000.0, dt=0.1, particles=1) == pytest.approx(dense, abs=1e-4)


@pytest.mark.parametrize(
    ("times", "moves", "std", "is_steady"),
    [
        ([0.0, 0.2, 0.4, 0.8, 1.0], False, 1.0, True),
        ([0.7, 1.0, 1.3, 1.6, 2.2], False, 1.0, True),
        ([0.1, 0.2, 0.3, 0.4, 0.5], False, 1.0, True),
        ([0.1, 0.2, 0.3, 0.4, 0.5], True, 1.0, False),
        ([0.1, 0.2, 0.3, 0.4, 0.55], False, 1.0, False),
        ([0.1, 0.2, 0.3, 0.4, 0.5], False, 1e4, False),
    ],
)
def test_steady_models_have_the_same_evidence_by_a_shorter_way(times, moves, std, is_steady, monkeypatch):
    found = []
    original = steady_evidence.SteadyData.log_evidence

    def recorded(*arguments):
        found.append(original(*arguments))
        return found[-1]

    monkeypatch.setattr(steady_evidence.SteadyData, "log_evidence", recorded)
    V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    base = problems.advection_model(V)
    (xi,) = fd.SpatialCoordinate(V.mesh())
    model = fg.SPDE(V, base.A, lambda t, x: t - xi * x, base.Q, base.bcs, G=lambda t, x: 1 + xi)
    values = np.random.default_rng(1).normal(0, 0.2, (5, 3))
    values[1] = values[3, 0] = np.nan
    L = [fg.point_values(V, np.array([0.1, 0.4, 0.9]) + 0.01 * moves * i) for i in range(5)]
    data = fg.Observations(times, values, L, 0.01 * (np.eye(3) + 0.5))
    x0 = fg.Gaussian(0.3, fg.Matern.from_range(V, std, 0.5))
    dense = fg.kalman_filter(model, data, x0, dt=0.1).log_evidence
    assert fg.log_evidence(model, data, x0, dt=0.1, particles=1) == pytest.approx(dense, abs=1e-6)
    assert any(found) == is_steady


def linear_problem():
    """Its parameters start far from those that made the data."""
    p = problems.advection(dt=0.1)
    times = np.arange(1, 21) / 10
    _, data = fg.simulate(p.model, 0.2, times, p.data.L, 0.03**2, dt=0.1, seed=2)
    base = problems.advection_model(p.model.V, nu=0.3, sigma=0.4)
    noise = fd.Constant(1.0)
    parameters = base.parameters | {"noise": noise, "gain": fd.Constant(0.5)}
    model = fg.SPDE(base.V, base.A, None, base.Q, base.bcs, parameters)
    return replace(p, model=model, data=fg.Observations(times, data.values, data.L, noise**2))


def dense_evidence(p, nu, sigma, noise):
    twin = problems.advection_twin(p.model.V, nu, sigma)
    return replace(p, twin=twin, Sigma=noise**2 * np.eye(3)).kalman()[0].log_evidence


def test_a_linear_fit_is_the_peak_of_the_dense_evidence():
    p = linear_problem()
    estimate = fg.fit(*p.arguments, dt=p.dt, parameters=["nu", "sigma", "noise"])
    assert [float(p.model.parameters[name]) for name in estimate] == [0.3, 0.4, 1.0]
    best = np.array(list(estimate.values()))
    errors = np.array(list(estimate.standard_errors.values()))
    assert estimate.log_evidence == pytest.approx(dense_evidence(p, *best), abs=1e-6)

    def gradient(u):
        return optimize.approx_fprime(u, lambda v: dense_evidence(p, *(best + errors * v)), 1e-4)

    assert abs(gradient(np.zeros(3))).max() < 0.01
    covariance = np.linalg.inv(-optimize.approx_fprime(np.zeros(3), gradient, 1e-3))
    assert_allclose(estimate.covariance / np.outer(errors, errors), covariance, atol=0.02)
    assert "exact" in estimate.summary()

    priors = dict.fromkeys(estimate, stats.uniform(0, 9))
    chain = fg.smooth(*p.arguments, dt=p.dt, iterations=2, priors=priors, start=estimate, moves="pcn", seed=1)
    assert chain.settings["start"] == [best.tolist()]


def test_priors_move_the_peak_and_bound_it():
    p = linear_problem()
    prior = stats.lognorm(0.2, scale=0.1)
    estimate = fg.fit(*p.arguments, dt=p.dt, priors={"noise": prior})
    mode = optimize.minimize_scalar(
        lambda noise: -dense_evidence(p, 0.3, 0.4, noise) - prior.logpdf(noise), bounds=(0.01, 1)
    )
    assert estimate["noise"] == pytest.approx(mode.x, rel=1e-3)
    assert estimate.log_evidence == pytest.approx(-mode.fun - prior.logpdf(mode.x), abs=0.01)
    with pytest.warns(fg.InferenceWarning, match="'noise' is at its bound 0.5"):
        estimate = fg.fit(*p.arguments, dt=p.dt, priors={"noise": stats.uniform(0.5, 0.5)})
    assert estimate["noise"] == pytest.approx(0.5, abs=1e-3)
    assert np.isnan(estimate.standard_errors["noise"])


def test_a_search_that_is_cut_short_warns_and_can_be_continued(monkeypatch):
    p = linear_problem()
    with monkeypatch.context() as patch:
        patch.setattr(peak, "_REACH", 0.3)
        patch.setattr(peak, "_EXACT_ROUNDS", 1)
        with pytest.warns(fg.InferenceWarning, match="has not converged"):
            early = fg.fit(*p.arguments, dt=p.dt, parameters="noise")
    assert "has not converged" in early.summary()
    later = fg.fit(*p.arguments, dt=p.dt, parameters="noise", start=early)
    assert later.diagnosis is None
    assert later.log_evidence > early.log_evidence + 1


def test_parameters_that_cannot_be_told_apart_are_named():
    p = linear_problem()
    gain = p.model.parameters["gain"]
    data = fg.Observations(p.data.times, p.data.values, p.data.L, gain * p.data.covariance)
    p.model.parameters["nu"].assign(0.05)
    p.model.parameters["sigma"].assign(2.0)
    p.model.parameters["noise"].assign(0.05)
    with pytest.warns(fg.InferenceWarning, match=r"\['noise', 'gain'\] cannot be identified"):
        estimate = fg.fit(p.model, data, p.x0, dt=p.dt, parameters=["sigma", "noise", "gain"])
    assert np.isinf(estimate.standard_errors["gain"])
    assert np.isfinite(estimate.standard_errors["sigma"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": ["mu"]}, "the model's parameters are"),
        ({"parameters": []}, "nothing to estimate"),
        ({"parameters": "nu", "priors": {"sigma": stats.expon()}}, "there is a prior for 'sigma'"),
        ({"parameters": "nu", "start": {"sigma": 1}}, "start names"),
        ({"priors": {"nu": stats.uniform(1, 1)}}, "outside its prior's support"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fg.fit(*problems.advection().arguments, dt=0.1, **options)


def test_a_field_is_left_fixed():
    p = problems.advection()
    field = fd.Function(p.model.V).assign(0.3)
    parameters = {"sigma": p.model.parameters["sigma"], "source": field}
    model = fg.SPDE(p.model.V, p.model.A, lambda t, x: field, p.model.Q, p.model.bcs, parameters)
    data = fg.Observations(p.data.times, p.data.values, p.data.L, 1e-3)
    assert list(fg.fit(model, data, p.x0, dt=0.3)) == ["sigma"]
    with pytest.raises(ValueError, match="'source' is a field"):
        fg.fit(model, data, p.x0, dt=0.3, parameters="source")


def test_a_nonlinear_fit_is_the_peak_of_the_evidence_by_brute_force():
    """The parameter is a level that `x0` has."""
    shared, twin, _ = problems.bistable_prior()
    level = fd.Constant(0.6)
    model = fg.SPDE(shared.V, shared.A, shared.F, shared.Q, parameters={"level": level}, lumped=True)
    values = np.array([[0.25, 0.1], [0.3, 0.4]])
    times = [0.1, 0.2]
    rows = problems.interpolation_rows(model.V, problems.BISTABLE_POINTS)
    levels = np.linspace(-0.1, 0.4, 5)
    logs = []
    for own in levels:
        states = twin.simulate(np.full((5, 100_000), own), times, 0.05, np.random.default_rng(0))
        terms = -((values[..., None] - rows @ states) ** 2) / 0.08 - np.log(0.08 * np.pi) / 2
        logs.append(special.logsumexp(terms.sum(axis=(0, 1))) - np.log(100_000))
    a, b, c = np.polyfit(levels, logs, 2)
    data = fg.Observations(times, values, fg.point_values(model.V, problems.BISTABLE_POINTS), 0.04)
    estimate = fg.fit(model, data, level, dt=0.05, seed=1)
    error = estimate.monte_carlo_errors["level"]
    assert 0 < error < 0.01
    assert abs(estimate["level"] + b / (2 * a)) < 4 * error + 0.003  # the second is the brute force's
    assert estimate.standard_errors["level"] == pytest.approx((-2 * a) ** -0.5, rel=0.2)
    assert abs(estimate.log_evidence - c + b**2 / (4 * a)) < 4 * estimate.log_evidence_error + 0.02


@pytest.mark.parametrize("mesh_ranks", [pytest.param(n, marks=pytest.mark.ranks(2)) for n in (1, 2)])
def test_ranks_share_a_fit(mesh_ranks):
    def fitted(comm, ensemble, **options):
        V = fd.FunctionSpace(problems.graded_interval(9, comm), "CG", 1)
        L = fg.point_values(V, problems.POINTS)
        data = fg.Observations(problems.TIMES, problems.VALUES, L, 1e-3)
        model = problems.advection_model(V)
        return fg.fit(model, data, 0.2, dt=0.3, parameters="sigma", ensemble=ensemble, seed=1, **options)

    alone = fitted(fd.COMM_SELF, None)
    ensemble = problems.ensemble(mesh_ranks)
    by_smc = {"guide": fg.guides.OrnsteinUhlenbeck(solver="discrete"), "particles": 4}
    for options in [{}, by_smc] if mesh_ranks == 1 else [{}]:
        shared = fitted(ensemble.comm, ensemble, **options)
        assert abs(shared["sigma"] - alone["sigma"]) < 0.05 * alone.standard_errors["sigma"]
        assert shared.standard_errors == pytest.approx(alone.standard_errors, rel=0.05)
        assert len(set(fd.COMM_WORLD.allgather(shared["sigma"]))) == 1
