import firedrake as fd
import numpy as np
import oracles
import problems
import pytest
from scipy import integrate, stats

import fem_guided as fg

pytestmark = pytest.mark.filterwarnings("ignore::fem_guided.InferenceWarning")


@pytest.mark.parametrize("guide", [None, fg.guides.OrnsteinUhlenbeck()], ids=["default", "the paper's"])
def test_geometric_brownian_motion_has_its_lognormal_posterior(guide):
    """In Itô's sense: by Stratonovich's the log evidence would be 0.2 higher."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(2), "CG", 1)
    model = fg.SPDE(V, F=lambda t, x: 0.1 * x, Q=fg.Modes(V, [0.6]), G=lambda t, x: x)
    data = fg.Observations([1.0], [[2.0]], fg.point_values(V, [0.5]), 0.01)
    prior = stats.lognorm(0.6, scale=np.exp(0.1 - 0.6**2 / 2))
    mass, first, second = (
        integrate.quad(lambda x, k=k: x**k * prior.pdf(x) * stats.norm.pdf(2, x, 0.1), 1, 3)[0]
        for k in range(3)
    )
    mean = np.full((1, 3), first / mass)
    results = [
        fg.particle_filter(model, data, 1.0, dt=0.004, particles=400, guide=guide, tempering=None, seed=seed)
        for seed in range(6)
    ]
    oracles.assert_replicates_agree(results, oracles.Answer(mean, second / mass - mean**2, np.log(mass)))
    assert np.mean([result.log_evidence for result in results]) == pytest.approx(np.log(mass), abs=0.1)
    bootstrap_ess = 400 * mass * 0.1 * np.sqrt(4 * np.pi)
    assert np.mean([result.diagnostics[0].ess for result in results]) > 5 * bootstrap_ess


def test_the_unscented_filter_has_the_moments_of_geometric_brownian_motion():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(2), "CG", 1)
    model = fg.SPDE(V, Q=fg.Modes(V, [0.6]), G=lambda t, x: x)
    unseen = fg.Observations([1.0], [[np.nan]], fg.point_values(V, [0.5]), 0.01)
    variance = fg.unscented_kalman_filter(model, unseen, 2.0, dt=0.1).variance[0]
    np.testing.assert_allclose(oracles.values(variance), 4 * ((1 + 0.036) ** 10 - 1))


def test_a_matrix_mixes_the_components_and_a_gradient_is_taken_at_quadrature_points():
    V = fd.VectorFunctionSpace(problems.graded_interval(3), "CG", 1, dim=2)
    (xi,), v = fd.SpatialCoordinate(V.mesh()), fd.TestFunction(V)
    x0, mode = fd.Function(V).interpolate(fd.as_vector([xi**2, 1 - xi])), fd.as_vector([1 + xi, 2])
    L = fg.point_values(V, [0.5], component=0)

    def change(G):
        truth, _ = fg.simulate(fg.SPDE(V, Q=fg.Modes(V, [mode]), G=G), x0, [1.0], L, 1.0, dt=1.0, seed=1)
        return oracles.values(truth[0]) - oracles.values(x0)

    def mixing(t, x):
        return fd.as_matrix([[0, x[0]], [x[1], 3]])

    def sloped(t, x):
        return fd.as_vector([x[1] * x[0].dx(0), 0])

    normal = change(None)[1] / 2
    at_nodes = fd.Function(V).interpolate(mixing(0, x0) * mode)
    np.testing.assert_allclose(change(mixing), normal * oracles.values(at_nodes), atol=1e-12)
    load = oracles.values(fd.assemble(sloped(0, x0)[0] * mode[0] * v[0] * fd.dx))
    np.testing.assert_allclose(oracles.mass_and_laplacian(V)[0] @ change(sloped), normal * load, atol=1e-12)


@pytest.mark.parametrize(
    "G, message",
    [
        (2.0, "G must be a function"),
        (lambda t, x: fd.as_vector([x, x]), "G has shape"),
        (lambda t, x: x * fd.dx, "must return a UFL expression"),
        (lambda t, x: float(t) * x, "outside UFL"),
        (lambda t, x: fd.assemble(x * fd.dx), "outside UFL"),
    ],
)
def test_a_g_that_is_not_pointwise_is_refused(G, message):
    V, _ = problems.advection_sensors()
    with pytest.raises((TypeError, ValueError), match=message):
        fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0), G=G)
