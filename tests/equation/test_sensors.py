import firedrake as fd
import numpy as np
import oracles
import pytest
from problems import ROOT, graded_interval, nodes

import fem_guided as fg


def field(V, function):
    return fd.Function(V).interpolate(function(*fd.SpatialCoordinate(V.mesh())))


def distorted_square(quadrilateral):
    mesh = fd.UnitSquareMesh(7, 6, quadrilateral=quadrilateral)
    x = mesh.coordinates.dat.data
    x += 0.05 * np.sin(2 * np.pi * x[:, :1]) * np.sin(2 * np.pi * x[:, 1:]) * [1, -0.7]
    return mesh


@pytest.mark.parametrize("quadrilateral", [False, True])
def test_points_boxes_and_discs_are_exact_for_quadratics(quadrilateral):
    V = fd.FunctionSpace(distorted_square(quadrilateral), "CG", 2)
    f, centres = field(V, lambda x, y: x * x + 3 * x * y - y), np.array([[0.7, 0.6], [0.2, 0.3], [0.5, 0.5]])
    x, y = centres.T
    exact = x * x + 3 * x * y - y
    np.testing.assert_allclose(fg.point_values(V, centres)(f), exact, atol=1e-9)
    np.testing.assert_allclose(fg.local_averages(V, centres, (0.3, 0.11))(f), exact + 0.3**2 / 12, atol=1e-11)
    radii = np.array([0.25, 0.01, 0.5])
    np.testing.assert_allclose(fg.disc_averages(V, centres, radii)(f), exact + radii**2 / 4, atol=1e-11)


def test_a_box_weights_each_cut_cell_rightly():
    V = fd.FunctionSpace(fd.UnitSquareMesh(3, 3), "CG", 1)
    f = fd.Function(V, val=np.random.default_rng(0).normal(size=V.dim()))
    fine = fd.Function(fd.FunctionSpace(fd.UnitSquareMesh(30, 30), "CG", 1)).interpolate(f)
    x, y = fd.SpatialCoordinate(fine.function_space().mesh())
    inside = fd.conditional(fd.And(abs(x - 0.45) < 0.25, abs(y - 0.8) < 0.3), 1, 0)  # it ends at the boundary
    expected = fd.assemble(inside * fine * fd.dx) / 0.25
    assert fg.local_averages(V, [(0.45, 0.8)], (0.5, 0.6))(f) == pytest.approx([expected], abs=1e-12)


def test_windows_cross_the_periodic_seam():
    V = fd.FunctionSpace(fd.PeriodicIntervalMesh(7, 3.0), "CG", 1)
    f, centres = fd.Function(V, val=np.random.default_rng(1).normal(size=7)), np.array([2.9, 0.0, 1.234, 3.0])
    x = centres[:, None] + 0.95 * (np.arange(200_000) + 0.5 - 100_000) / 200_000
    expected = np.interp(x, nodes(V)[:, 0], f.dat.data_ro, period=3.0).mean(axis=1)
    for shaped in (centres, centres[:, None]):
        np.testing.assert_allclose(fg.local_averages(V, shaped, 0.95)(f), expected, atol=1e-9)
    at_points = np.interp(centres, nodes(V)[:, 0], f.dat.data_ro, period=3.0)
    np.testing.assert_allclose(fg.point_values(V, centres)(f), at_points, atol=1e-12)


def test_windows_wrap_in_the_periodic_direction_only():
    V = fd.FunctionSpace(fd.PeriodicRectangleMesh(8, 8, 1, 1, direction="x"), "CG", 1)
    f = field(V, lambda x, y: fd.sin(2 * np.pi * x) + y)
    assert fg.local_averages(V, [(0.0, 1.0)], 0.4)(f) == pytest.approx([0.9])


def test_weighted_integrals_and_the_petsc_matrix():
    V = fd.FunctionSpace(graded_interval(6), "CG", 1)
    f, x = field(V, lambda x: x), fd.SpatialCoordinate(V.mesh())[0]
    L = fg.weighted_integrals(V, [x, 2.0, fd.TestFunction(V) * fd.ds(2)]).join(fg.point_values(V, [0.3]))
    expected = [1.6**3 / 3, 1.6**2, 1.6, 0.3]
    np.testing.assert_allclose(L(f), expected)
    np.testing.assert_allclose(L[[3, 0]](f), [0.3, 1.6**3 / 3])
    np.testing.assert_allclose(L.matrix[:, :] @ oracles.values(f), expected)


@pytest.mark.parametrize("mixed", [False, True])
def test_one_species_is_observed(mixed):
    mesh = fd.UnitSquareMesh(4, 4)
    x, y = fd.SpatialCoordinate(mesh)
    V = (
        fd.FunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
        if mixed
        else fd.VectorFunctionSpace(mesh, "CG", 1)
    )
    f = fd.Function(V).interpolate(fd.as_vector([x, 5 * y]))
    assert fg.point_values(V, [(0.3, 0.6)], component=1)(f) == pytest.approx([3.0])
    assert fg.disc_averages(V, [(0.3, 0.6)], 0.2, component=0)(f) == pytest.approx([0.3])
    with pytest.raises(ValueError, match="component must be"):
        fg.point_values(V, [(0.3, 0.6)])


@pytest.mark.parametrize("extruded", [False, True])
def test_point_values_in_three_dimensions(extruded):
    mesh = fd.ExtrudedMesh(fd.UnitSquareMesh(2, 2), 3) if extruded else fd.UnitCubeMesh(2, 2, 2)
    V = fd.FunctionSpace(mesh, "CG", 1)
    assert fg.point_values(V, [(0.1, 0.7, 0.8)])(
        field(V, lambda x, y, z: x + 2 * y + 4 * z)
    ) == pytest.approx([4.7])


def test_averages_over_marked_subdomains():
    V = fd.FunctionSpace(fd.Mesh(str(ROOT / "meshes" / "l_shape.msh")), "CG", 1)
    x, y = fd.SpatialCoordinate(V.mesh())
    L = fg.subdomain_averages(V, [13, 11, (11, 12)])
    np.testing.assert_allclose(L(fd.Function(V).interpolate(x + 3 * y)), [1, -2, -1.5])
    with pytest.raises(ValueError, match="subdomain_id 7|marker 7"):
        fg.subdomain_averages(V, [7])
