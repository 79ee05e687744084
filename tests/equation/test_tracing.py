"""The model is what the user wrote, also where that is not UFL."""

import math
import warnings

import firedrake as fd
import numpy as np
import pytest
from scipy import stats

import fem_guided as fg
from fem_guided.fem.covariance_factors import laplacian
from fem_guided.fem.space import Space
from fem_guided.forms.terms import PointTerm
from fem_guided.linalg.linear import Solve
from fem_guided.stepping.stepper import Stepper

pytestmark = [
    pytest.mark.filterwarnings("ignore::fem_guided.ResolutionWarning"),
    pytest.mark.filterwarnings("ignore::fem_guided.PerformanceWarning"),
]


@pytest.fixture(scope="module")
def V():
    return fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)


def stepper(V, F, **options):
    """With no A, its drift is in nodal values."""
    return Stepper(fg.SPDE(V, F=F, Q=fg.WhiteNoise(V), **options))


def levels(V, *values):
    return np.tile(np.array(values, dtype=float), (V.dim(), 1))


def test_parts_of_the_state_are_compiled(V):
    W = fd.VectorFunctionSpace(V.mesh(), "CG", 1, dim=2)
    for space in (V * V, W):
        X = np.random.default_rng(0).normal(size=(space.dim(), 2))
        expected = stepper(space, lambda t, x: [-x[1], x[0]]).drift(0, X)
        found = stepper(space, lambda t, x: [-x.sub(1), x.sub(0)])
        assert isinstance(found.terms[0], PointTerm)
        np.testing.assert_allclose(found.drift(0, X), expected, atol=1e-12)
    X = levels(V, 2, 3)
    np.testing.assert_allclose(stepper(V, lambda t, x: -x.subfunctions[0]).drift(0, X), -X)


def test_ufl_in_time_and_parameters_stays_compiled(V):
    a, b = fd.Constant(1.0), fd.Constant(2.0)

    def F(t, x):
        return fd.conditional(t < 1, a * t + b + t, t**2 / a) * x - (a + b) * fd.sin(t) + abs(t) ** a - t

    assert isinstance(stepper(V, F, parameters={"a": a, "b": b}).terms[0], PointTerm)


@pytest.mark.parametrize(
    "F, values",
    [
        (lambda t, x: fd.conditional(t < 1, 0, t * x), [0, 6]),
        (lambda t, x: fd.conditional(t < 1, t, 1.5), [0.5, 1.5]),
        (lambda t, x: fd.sign(t - 1), [-1, 1]),
    ],
)
def test_a_switch_between_a_number_and_a_function_of_time_stays_compiled(V, F, values):
    found = stepper(V, F)
    assert isinstance(found.terms[0], PointTerm)
    for t, value in zip((0.5, 2.0), values, strict=True):
        np.testing.assert_allclose(found.drift(t, levels(V, 3)), value, atol=1e-10)


