import firedrake as fd
import numpy as np
import oracles
import problems
import pytest
from paths import whole_paths
from scipy import integrate, stats

import fem_guided as fg
from fem_guided.guides import OrnsteinUhlenbeck, covariance_form, information_form


@pytest.mark.parametrize("gaussian", [False, True])
@pytest.mark.parametrize("theta", [0.5, 1.0])
def test_the_discrete_recursion_makes_every_weight_the_evidence(gaussian, theta):
    p = problems.advection(gaussian, forcing=1.5, theta=theta)
    guide = OrnsteinUhlenbeck(lambda t: 1.5 * fd.cos(3 * t), solver="discrete", tolerance=0)
    weights = whole_paths(*p.arguments, p.dt, guide).log_weights.sum(axis=0)
    np.testing.assert_allclose(weights, p.kalman()[0].log_evidence, atol=1e-6)


def test_under_ts_the_spread_of_the_weights_vanishes_with_dt():
    p = problems.advection(forcing=1.5, theta=1.0)
    guide = OrnsteinUhlenbeck(lambda t: 1.5 * fd.cos(3 * t), solver_parameters={"ts_theta_theta": 0.5})
    spreads = [
        whole_paths(*p.arguments, dt, guide, 200).log_weights.sum(axis=0).std()
        for dt in (0.02, 0.005, 0.00125)
    ]
    assert spreads[0] > 3 * spreads[1] > 9 * spreads[2] > 0


def test_a_guide_beyond_its_budget_is_recomputed_to_the_same_paths():
    p = problems.advection(True)
    stored, recomputed = (
        whole_paths(*p.arguments, p.dt, OrnsteinUhlenbeck(), memory=size) for size in (1e9, 3000)
    )
    np.testing.assert_allclose(recomputed.ends, stored.ends, atol=1e-12)
    np.testing.assert_allclose(recomputed.log_weights, stored.log_weights, atol=1e-10)


def natural_problem(times=(0.2, 0.5)):
    V = fd.FunctionSpace(problems.graded_interval(6), "CG", 1)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    model = fg.SPDE(V, -(0.05 * u.dx(0) * v.dx(0) + 0.7 * u.dx(0) * v) * fd.dx, Q=fg.Matern(V, 4.0, 3.0))
    values = np.array([[0.3, 0.1, -0.2], [0.5, 0.2, 0.1]])[: len(times)]
    return model, fg.Observations(times, values, fg.point_values(V, problems.POINTS), problems.SIGMA)


def dense_riccati(model, data):
    """U, V and c at time 0 from the paper's equations, for the auxiliary drift a = cos 3t."""
    V, n = model.V, model.V.dim()
    A = np.linalg.solve(oracles.mass_and_laplacian(V)[0], oracles.dense(model.A))
    Q, L, precision = (
        oracles.matern(V, 4.0, 3.0, 2),
        problems.interpolation_rows(V, problems.POINTS),
        np.linalg.inv(problems.SIGMA),
    )

    def slope(t, y):
        U, W, a = y[: n * n].reshape(n, n), y[n * n : -1], np.full(n, np.cos(3 * t))
        dc = np.trace(U @ Q) / 2 - a @ W - W @ Q @ W / 2
        return np.r_[(U @ Q @ U - A.T @ U - U @ A).ravel(), -A.T @ W + U @ Q @ W + U @ a, dc]

    y = np.zeros(n * n + n + 1)
    for start, end, seen in list(zip([0, *data.times], data.times, data.values, strict=False))[::-1]:
        jump = (
            (L.T @ precision @ L).ravel(),
            L.T @ precision @ seen,
            [stats.multivariate_normal.logpdf(seen, cov=problems.SIGMA)],
        )
        y = integrate.solve_ivp(slope, (end, start), y + np.concatenate(jump), rtol=1e-10, atol=1e-10).y[
            :, -1
        ]
    return y[: n * n].reshape(n, n), y[n * n : -1], y[-1]


