import firedrake as fd
import numpy as np
import oracles
import pytest
from problems import graded_interval, nodes

import fem_guided as fg
from fem_guided.forms.terms import FormTerm, PointTerm
from fem_guided.linalg.linear import Product
from fem_guided.stepping.stepper import Stepper


def stepper(V, F, **options):
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    A = -fd.inner(fd.grad(u), fd.grad(v)) * fd.dx if options.pop("loads", True) else None
    return Stepper(fg.SPDE(V, A, F, fg.WhiteNoise(V), **options))


def states(V, columns=3):
    return np.random.default_rng(0).normal(size=(V.dim(), columns))


def assert_jacobian_is_the_mean_derivative(stepper, X):
    (term,) = stepper.terms
    slope, (a, b) = term.slope(0.3, X) / X.shape[1], np.random.default_rng(1).normal(size=(2, len(X), 1))
    change = (term(0.3, X + 1e-6 * a) - term(0.3, X - 1e-6 * a)).mean(axis=1, keepdims=True) / 2e-6
    np.testing.assert_allclose(term.jacobian(slope, a), change, atol=1e-6 * abs(change).max())
    assert a.T @ term.jacobian(slope, b, transposed=True) == pytest.approx(b.T @ change, rel=1e-5)
    for transposed in (False, True):  # a wide block takes the assembled Jacobian
        narrow = term.jacobian(slope, a, transposed)
        wide = term.jacobian(slope, np.tile(a, 30), transposed)
        np.testing.assert_allclose(wide, np.tile(narrow, 30), atol=1e-12 * abs(narrow).max())


def scalar_drift(t, x):
    position = fd.SpatialCoordinate(x.function_space().mesh())
    transport = fd.dot(fd.as_vector([position[1], fd.Constant(2.0)]), fd.grad(x))
    return (
        x * transport
        + fd.conditional(fd.And(x > 0, t < 1), fd.tanh(x), abs(x) ** 1.5) * fd.sin(t)
        + fd.max_value(x, 0.2) / fd.exp(x)
    )


def species_drift(t, x):
    return fd.dot(fd.Constant([[1, 2], [3, 4]]), x) * x[1] + fd.as_vector(
        [fd.div(x), fd.ln(1 + fd.inner(x, x))]
    )


@pytest.mark.parametrize("kind", ["scalar", "quadrilateral", "vector", "mixed"])
def test_pointwise_expressions_agree_with_firedrake(kind):
    mesh = fd.UnitSquareMesh(3, 2, quadrilateral=kind == "quadrilateral")
    V, F = fd.FunctionSpace(mesh, "CG", 2), scalar_drift
    if kind in ("vector", "mixed"):
        V, F = (
            V * fd.FunctionSpace(mesh, "CG", 1) if kind == "mixed" else fd.VectorFunctionSpace(mesh, "CG", 1),
            species_drift,
        )
    s, X = stepper(V, F, quadrature_degree=4), states(V)
    assert isinstance(s.terms[0], PointTerm)
    for column, load in zip(X.T, s.drift(0.3, X).T, strict=True):
        form = fd.inner(F(fd.Constant(0.3), s.space.function(column)), fd.TestFunction(V)) * fd.dx(degree=4)
        np.testing.assert_allclose(load, oracles.values(fd.assemble(form)), atol=1e-11)
    assert_jacobian_is_the_mean_derivative(s, X)


def test_a_form_that_cannot_be_compiled_is_assembled_and_says_so_once():
    V = fd.FunctionSpace(graded_interval(5), "CG", 1)
    v = fd.TestFunction(V)

    def F(t, x):
        return t * fd.cell_avg(x) * x * v.dx(0) * fd.dx

    with pytest.warns(fg.PerformanceWarning, match=r"F \(F at test_drifts.py:.*holds CellAvg") as caught:
        s, X = stepper(V, F), states(V)
        Stepper(s.model)
    assert [w.filename for w in caught if w.category is fg.PerformanceWarning] == [__file__]
    assert isinstance(s.terms[0], FormTerm)
    expected = oracles.values(fd.assemble(F(0.3, s.space.function(X[:, 1]))))
    np.testing.assert_allclose(s.drift(0.3, X)[:, 1], expected, atol=1e-12)
    assert_jacobian_is_the_mean_derivative(s, X)


def test_lumping_evaluates_at_the_nodes_and_terms_add():
    V = fd.FunctionSpace(graded_interval(5), "CG", 1)
    weight, X = fd.Function(V).interpolate(fd.SpatialCoordinate(V.mesh())[0]), states(V, 11)
    s = stepper(V, [lambda t, x: weight * x**3, lambda t, x: 2.0], lumped=True, loads=False)
    np.testing.assert_allclose(s.drift(0, X), nodes(V) * X**3 + 2)


