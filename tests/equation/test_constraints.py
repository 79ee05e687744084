import warnings

import features
import firedrake as fd
import numpy as np
import oracles
import pytest
from firedrake import div, dx, grad, inner
from oracles import stacked
from scipy import linalg

import fem_guided as fg

pytestmark = pytest.mark.filterwarnings("ignore::fem_guided.InferenceWarning")


def stokes(pinned=True, **options):
    mesh = fd.UnitSquareMesh(2, 3)
    U = fd.VectorFunctionSpace(mesh, "CG", 2)
    V = U * fd.FunctionSpace(mesh, "DG", 0)
    (u, p), (v, q) = fd.TrialFunctions(V), fd.TestFunctions(V)
    level = fd.MixedVectorSpaceBasis(V, [V.sub(0), fd.VectorSpaceBasis(constant=True, comm=V.comm)])
    return U, fg.SPDE(
        V,
        (-0.05 * inner(grad(u), grad(v)) + p * div(v) + q * div(u)) * dx,
        Q=fg.Matern(V, [3.0, 3.0, 0.0], 2.0),
        bcs=fd.DirichletBC(V.sub(0), 0, "on_boundary"),
        M=inner(u, v) * dx,
        nullspace=level if pinned else None,
        **options,
    )


def test_stokes_flow_is_the_heat_equation_of_the_fields_without_divergence():
    U, model = stokes()
    n, (x, y) = U.dim(), fd.SpatialCoordinate(U.mesh())
    K, M = oracles.dense(model.A), oracles.mass_and_laplacian(U)[0]
    walls = np.eye(n)[np.ravel(2 * model.bcs[0].nodes[:, None] + np.arange(2))]
    basis = linalg.null_space(np.vstack([K[n:, :n], walls]))
    mass = basis.T @ M @ basis
    to_basis = np.linalg.solve(mass, basis.T @ M)
    twin = oracles.Dense(
        mass, basis.T @ K[:n, :n] @ basis, to_basis @ oracles.matern(U, 3.0, 2.0, 2) @ to_basis.T
    )
    L = fg.point_values(model.V, [(0.3, 0.4), (0.6, 0.8)], component=0)
    data = fg.Observations([0.2, 0.4], [[0.2, -0.1], [0.1, 0.1]], L, 0.01)
    start = to_basis @ oracles.values(
        fd.Function(U).interpolate(fd.as_vector([y * x * (1 - x) * (1 - y), 0]))
    )
    rows = L.rows.toarray()[:, :n] @ basis
    answer, _ = oracles.kalman(
        twin, start, 0 * mass, data.times, data.values, [rows] * 2, [0.01 * np.eye(2)] * 2, 0.1
    )

    x0 = fd.as_vector([y * x * (1 - x) * (1 - y), 0, 0])
    result = fg.kalman_filter(model, data, x0, dt=0.1)
    np.testing.assert_allclose(stacked(result.mean)[:, :n], answer.mean @ basis.T, atol=1e-10)
    assert fg.log_evidence(model, data, x0, dt=0.1, particles=3, seed=1) == pytest.approx(answer.log_evidence)
    local = fg.particle_filter(model, data, x0, dt=0.1, particles=20, localisation=0.6, seed=1)
    assert abs(K[n:] @ stacked(local.particles).T).max() < 1e-12
    assert abs(fd.assemble(result.mean[-1].sub(1) * dx)) < 1e-12


def test_a_pressure_does_not_ring():
    """At rest under the gradient of a potential, it is that potential after every step, from any start."""
    _, still = stokes()
    V = still.V
    potential = fd.Function(V.sub(1).collapse()).interpolate(fd.SpatialCoordinate(V.mesh().unique())[1] - 0.5)
    force = -potential * div(fd.TestFunctions(V)[0]) * dx
    Q = fg.Matern(V, [0.0, 0.0, 0.0], 2.0)
    model = fg.SPDE(V, still.A, lambda t, x: force, Q, still.bcs, M=still.M, nullspace=still.nullspace)
    truth, _ = fg.simulate(
        model, 0.0, [0.1, 0.2, 0.3], fg.point_values(V, [(0.5, 0.5)], component=0), 1, dt=0.1
    )
    for state in truth:
        np.testing.assert_allclose(state.sub(1).dat.data_ro, potential.dat.data_ro, atol=1e-10)