@pytest.mark.parametrize(
    "options",
    [{"ts_time_step": 5e-4}, {"ts_type": "rk", "ts_adapt_type": "none", "ts_time_step": 5e-4},
     {"ts_type": "bdf", "ts_rtol": 1e-8, "ts_atol": 1e-8}],
)  # fmt: skip
def test_ts_factors_solve_the_riccati_equation(options):
    model, data = natural_problem()
    guide = OrnsteinUhlenbeck(lambda t: fd.cos(3 * t), solver_parameters=options)
    form, (U, V, c) = information_form(model, data, dt=0.05, guide=guide)[0], dense_riccati(model, data)
    Z = oracles.stacked(form.Z)
    np.testing.assert_allclose(Z.T @ Z, U, atol=1e-4 * abs(U).max())
    np.testing.assert_allclose(oracles.values(form.U(1.0)), U.sum(axis=1), atol=1e-4 * abs(U).max())
    np.testing.assert_allclose(oracles.values(form.V), V, atol=1e-4 * abs(V).max())
    assert form.c == pytest.approx(c, abs=1e-3)


def test_ts_reads_options_under_its_prefix():
    model, data = natural_problem()
    options = fd.PETSc.Options()
    options["own_ts_type"] = "beuler"
    try:
        by_prefix = information_form(model, data, dt=0.05, guide=OrnsteinUhlenbeck(options_prefix="own_"))[
            0
        ].c
    finally:
        del options["own_ts_type"]
    by_argument = information_form(
        model, data, dt=0.05, guide=OrnsteinUhlenbeck(solver_parameters={"ts_type": "beuler"})
    )[0].c
    assert (
        by_prefix == pytest.approx(by_argument)
        and abs(by_prefix - information_form(model, data, dt=0.05)[0].c) > 1e-2
    )


@pytest.mark.parametrize("solver, tolerance", [("closed_form", 1e-9), ("ts", 1e-4), ("discrete", 1e-9)])
def test_the_scalar_closed_form_of_the_paper(solver, tolerance):
    V = fd.FunctionSpace(problems.graded_interval(6), "CG", 1)
    a, q, variance = 1.3, 0.7, 0.05
    model = fg.SPDE(V, -a * fd.TrialFunction(V) * fd.TestFunction(V) * fd.dx, Q=fg.WhiteNoise(V, np.sqrt(q)))
    mode = fd.Function(V).assign(1.6**-0.5)
    data = fg.Observations([1.0], [[0.3]], fg.weighted_integrals(V, [mode]), variance)
    for form in information_form(model, data, dt=0.005, guide=OrnsteinUhlenbeck(solver=solver))[::40]:
        decay = np.exp(-2 * a * (1 - form.time))
        expected = decay / (variance + q / (2 * a) * (1 - decay))
        assert oracles.values(form.U(mode)) @ oracles.values(mode) == pytest.approx(expected, rel=tolerance)


def test_ts_agrees_with_the_closed_form_for_amari():
    model, data = problems.amari(cells=64)
    closed, by_ts = (
        information_form(model, data[:3], dt=0.02, guide=OrnsteinUhlenbeck(solver=s))[0]
        for s in ("closed_form", "ts")
    )
    assert closed.rank == by_ts.rank == 15  # compressed from 45
    assert by_ts.log_value(0.3) == pytest.approx(closed.log_value(0.3), abs=2e-3)


@pytest.mark.parametrize("guide", [OrnsteinUhlenbeck(0.4), fg.guides.Brownian(0.4)])
def test_the_two_parametrisations_agree(guide):
    p = problems.advection()
    x = fd.Function(p.model.V).interpolate(0.4 * fd.cos(2 * fd.SpatialCoordinate(p.model.V.mesh())[0]))
    forms = (form(p.model, p.data[3:], dt=0.1, guide=guide) for form in (covariance_form, information_form))
    for one, other in zip(*forms, strict=True):
        expected = stats.multivariate_normal.logpdf(p.data.values[3], one.L(x) + one.alpha, one.R)
        assert one.time == other.time and other.log_value(x) == pytest.approx(expected)


def test_the_covariance_form_is_the_law_of_the_next_observation():
    p = problems.advection()
    form, (J, b, C) = covariance_form(p.model, p.data[3:], dt=p.dt)[0], p.twin.transition(0, 0.71, p.dt)
    x = fd.Function(p.model.V, val=p.mean0.copy())
    np.testing.assert_allclose(form.L(x) + form.alpha, p.rows @ (J @ p.mean0 + b), atol=1e-8)
    np.testing.assert_allclose(form.R, p.Sigma + p.rows @ C @ p.rows.T, atol=1e-8)