OUTSIDE_UFL = {
    "assemble": (lambda t, x: fd.Constant(-fd.assemble(x * fd.dx)), lambda t, x: -x),
    "divided": (lambda t, x: x / float(fd.assemble(x * fd.dx)) ** 2, lambda t, x: 1 / x),
    "dat": (lambda t, x: x * x.dat.data_ro.max(), lambda t, x: x**2),
    "assign": (lambda t, x: fd.Function(x.function_space()).assign(2 * x), lambda t, x: 2 * x),
    "interpolate": (lambda t, x: -fd.interpolate(x**2, x.function_space()), lambda t, x: -(x**2)),
    "inner interpolate": (lambda t, x: x * fd.interpolate(x**2, x.function_space()), lambda t, x: x**3),
    "load": (lambda t, x: fd.assemble(x * fd.TestFunction(x.function_space()) * fd.dx), lambda t, x: x),
    "threshold": (lambda t, x: x * 1.5 if x.dat.data_ro[0] > 2.5 else 0, lambda t, x: 1.5 * x * (x > 2.5)),
    "integral made a number": (lambda t, x: x * float(fg.integral(x * fd.dx)), lambda t, x: x**2),
    "integral and math": (lambda t, x: math.sin(t) * fg.integral(x * fd.dx), lambda t, x: math.sin(t) * x),
    "form and math": (
        lambda t, x: math.sin(t) * x * fd.TestFunction(x.function_space()) * fd.dx,
        lambda t, x: math.sin(t) * x,
    ),
    "math": (lambda t, x: math.sin(2 * t) * x, lambda t, x: math.sin(2 * t) * x),
    "branch": (lambda t, x: x * 1.5 if t < 1 else x * t, lambda t, x: x * 1.5 if t < 1 else x * t),
    "array": (lambda t, x: np.where(2 * t == 4, 1.5, 2.5), lambda t, x: 1.5 if t == 2 else 2.5),
    "both": (lambda t, x: fd.conditional(t > 1, x, 0) if t > 0.1 else 0, lambda t, x: x * (t > 1)),
    "equal": (lambda t, x: x * (1.5 if t == 2 else 2.5), lambda t, x: x * (1.5 if t == 2 else 2.5)),
}


@pytest.mark.parametrize("name", OUTSIDE_UFL)
def test_what_is_computed_outside_ufl_follows_time_and_state(V, name):
    F, expected = OUTSIDE_UFL[name]
    found, X = stepper(V, F), levels(V, 2, 3)
    for t in (0.3, 2.0):
        np.testing.assert_allclose(found.drift(t, X), expected(t, X), atol=1e-10)


@pytest.mark.parametrize(
    "name, message",
    [("assemble", "each particle.*numbers of x.*fg.integral"), ("math", "each step.*number of t")],
)
def test_a_called_function_says_why_once(V, name, message):
    model = fg.SPDE(V, F=[lambda t, x: -x, OUTSIDE_UFL[name][0]], Q=fg.WhiteNoise(V))
    with pytest.warns(fg.PerformanceWarning, match=message) as caught:
        Stepper(model)
        Stepper(model).forcing(math.cos)
    assert [w.category for w in caught].count(fg.PerformanceWarning) == 1


def test_the_jacobian_and_the_auxiliary_drift_of_a_called_function(V):
    found, X = stepper(V, lambda t, x: math.sin(2 * t) * x), levels(V, 2, 3)
    slope = found.terms[0].slope(0.3, X) / 2
    np.testing.assert_allclose(found.jacobian([slope], X), math.sin(0.6) * X)
    np.testing.assert_allclose(found.forcing(lambda t: 1.5 if t < 1 else math.cos(t))(2.0), math.cos(2))


def test_a_constant_made_a_float_is_followed(V):
    c, X = fd.Constant(1.5), levels(V, 2)
    fixed = fg.SPDE(V, F=lambda t, x: float(c) * x, Q=fg.WhiteNoise(V))
    old = stepper(V, lambda t, x: float(c) * x, parameters={"c": c})
    c.assign(2.5)
    np.testing.assert_allclose(old.after_change({c}).drift(0, X), 2.5 * X)
    np.testing.assert_allclose(old.drift(0, X), 1.5 * X)
    np.testing.assert_allclose(Stepper(fixed).drift(0, X), 2.5 * X)


def test_what_has_no_meaning_is_refused(V):
    c = fd.Constant(1.5)
    with pytest.raises(ValueError, match="fd.conditional"):
        stepper(V, lambda t, x: x if x > 0 else 0)
    with pytest.raises(ValueError, match="activation computes with the state"):
        fg.Nonlocal(V, lambda r: 1.0, lambda x: x - fd.assemble(x * fd.dx))
    with pytest.raises(ValueError, match="cannot hold fg.integral"):
        fg.Nonlocal(V, lambda r: 1.0, lambda x: x - fg.integral(x * fd.dx))
    with pytest.raises(ValueError, match="kernel computes with its argument"):
        fg.Nonlocal(V, lambda r: math.exp(-r * r))
    with pytest.raises(ValueError, match="parameter 'c'"):
        stepper(V, fg.Nonlocal(V, lambda r: float(c)), parameters={"c": c})


