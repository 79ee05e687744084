"""Compiled forms and integrals of the state, against Firedrake's `assemble`.

Every integral costs several kernels on a cold cache, so each one here covers as much as it can.
"""

import firedrake as fd
import numpy as np
import oracles
import pytest
from firedrake import avg, cos, div, dot, dS, ds, dx, exp, grad, jump, sin

import fem_guided as fg
from fem_guided.fem.fields import filled
from fem_guided.fem.space import Space
from fem_guided.forms.terms import FormTerm
from fem_guided.forms.ufl_terms import ufl_term
from fem_guided.stepping.stepper import Stepper

pytestmark = pytest.mark.filterwarnings("error::fem_guided.PerformanceWarning")


def bent(mesh):
    """Cells of different shapes, which are not affine unless they are simplices."""
    points = mesh.coordinates.dat.data
    points += 0.05 * np.sin(7 * points**2 + 3 * np.roll(points, 1, axis=-1))
    return mesh


def higher_derivatives_on_a_ring():
    V = fd.FunctionSpace(fd.PeriodicUnitIntervalMesh(5), "CG", 2)

    def F(t, x, v):
        return t * sin(x) * v.dx(0, 0) * dx + x * avg(x.dx(0, 0)) * jump(v.dx(0)) * dS

    return V, F


def upwind_transport():
    mesh = bent(fd.UnitSquareMesh(3, 2))
    n = fd.FacetNormal(mesh)
    wind = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1), name="wind")
    wind.interpolate(fd.SpatialCoordinate(mesh) - fd.as_vector([0.4, 0.3]))
    outflow = fd.max_value(dot(wind, n), 0)

    def F(t, x, v):
        inside = sin(x) * dot(wind, grad(v)) * dx - jump(v) * jump(outflow * sin(x)) * dS
        return inside - fd.FacetArea(mesh) / fd.CellDiameter(mesh) * outflow * x**2 * v * ds((1, 3))

    return fd.FunctionSpace(mesh, "DG", 1), F


def overlapping_subdomains_and_own_rules():
    plain = fd.UnitIntervalMesh(8)
    (position,) = fd.SpatialCoordinate(plain)
    cells = fd.FunctionSpace(plain, "DG", 0)
    marks = [
        fd.Function(cells).interpolate(fd.conditional(position < fd.Constant(end), 1, 0))
        for end in (0.3, 0.6)
    ]
    mesh = fd.RelabeledMesh(plain, marks, [11, 12])

    def F(t, x, v):
        return exp(x) * v * dx(degree=2) + cos(x) * v * dx((11, 12), degree=1, scheme="KMV")

    return fd.FunctionSpace(mesh, "CG", 1), F


def mixed_and_piola_mapped():
    """Each part has its own estimated degree, and the continuous one needs no side."""
    mesh = bent(fd.UnitSquareMesh(2, 2))

    def F(t, x, v):
        (flux, c), (w, q) = fd.split(x), fd.split(v)
        return (sin(c) * div(w) + cos(flux[0] / 9) * q) * dx + c * avg(flux[1]) * avg(q) * dS

    return fd.FunctionSpace(mesh, "RT", 1) * fd.FunctionSpace(mesh, "CG", 1), F


def vectors_on_a_sphere():
    mesh = fd.UnitCubedSphereMesh(0)

    def F(t, x, v):
        return sin(x[0]) * div(v) * dx

    return fd.VectorFunctionSpace(mesh, "CG", 1), F


def hexahedra():
    """The two sides of a facet may be turned against each other."""
    mesh = fd.UnitCubeMesh(2, 2, 1, hexahedral=True)

    def F(t, x, v):
        return sin(x("+")) * x("-") * jump(v) * dS(degree=3)

    return fd.FunctionSpace(mesh, "DQ", 1), F