@pytest.mark.parametrize("compiled", [True, False])
def test_a_pressure_without_its_null_space_is_refused(compiled):
    _, model = stokes(pinned=False, compiled=compiled)
    with pytest.raises(ValueError, match="is singular.*nullspace="):
        fg.simulate(model, 0.0, [0.1], fg.point_values(model.V, [(0.5, 0.5)], component=0), 1.0, dt=0.1)


def pair():
    V = fd.VectorFunctionSpace(fd.UnitIntervalMesh(5), "CG", 1, dim=2)
    (w, psi), (p, q) = fd.TrialFunction(V), fd.TestFunction(V)
    poisson = (w * q - psi.dx(0) * q.dx(0)) * dx
    base = {"A": poisson - psi * q * dx, "Q": fg.Matern(V, [1.0, 0.0], 2.0), "M": w * p * dx}
    faults = {
        "component 1 has no M.*cannot have noise": {"Q": fg.Matern(V, 1.0, 2.0)},
        "component 1 has no equation": {"A": None},
        "is singular": {"A": poisson},
        "M is singular": {"M": (w + psi) * (p + q) * dx},
        "F depends on a component that the constraints": {"F": lambda t, x: fd.as_vector([0, x[1] ** 3])},
        "vector 0 of nullspace is not in": {"nullspace": fd.VectorSpaceBasis(constant=True, comm=V.comm)},
        "nullspace must be": {"nullspace": 1.0},
        "M must be a bilinear form": {"M": p * dx},
        "does not couple": {"M": w * (p + q) * dx, "lumped": True},
    }
    return V, base, faults


def test_what_cannot_be_stepped_is_refused_with_its_cause():
    V, base, faults = pair()
    L = fg.point_values(V, [0.5], component=1)
    for message, change in faults.items():
        with pytest.raises((ValueError, TypeError), match=message):
            fg.simulate(fg.SPDE(V, **base | change), 0.0, [0.1], L, 1.0, dt=0.1)
    data, guide = fg.Observations([0.1], [[0.0]], L, 1.0), fg.guides.OrnsteinUhlenbeck(solver="ts")
    with pytest.raises(ValueError, match="constraints in M"):
        fg.log_evidence(fg.SPDE(V, **base), data, 0.0, dt=0.1, guide=guide)


def test_the_kalman_filter_follows_an_affine_drift_in_a_constraint():
    """With 0 = 3 w + t − ψ, ψ is known as well as w is."""
    V, base, _ = pair()
    psi, q = fd.TrialFunction(V)[1], fd.TestFunction(V)[1]
    model = fg.SPDE(V, **base | {"A": -psi * q * dx, "F": lambda t, x: fd.as_vector([0, 3 * x[0] + t])})
    data = fg.Observations([0.2], [[0.5]], fg.point_values(V, [0.5], component=1), 0.01)
    result = fg.kalman_smoother(
        model, data, fg.Gaussian(0.0, fg.Matern(V, 1.0, 2.0)), dt=0.1, extra_times=[0]
    )
    for t, estimates in ((0.2, result), (0.0, result.extra)):
        mean, variance = estimates.mean[0].dat.data_ro, estimates.variance[0].dat.data_ro
        np.testing.assert_allclose(mean[:, 1], 3 * mean[:, 0] + t, atol=1e-10)
        np.testing.assert_allclose(variance[:, 1], 9 * variance[:, 0], rtol=1e-8)


def test_a_guide_warns_of_sensors_on_an_unknown_that_a_constraint_with_a_drift_determines():
    model, data, x0 = features.serial("drift_in_a_constraint").arguments
    options = {"dt": 0.1, "particles": 8, "seed": 1}
    of_the_concentration = fg.Observations([0.1], [[0.3]], fg.point_values(model.V, [0.5], component=0), 1.0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=fg.InferenceWarning)
        warnings.filterwarnings("error", "a sensor reads an unknown")
        fg.log_evidence(model, of_the_concentration, x0, **options)
        fg.log_evidence(model, data, x0, guide=fg.guides.Unguided(), **options)
        with pytest.raises(fg.InferenceWarning, match="variances may be too small"):
            fg.log_evidence(model, data, x0, **options)