def test_only_the_parameter_that_changes_nothing_is_named(V):
    W = fd.VectorFunctionSpace(V.mesh(), "CG", 1, dim=2)
    c = {name: fd.Constant(1.0) for name in ("inflow", "mean", "mode", "scale", "tilt", "copied")}
    Q = fg.Modes(W, [(c["mode"], 0), fd.Constant((c["copied"], 1.0))])
    model = fg.SPDE(W, Q=Q, bcs=fd.DirichletBC(W, (c["inflow"], 0), 1), parameters=c)
    x0 = fg.Gaussian([c["mean"], 0], Q, lambda x: float(c["tilt"]) * x.dat.data_ro.sum())
    L = fg.point_values(W, [0.5], component=0)
    data = fg.Observations(
        [1.0], [[2.0]], L, 1.0, likelihood=lambda y, x: stats.norm.logpdf(y, x, float(c["scale"]))
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fg.smooth(model, data, x0, dt=0.5, iterations=2, seed=0, priors=dict.fromkeys(c, stats.uniform(0.5)))
    assert [str(w.message).split()[0] for w in caught if "changes nothing" in str(w.message)] == ["'copied'"]


def test_the_sizes_of_a_covariance_may_be_an_array_or_a_vector(V):
    W = fd.VectorFunctionSpace(V.mesh(), "CG", 1, dim=2)
    a = fd.Constant(2.0)
    for sigma in (np.array([a, 1.0], dtype=object), fd.as_vector([a, 1])):
        assert a in fg.WhiteNoise(W, sigma).depends_on
    for sigma in (np.array([2.0, 1.0]), fd.as_vector([a, 1]), fd.Constant([2, 1])):
        np.testing.assert_allclose(fg.WhiteNoise(W, sigma)(np.ones(2)).dat.data_ro, [[4, 1]] * 9)


def test_a_boundary_value_inside_a_tuple_moves(V):
    W = fd.VectorFunctionSpace(V.mesh(), "CG", 1, dim=2)
    inflow = fd.Constant(0.0)
    old = stepper(W, None, bcs=fd.DirichletBC(W, (inflow, 0), 1), parameters={"inflow": inflow})
    inflow.assign(2.0)
    assert old.after_change({inflow}).operators.boundary.values(0.0).sum() == 2


def solve(V, parameters):
    space = Space(V)
    matrix = laplacian(space).plus(1.0, space.mass())
    return Solve(matrix, parameters), matrix.rows().toarray()


@pytest.mark.parametrize("parameters", [None, {"ksp_type": "preonly"}, {"ksp_type": "cg", "pc_type": "none"}])
def test_a_particle_of_nans_leaves_the_others_solved(V, parameters):
    inverse, matrix = solve(V, parameters)
    loads = np.random.default_rng(0).normal(size=(V.dim(), 4)) * [1, np.nan, 1e200, 1e-80]
    np.testing.assert_allclose(matrix @ (inverse @ loads), loads, rtol=1e-7)


def test_a_direct_solver_as_firedrake_spells_it():
    inverse, matrix = solve(fd.FunctionSpace(fd.UnitSquareMesh(3, 3), "CG", 1), {"ksp_type": "preonly"})
    np.testing.assert_allclose(inverse @ matrix, np.eye(16), atol=1e-12)


@pytest.mark.parametrize("parameters", [{"ksp_type": "cg", "ksp_max_it": 1}, {"ksp_type": "preonly"}])
def test_every_failed_solve_is_an_error(V, parameters):
    inverse, _ = solve(V, parameters | {"pc_type": "jacobi"})
    for _ in range(2):
        with pytest.raises(RuntimeError, match="did not converge"):
            inverse @ (np.random.default_rng(0).normal(size=(V.dim(), 2)) * [1, 0])