@pytest.mark.parametrize("lumped", [False, True])
def test_a_changed_function_is_sampled_again(lumped):
    V = fd.FunctionSpace(graded_interval(5), "CG", 1)
    pair = fd.Function(fd.VectorFunctionSpace(V.mesh(), "CG", 2, dim=2))
    s, X = stepper(V, lambda t, x: pair[1], lumped=lumped, loads=False), states(V, 1)
    pair.dat.data[:] = nodes(fd.FunctionSpace(V.mesh(), "CG", 2)) * [2, 3]
    np.testing.assert_allclose(s.after_change({pair}).drift(0, X), 3 * nodes(V), atol=1e-12)
    np.testing.assert_array_equal(s.drift(0, X), 0)


@pytest.mark.filterwarnings("ignore::fem_guided.PerformanceWarning")
def test_an_integral_that_cannot_be_compiled_follows_each_particle():
    V = fd.FunctionSpace(graded_interval(5), "CG", 1)
    s, X = stepper(V, lambda t, x: fg.integral(fd.cell_avg(x) * fd.dx), loads=False), states(V)
    assert isinstance(s.terms[0], FormTerm)
    np.testing.assert_allclose(s.drift(0, X), np.tile(s.space.node_weights @ X, (V.dim(), 1)))


def direct_sum(V, kernel, X, periods):
    x, weights = nodes(V), oracles.values(fd.assemble(fd.TestFunction(V) * fd.dx))
    offsets = x[:200, None] - x
    for axis, period in enumerate(periods):
        offsets[..., axis] -= period * np.round(offsets[..., axis] / period) if period else 0
    return kernel(offsets) @ (weights[:, None] * np.tanh(X))


@pytest.mark.parametrize(
    "cells, width, compiled",
    [(50, 0.3, True), (50, 0.3, False), (512, 0.9, True), (3000, 0.9, True), (3000, 0.9, False)],
)
def test_a_signed_kernel_on_a_periodic_interval(cells, width, compiled):
    """These reach the stencil, the sparse matrix, the FFT with and without padding, and the coarse grid."""
    V = fd.FunctionSpace(fd.PeriodicIntervalMesh(cells, 10.0), "CG", 1)
    F = fg.Nonlocal(V, lambda r: fd.exp(-(((r - 0.4) / width) ** 2)), fd.tanh, tolerance=1e-9)
    s, X = stepper(V, F, compiled=compiled, loads=False), states(V)
    expected = direct_sum(V, lambda r: np.exp(-(((r[..., 0] - 0.4) / width) ** 2)), X, [10.0])
    np.testing.assert_allclose(s.drift(0, X)[:200], expected, atol=1e-8)
    np.testing.assert_allclose(s.drift(0, X[:, :1])[:200], expected[:, :1], atol=1e-8)
    assert_jacobian_is_the_mean_derivative(s, X)


def entries(operator):
    parts = operator.factors if isinstance(operator, Product) else [operator]
    return sum(part.matrix.getInfo()["nz_used"] for part in parts if hasattr(part, "matrix"))


def test_a_smooth_kernel_on_a_disc_takes_memory_linear_in_the_nodes():
    sizes = []
    for level in (5, 6):
        V = fd.FunctionSpace(fd.UnitDiskMesh(level), "CG", 1)
        F = fg.Nonlocal(V, lambda r: fd.exp(-((r[0] - 0.1) ** 2 + r[1] ** 2) / 0.16), fd.tanh, tolerance=1e-5)
        s, X = stepper(V, F, loads=False), states(V) + 1
        expected = direct_sum(V, lambda r: np.exp(-((r[..., 0] - 0.1) ** 2 + r[..., 1] ** 2) / 0.16), X, [])
        np.testing.assert_allclose(s.drift(0, X)[:200], expected, atol=1e-5 * np.pi)
        sizes.append(entries(s.terms[0].output.source) / V.dim())
    assert sizes[1] <= sizes[0] < 400


def test_kernels_with_a_kink_or_of_two_points():
    V = fd.FunctionSpace(fd.PeriodicRectangleMesh(9, 9, 4, 4, direction="x"), "CG", 1)
    X, x = states(V), nodes(V)
    kinked = stepper(V, fg.Nonlocal(V, lambda r: fd.exp(-9 * fd.sqrt(fd.dot(r, r))), fd.tanh), loads=False)
    expected = direct_sum(V, lambda r: np.exp(-9 * np.linalg.norm(r, axis=-1)), X, [4, 0])
    np.testing.assert_allclose(kinked.drift(0, X), expected, atol=1e-5)
    general = stepper(
        V, fg.Nonlocal(V, lambda a, b: a[1] * b[1] ** 2, fd.tanh, stationary=False), loads=False
    )
    np.testing.assert_allclose(
        general.drift(0, X), direct_sum(V, lambda r: np.outer(x[:, 1], x[:, 1] ** 2), X, [])
    )
