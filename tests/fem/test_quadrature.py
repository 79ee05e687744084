import firedrake as fd
import numpy as np
import oracles
import problems
import pytest

from fem_guided.fem.covariance_factors import mass_root
from fem_guided.fem.fields import scalar_parts
from fem_guided.fem.space import Space


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.ranks(2))])
@pytest.mark.parametrize(
    "mesh",
    [lambda: problems.graded_interval(90), lambda: fd.UnitDiskMesh(2), lambda: fd.UnitCubeMesh(2, 2, 1)],
    ids=["1D", "2D", "3D"],
)
def test_tabulated_values_are_at_the_points_that_firedrake_assembles_at(mesh, ranks, monkeypatch):
    monkeypatch.setattr("fem_guided.fem.matrices._MOST_PLAIN_POINTS", 0)
    mesh = mesh()
    space = Space(fd.FunctionSpace(mesh, "CG", 2) * fd.VectorFunctionSpace(mesh, "DG", 1, dim=2))
    x = np.random.default_rng(space.comm.rank).normal(size=space.size)
    rule = space.quadrature(4)
    sampling = rule.sampling(scalar_parts(space.u))
    expected = np.concatenate([rule.values(part) for part in scalar_parts(space.function(x))])
    np.testing.assert_allclose(space.fast(sampling) @ x, expected, atol=1e-11)
    np.testing.assert_allclose(sampling @ x, expected, atol=1e-11)


@pytest.mark.parametrize("family, columns", [("CG", 2 * (24 + 20)), ("CR", 2 * 3 * 24)])
def test_the_root_of_a_large_mass_matrix_is_thin_where_it_can_be(family, columns, monkeypatch):
    monkeypatch.setattr("fem_guided.fem.covariance_factors._LEAST_FOR_A_THIN_ROOT", 0)
    space = Space(fd.VectorFunctionSpace(fd.UnitSquareMesh(4, 3), family, 1))
    root = mass_root(space) @ np.eye(columns)
    np.testing.assert_allclose(root @ root.T, oracles.mass_and_laplacian(space.V)[0], atol=1e-15)
