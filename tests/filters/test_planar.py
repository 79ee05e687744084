"""Two dimensions: cells, degrees, boundaries and mixed spaces, each against a dense Kalman filter."""

import firedrake as fd
import numpy as np
import oracles
import problems
import pytest

import fem_guided as fg


def dirichlet():
    V = fd.FunctionSpace(fd.UnitSquareMesh(2, 2), "CG", 2)
    return V, 0, fd.DirichletBC(V, 0.4, 1)


def robin():
    mesh = fd.UnitSquareMesh(3, 3, quadrilateral=True)
    mesh.coordinates.dat.data[:] **= 1.3
    V = fd.FunctionSpace(mesh, "CG", 1)
    return V, -0.5 * fd.TrialFunction(V) * fd.TestFunction(V) * fd.ds(2), None


def periodic():
    return fd.FunctionSpace(fd.PeriodicUnitSquareMesh(3, 3, quadrilateral=True), "CG", 2), 0, None


def vector():
    V = fd.VectorFunctionSpace(fd.UnitSquareMesh(3, 3), "CG", 1)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    return V, (2 * u[0] * v[1] - u[1] * v[0]) * fd.dx, None


def mixed():
    mesh = fd.UnitSquareMesh(2, 2)
    V = fd.FunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    return V, (2 * u[0] * v[1] - u[1] * v[0]) * fd.dx, fd.DirichletBC(V.sub(0), 0.4, 1)


@pytest.mark.parametrize("case", [dirichlet, robin, periodic, vector, mixed])
def test_a_linear_model_agrees_with_kalman(case):
    V, more, bc = case()
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    A = -(0.1 * fd.inner(fd.grad(u), fd.grad(v)) + 0.5 * fd.inner(u.dx(0), v)) * fd.dx + more
    L, weights = fg.point_values(V, problems.PLANAR_POINTS, component=1 if u.ufl_shape else None), []
    for j in range(V.dim()):
        unit = fd.Function(V)
        with unit.dat.vec_wo as entries:
            entries.array[:] = np.arange(V.dim()) == j
        seen = unit if not u.ufl_shape else unit.subfunctions[-1]
        found = fd.PointEvaluator(V.mesh().unique(), problems.PLANAR_POINTS).evaluate(seen)
        weights.append(found.reshape(len(L), -1)[:, -1])
    fixed = tuple(bc.nodes) if bc else ()
    twin = oracles.Dense(
        oracles.mass_and_laplacian(V)[0], oracles.dense(A), oracles.matern(V, 3.0, 2.0, 2.5), 0.5, fixed, 0.4
    )
    data = fg.Observations(problems.TIMES, problems.VALUES, L, problems.SIGMA)
    mean0 = np.where(np.isin(np.arange(V.dim()), fixed), 0.4, 0.2)
    p = problems.Problem(
        fg.SPDE(V, A, Q=fg.Matern(V, 3.0, 2.0, 2.5), bcs=bc), data, 0.2, 0.05, twin, np.transpose(weights),
        problems.SIGMA, mean0, 0 * twin.M,
    )  # fmt: skip
    filtered, _ = p.kalman()
    exact = fg.log_evidence(
        *p.arguments, dt=p.dt, particles=2, guide=fg.guides.OrnsteinUhlenbeck(solver="discrete")
    )
    assert exact == pytest.approx(filtered.log_evidence, abs=1e-4)
    runs = [
        fg.particle_filter(*p.arguments, dt=p.dt, particles=500, tempering=None, seed=s) for s in range(8)
    ]
    oracles.assert_replicates_agree(runs, filtered)
