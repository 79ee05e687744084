import warnings

import firedrake as fd
import numpy as np
import oracles
import pytest
from problems import graded_interval, nodes

import fem_guided as fg


def as_array(matrix):
    x, y = matrix.createVecs()
    columns = []
    for unit in np.eye(matrix.getSize()[1]):
        x.array[:] = unit
        matrix.mult(x, y)
        columns.append(y.array.copy())
    return np.array(columns).T


def spaces():
    return {
        "graded": lambda: fd.FunctionSpace(graded_interval(9), "CG", 1),
        "triangles": lambda: fd.FunctionSpace(fd.UnitDiskMesh(1), "CG", 2),
        "quadrilaterals": lambda: fd.FunctionSpace(fd.RectangleMesh(3, 2, 2, 1, quadrilateral=True), "CG", 2),
    }


@pytest.mark.parametrize(
    "name, alpha, lumped",
    [("graded", 2, False), ("graded", 4, True), ("graded", 1, False), ("graded", 1.5, True),
     ("graded", 0, False),
     ("triangles", 2.6, False), ("quadrilaterals", 2, False), ("quadrilaterals", 3, True)],
)  # fmt: skip
def test_matern_action_and_square_root(name, alpha, lumped):
    V = spaces()[name]()
    Q, expected = fg.Matern(V, 1.7, 2.5, alpha, lumped=lumped), oracles.matern(V, 1.7, 2.5, alpha, lumped)
    B, whiten = as_array(Q.square_root()), np.linalg.inv(oracles.root(expected))
    for covariance in (B @ B.T, as_array(Q.matrix())):
        assert abs(np.linalg.eigvalsh(whiten @ covariance @ whiten.T) - 1).max() < 1e-6  # the stated error
    f = fd.Function(V).interpolate(fd.sin(3 * fd.SpatialCoordinate(V.mesh())[0]))
    action = expected @ oracles.mass_and_laplacian(V, lumped)[0] @ oracles.values(f)
    np.testing.assert_allclose(oracles.values(Q(f)), action, atol=1e-5 * abs(action).max())


@pytest.mark.parametrize("lumped", [False, True])
def test_white_noise(lumped):
    V = spaces()["graded"]()
    B = as_array(fg.WhiteNoise(V, 2.0, lumped=lumped).square_root())
    np.testing.assert_allclose(
        B @ B.T @ oracles.mass_and_laplacian(V, lumped)[0], 4 * np.eye(V.dim()), atol=1e-12
    )


@pytest.mark.parametrize("alpha", [2, 2.5, 3])
def test_matern_converges_to_its_eigenfunction_series(alpha):
    k, errors = np.arange(300), []
    for cells in (12, 24):
        V = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells), "CG", 1)
        x, matrix = nodes(V), fg.Matern(V, 2.0, 4.0, alpha).matrix()
        at = np.linalg.norm(x - [0.25, 0.5], axis=1).argmin()
        unit, column = matrix.createVecs()
        unit[at] = 1
        matrix.mult(unit, column)
        a, b = (
            np.where(k, 2, 1) * np.cos(np.pi * k * x[:, [i]]) * np.cos(np.pi * k * x[at, i]) for i in (0, 1)
        )
        series = ((a @ (4.0 * (16 + np.pi**2 * np.add.outer(k**2, k**2)) ** -float(alpha))) * b).sum(axis=1)
        errors.append(np.linalg.norm(column.array - series) / np.linalg.norm(series))
    assert errors[1] < 0.004 and errors[0] / errors[1] > 3.3


def test_matern_from_range():
    V = fd.FunctionSpace(fd.PeriodicIntervalMesh(400, 20.0), "CG", 1)
    matrix = fg.Matern.from_range(V, std=0.7, range=2.0, smoothness=1.5).matrix()
    unit, column = matrix.createVecs()
    unit[100] = 1
    matrix.mult(unit, column)
    r = abs((nodes(V)[:, 0] - nodes(V)[100, 0] + 10) % 20 - 10) * np.sqrt(12) / 2
    np.testing.assert_allclose(column.array, 0.49 * (1 + r) * np.exp(-r), atol=1e-3)


def test_modes_and_own_square_roots():
    V = spaces()["graded"]()
    x, u, v = fd.SpatialCoordinate(V.mesh())[0], fd.TrialFunction(V), fd.TestFunction(V)
    modes = np.column_stack([np.sin(nodes(V)[:, 0]), np.full(V.dim(), 0.5)])
    np.testing.assert_allclose(as_array(fg.Modes(V, [fd.sin(x), 0.5]).matrix()), modes @ modes.T, atol=1e-12)
    form = u.dx(0) * v * x * fd.dx
    B = oracles.dense(form)
    for kind in ("aij", "matfree"):
        Q = fg.SquareRoot(V, fd.assemble(form, mat_type=kind), sigma=2)
        np.testing.assert_allclose(as_array(Q.matrix()), 4 * B @ B.T, atol=1e-12)


def test_each_component_has_its_own_sigma():
    scalar = spaces()["graded"]()
    Q = fg.Matern(fd.VectorFunctionSpace(scalar.mesh(), "CG", 1, dim=2), [2.0, 0.0], 3.0)
    expected = np.kron(oracles.matern(scalar, 2.0, 3.0, 2), np.diag([1, 0]))
    np.testing.assert_allclose(as_array(Q.matrix()), expected, atol=1e-12)


def test_unresolved_noise_gets_a_warning():
    V = fd.FunctionSpace(fd.UnitSquareMesh(8, 8), "CG", 1)
    for Q in (fg.Matern(V, 1, 100), fg.Matern(V, 1, 2, 0.9), fg.WhiteNoise(V)):
        with pytest.warns(fg.ResolutionWarning):
            fg.SPDE(V, Q=Q)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fg.SPDE(V, Q=fg.Matern(V, 1, 5))
        fg.models.amari(correlation_length=0.5)