def extruded():
    mesh = fd.ExtrudedMesh(fd.UnitIntervalMesh(3), 3)

    def F(t, x, v):
        across = x("+") ** 2 * jump(v) * (fd.dS_h + fd.dS_v)
        return across + x**2 * v * (fd.ds_b + fd.ds_t + fd.ds_v)

    return fd.FunctionSpace(mesh, "DQ", 1), F


def with_a_cofunction():
    V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    load = filled(fd.Cofunction(V.dual()), np.cos(np.arange(V.dof_dset.size)))

    def F(t, x, v):
        return exp(x) * v * dx(degree=2) + fd.Constant(2.5) * load

    return V, F


def integrals_of_the_state(integral=fg.integral):
    """One within another. On two ranks, one of them has no point of the boundary."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)

    def F(t, x, v):
        end = integral(t * x**2 * ds(2))
        spread = integral((x - end) ** 2 * dx)
        return sin(spread) * end * x * v * dx

    return V, F


def assembled_number(form):
    return fd.Constant(fd.assemble(form))


def assert_agrees_with_assemble(V, F, reference):
    space = Space(V)
    state, time = fd.Function(V), fd.Constant(0.0)
    term = ufl_term(space, F(time, state, space.v), state, time, lumped=False, degree=None)
    assert not isinstance(term, FormTerm)
    x, a, b = np.random.default_rng(V.comm.rank).normal(size=(3, space.size, 1))

    def assembled(values):
        form = reference(fd.Constant(0.3), filled(state, values[:, 0]), space.v)
        return oracles.values(fd.assemble(form))[:, None]

    expected = np.hstack([assembled(x), assembled(a), assembled(b)])
    np.testing.assert_allclose(term(0.3, np.hstack([x, a, b])), expected, atol=1e-12 * abs(expected).max())
    np.testing.assert_allclose(
        term.sums([0.3], np.hstack([x, a, b])[None]), [expected.sum(axis=1)], atol=1e-10
    )
    change = (assembled(x + 1e-6 * a) - assembled(x - 1e-6 * a)) / 2e-6
    slope = term.slope(0.3, np.hstack([x, x])) / 2
    assert len(slope) == term.slope_size()
    for columns in (1, 30):  # a wide block takes the assembled Jacobian
        found = term.jacobian(slope, np.tile(a, columns))
        np.testing.assert_allclose(found, np.tile(change, columns), atol=1e-6 * abs(change).max())
        transposed = term.jacobian(slope, np.tile(b, columns), transposed=True)
        np.testing.assert_allclose(space.inner(a, transposed), space.inner(b, found), rtol=1e-10)


FORMS = [
    higher_derivatives_on_a_ring,
    upwind_transport,
    overlapping_subdomains_and_own_rules,
    mixed_and_piola_mapped,
    vectors_on_a_sphere,
    hexahedra,
    extruded,
    with_a_cofunction,
]


@pytest.mark.filterwarnings("ignore:overflow encountered:RuntimeWarning:loopy")
@pytest.mark.parametrize("case", FORMS)
def test_a_form_and_its_jacobian(case):
    V, F = case()
    assert_agrees_with_assemble(V, F, F)


def test_integrals_of_the_state_and_their_jacobian():
    assert_agrees_with_assemble(*integrals_of_the_state(), integrals_of_the_state(assembled_number)[1])


@pytest.mark.ranks(2)
def test_forms_and_integrals_on_a_split_mesh():
    for case in (upwind_transport, mixed_and_piola_mapped, with_a_cofunction):
        V, F = case()
        assert_agrees_with_assemble(V, F, F)
    assert_agrees_with_assemble(*integrals_of_the_state(), integrals_of_the_state(assembled_number)[1])


def model_of(V, F, **options):
    v = fd.TestFunction(V)
    return fg.SPDE(V, F=lambda t, x: F(t, x, v), Q=fg.WhiteNoise(V, 0.1), **options)


def free_paths(model):
    """Enough for a tile of particles and a single one."""
    L = fg.weighted_integrals(model.V, [1.0])
    data = fg.Observations([0.05], [[0.0]], L, 1e6)
    guide = fg.guides.Unguided()
    result = fg.particle_filter(model, data, 0.5, dt=0.01, particles=9, seed=1, guide=guide, tempering=None)
    return oracles.stacked(result.particles)


@pytest.mark.parametrize("in_pieces", [False, True])
@pytest.mark.parametrize("case", [upwind_transport, integrals_of_the_state])
def test_the_compiled_loop_takes_the_same_steps(case, in_pieces, monkeypatch):
    if in_pieces:
        monkeypatch.setattr("fem_guided.fem.matrices._MOST_PLAIN_POINTS", 0)
    V, F = case()
    assert Stepper(model_of(V, F)).has_compiled_drift
    np.testing.assert_allclose(
        free_paths(model_of(V, F)), free_paths(model_of(V, F, compiled=False)), atol=1e-11
    )


@pytest.mark.parametrize("lumped", [False, True])
def test_an_integral_in_an_expression_follows_its_parameter(lumped):
    V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    c = fd.Constant(1.0)

    def F(t, x):
        return x * (1 - fg.integral(c * x.subfunctions[0] ** 2 * dx))

    old = Stepper(fg.SPDE(V, F=F, Q=fg.WhiteNoise(V), parameters={"c": c}, lumped=lumped))
    assert old.has_compiled_drift
    X = np.random.default_rng(0).normal(size=(V.dim(), 3))
    squares = np.array([fd.assemble(old.space.function(x) ** 2 * dx) for x in X.T])
    c.assign(3.0)
    np.testing.assert_allclose(old.after_change({c}).drift(0, X), X * (1 - 3 * squares))
    np.testing.assert_allclose(old.drift(0, X), X * (1 - squares))


@pytest.mark.parametrize("case", [upwind_transport, with_a_cofunction])
def test_a_term_is_a_snapshot_of_its_functions(case):
    V, F = case()
    space, state, time = Space(V), fd.Function(V), fd.Constant(0.0)
    form = F(time, state, space.v)
    old = ufl_term(space, form, state, time, lumped=False, degree=None)
    x = np.random.default_rng(0).normal(size=(V.dim(), 1))
    before = old(0, x)
    (field,) = (
        field for field in old.depends_on if field is not state and not isinstance(field, fd.Constant)
    )
    field.dat.data[:] = np.cos(5 * field.dat.data_ro)
    filled(state, x[:, 0])
    np.testing.assert_allclose(
        old.refreshed({field})(0, x)[:, 0], oracles.values(fd.assemble(form)), atol=1e-12
    )
    np.testing.assert_array_equal(old(0, x), before)


def test_the_slopes_of_an_older_checkpoint_keep_their_meaning():
    V, F = with_a_cofunction()
    space, state, time = Space(V), fd.Function(V), fd.Constant(0.0)
    form = F(time, state, space.v).components()[0]
    term = ufl_term(space, form, state, time, lumped=False, degree=None)
    x, a = np.random.default_rng(0).normal(size=(2, V.dim(), 1))
    expected = term.jacobian(term.slope(0, x), a)
    stored = FormTerm(space, form, state, time).slope(0, x)
    np.testing.assert_allclose(term.refreshed(set()).jacobian(stored, a), expected)
    np.testing.assert_allclose(term.slope(0, x), stored)
    assert term.slope_size() == len(stored)


def test_what_assemble_would_refuse_is_refused():
    V, _ = upwind_transport()
    with pytest.raises(ValueError, match="must be restricted"):
        Stepper(model_of(V, lambda t, x, v: x * jump(v) * dS(degree=1)))
    with pytest.raises(TypeError, match="takes a form"):
        fg.integral(fd.Function(V))
    with pytest.raises(ValueError, match="no test or trial function"):
        fg.integral(fd.TestFunction(V) * dx)
