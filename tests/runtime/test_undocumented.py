"""What the package assumes of Firedrake's insides. After an upgrade, a failure here names what changed."""

import math
import pickle

import firedrake as fd
import numpy as np
import pytest
import ufl
from firedrake.petsc import PETSc

from fem_guided.runtime import undocumented


@pytest.fixture(scope="module")
def mesh():
    return fd.UnitSquareMesh(2, 2)


@pytest.fixture(scope="module")
def V(mesh):
    return fd.FunctionSpace(mesh, "CG", 1)


@pytest.fixture(scope="module")
def W(mesh, V):
    return fd.VectorFunctionSpace(mesh, "CG", 1) * V


def test_spaces_are_told_from_other_things(mesh, V, W):
    assert [undocumented.is_function_space(thing) for thing in (V, W, W.sub(0))] == [True] * 3
    assert not any(map(undocumented.is_function_space, (mesh, V.dual(), fd.Function(V))))


def test_a_part_counts_its_nodes_and_knows_its_whole(V, W):
    assert [undocumented.owned_nodes(part) for part in W] == [9, 9]
    assert undocumented.whole_space(W.sub(0).sub(1)) == W
    assert undocumented.whole_space(V) == V


def test_the_nodes_of_a_cell_are_its_vertices(mesh, V, W):
    vertices = mesh.coordinates.dat.data_ro[undocumented.cell_nodes(V)]
    np.testing.assert_allclose(abs(np.linalg.det(vertices[:, 1:] - vertices[:, :1])), [0.25] * 8)
    np.testing.assert_array_equal(undocumented.node_numberings(W), [undocumented.cell_nodes(V, True)] * 2)


@pytest.mark.parametrize(("periodic", "nodes"), [(False, 12), (True, 9)])
def test_an_extruded_mesh_has_nodes_for_the_cells_of_every_layer(periodic, nodes):
    mesh = fd.ExtrudedMesh(fd.UnitIntervalMesh(2), 3, periodic=periodic)
    numbers = undocumented.cell_nodes(fd.FunctionSpace(mesh, "CG", 1))
    assert numbers.shape == (6, 4)
    assert len({frozenset(cell) for cell in numbers}) == 6
    np.testing.assert_array_equal(np.unique(numbers), np.arange(nodes))


def test_a_boundary_value_is_the_expression_that_was_given(mesh, V):
    value = fd.Constant(2.0) * fd.SpatialCoordinate(mesh)[0]
    assert undocumented.boundary_value(fd.DirichletBC(V, value, 1)) is value


def test_a_null_space_gives_its_parts(V, W):
    vector = fd.Function(V).assign(1.0)
    constants = fd.VectorSpaceBasis(constant=True, comm=V.comm)
    assert undocumented.null_functions(constants) is None
    assert undocumented.null_functions(fd.VectorSpaceBasis([vector])) == [vector]
    mixed = fd.MixedVectorSpaceBasis(W, [W.sub(0), constants])
    assert undocumented.space_of_null_space(mixed) == W
    assert list(mixed)[1] is constants


def test_writes_are_counted_and_reads_are_not(V, W):
    for field in (fd.Function(V), fd.Function(W)):
        counts = [undocumented.write_count(field.dat)]
        assert not field.subfunctions[0].dat.data_ro.any()
        assert undocumented.write_count(field.dat) == counts[0]
        field.subfunctions[0].dat.data[0] = 1
        counts.append(undocumented.write_count(field.dat))
        field.assign(2.0)
        counts.append(undocumented.write_count(field.dat))
        undocumented.count_a_write(field.dat)
        assert counts[0] < counts[1] < counts[2] < undocumented.write_count(field.dat)


def test_a_part_of_a_function_keeps_its_identity(W):
    x = fd.Function(W)
    assert undocumented.data_identity(x.sub(1)) == undocumented.data_identity(x.subfunctions[1])
    assert len({undocumented.data_identity(field) for field in (x, x.sub(0), x.sub(1))}) == 3


def test_a_computed_constant_is_up_to_date_for_those_who_read_it(mesh):
    values = [2.0]

    class Last(undocumented.ComputedConstant):
        def compute(self):
            return values[-1]

    constant = Last(0.0)
    assert float(constant) == 2
    assembler = undocumented.form_assembler(constant * fd.dx(domain=mesh))
    assert assembler.assemble() == pytest.approx(2)
    values.append(3.0)
    constant.update()
    assert assembler.assemble() == pytest.approx(3)


def test_replaced_attributes_come_back_after_an_error():
    class Base:
        inherited = 1

    class Owner(Base):
        own = staticmethod(len)

    before = dict(vars(Owner))
    with (
        pytest.raises(ZeroDivisionError),
        undocumented.replaced(Owner, "own", 2),
        undocumented.replaced(Owner, "inherited", 2),
    ):
        1 / (Owner.own - Owner.inherited)
    assert vars(Owner) == before


READS = {
    "float": lambda c, f: (float(c), c),
    "values": lambda c, f: (c.values(), c),
    "data": lambda c, f: (f.dat.data_ro, f),
    "copy": lambda c, f: (f.copy(deepcopy=True), f),
    "assemble a Constant": lambda c, f: (fd.assemble(c * f * fd.dx), c),
    "assemble a Function": lambda c, f: (fd.assemble(c * f * fd.dx), f),
    "interpolate": lambda c, f: (fd.Function(f.function_space()).interpolate(c * f), f),
}


@pytest.mark.parametrize("read", READS)
def test_every_way_to_the_numbers_is_reported(V, read):
    constant, function, reported = fd.Constant(2.0), fd.Function(V), []
    with undocumented.reporting_reads(reported.append):
        _, field = READS[read](constant, function)
    assert any(dat is field.dat for dat in reported)


def test_building_a_form_is_no_read_and_nothing_is_reported_afterwards(V):
    a, b, function, reported = fd.Constant(2.0), fd.Constant(3.0), fd.Function(V), []
    with undocumented.reporting_reads(reported.append):
        _ = (a * b + b * function + fd.sin(a)) * fd.dx
        text = repr(a)
    assert text == repr(a)
    assert float(a) == 2
    assert reported == []


def test_ufl_calls_the_hooks_for_the_users_own_comparisons_only(V):
    c, calls = fd.Constant(2.0), []

    def equals(expression, other):
        calls.append(other)
        return expression is other

    def around(construct):
        return lambda *given: calls.append("bc") or construct(*given)

    with undocumented.hooked_into_ufl(lambda condition: calls.append("if") is None, equals, around):
        assert c > 5
        assert (2 * c == 4) is False
        fd.DirichletBC(V, 0.0, 1)
        fd.conditional(c > 1, 2 * c, 7.0)
    assert [call for call in calls if isinstance(call, (str, int, float))] == ["if", 4, "bc"]
    with pytest.raises(ValueError, match="cannot be evaluated as bool"):
        bool(c > 5)


def test_expressions_of_constants_are_evaluated():
    c = fd.Constant(2.0)
    assert undocumented.evaluate_constants(fd.as_vector([c, fd.exp(c)]), (1,)) == pytest.approx(math.exp(2))
    assert undocumented.evaluate_constants(c > 1)
    assert not undocumented.evaluate_constants(c > 3)


def test_nodes_are_rebuilt_and_named_as_in_c(V):
    a, b = fd.Function(V), fd.Function(V)
    assert undocumented.with_operands(a / b, [b, a]) == b / a
    names = ["sqrt", "exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan", "erf"]
    assert [undocumented.math_function_name(getattr(ufl, name)(a)) for name in names] == names


def test_an_assembler_fills_the_same_matrix_with_new_values(V):
    c = fd.Constant(1.0)
    assembler = undocumented.form_assembler(
        c * fd.TrialFunction(V) * fd.TestFunction(V) * fd.dx, mat_type="aij"
    )
    matrix = assembler.allocate()
    for value in (2.0, 3.0):
        c.assign(value)
        assembler.assemble(tensor=matrix)
        assert matrix.petscmat.getValuesCSR()[2].sum() == pytest.approx(value)


def test_a_form_on_a_mixed_space_has_blocks_only_where_it_is_tested(W):
    ((index, block),) = undocumented.mixed_blocks(fd.TestFunctions(W)[1] * fd.dx)
    assert index == 1
    assert block.arguments()[0].function_space().dim() == 9


def test_integrals_over_cells_and_facets_are_told_from_others(V):
    f = fd.Function(V)
    form = f * fd.dx + f * fd.ds + f("+") * fd.dS + f * fd.ds_t + f("+") * fd.dS_h
    assert all(map(undocumented.is_over_cells_or_facets, form.integrals()))
    assert not undocumented.is_over_cells_or_facets((f * ufl.dP).integrals()[0])


def test_restrictions_move_down_to_the_fields(V):
    f = fd.Function(V)
    assert undocumented.with_restricted_terminals(fd.sin(f)("-")) == fd.sin(f("-"))


@pytest.mark.parametrize("quadrilateral", [False, True])
def test_the_rules_are_those_that_firedrake_assembles_with(quadrilateral):
    mesh = fd.UnitSquareMesh(1, 1, quadrilateral=quadrilateral)
    inexact = fd.exp(9 * fd.SpatialCoordinate(mesh)[0])
    for measure, expected in [(fd.dx, ("cell", ("otherwise",))), (fd.ds(3), ("exterior_facet", (3,)))]:
        ((kind, subdomains, rule, integrand),) = undocumented.integrals_with_rules(inexact * measure, mesh)
        assert (kind, subdomains) == expected
        own = undocumented.measure_with_rule(kind, mesh, measure.subdomain_id(), rule)
        element = undocumented.point_element(mesh.ufl_cell(), kind, rule)
        at_points = fd.assemble(
            integrand * fd.TestFunction(fd.FunctionSpace(mesh, element)) * own
        ).dat.data_ro
        assert at_points.sum() == pytest.approx(fd.assemble(inexact * measure), rel=1e-12)
        assert np.count_nonzero(at_points) == len(rule.point_set.points) * (
            mesh.num_cells() if kind == "cell" else 1
        )


def test_elements_are_classified(mesh, V):
    def space(*element, **options):
        return fd.FunctionSpace(mesh, *element, **options)

    assert undocumented.has_vertex_dofs(V)
    assert not undocumented.has_vertex_dofs(space("DG", 1))
    assert undocumented.is_macro(space("CG", 1, variant="alfeld"))
    assert not undocumented.is_macro(V)
    assert undocumented.has_nodal_basis(fd.VectorFunctionSpace(mesh, "CG", 2))
    assert not undocumented.has_nodal_basis(space("Bernstein", 2))


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "hexahedron"])
def test_a_tabulated_basis_reproduces_linear_functions(cell):
    if cell == "hexahedron":
        mesh = fd.UnitCubeMesh(1, 1, 1, hexahedral=True)
    else:
        mesh = fd.UnitSquareMesh(1, 1, quadrilateral=cell == "quadrilateral")
    V = fd.FunctionSpace(mesh, "CG", 1)
    corners = np.array(undocumented.reference_cell(V).get_vertices())
    axes = np.eye(corners.shape[1], dtype=int)
    points = np.array([[0.1, 0.2, 0.7], [0.5, 0.3, 0.4]])[:, : len(axes)]
    tables = undocumented.tabulate(V, points, order=1)
    np.testing.assert_allclose(tables[(0,) * len(axes)] @ corners, points)
    for axis in axes:
        np.testing.assert_allclose(tables[tuple(axis)] @ corners, [axis, axis], atol=1e-13)


def test_a_rule_on_the_reference_simplex_is_exact_to_its_degree():
    points, weights = undocumented.simplex_rule(3, 2)
    assert [weights.sum(), weights @ points[:, 0] ** 2] == pytest.approx([1 / 6, 1 / 60])


def test_the_default_rule_has_the_order_of_the_quadrature_space(mesh, V):
    points, shares = undocumented.default_rule(mesh.ufl_cell(), 4)
    Q = fd.FunctionSpace(mesh, undocumented.quadrature_element(mesh.ufl_cell(), 4))
    weighted = fd.assemble(fd.SpatialCoordinate(mesh)[0] * fd.TestFunction(Q) * fd.dx(degree=4)).dat.data_ro
    x = mesh.coordinates.dat.data_ro[undocumented.cell_nodes(V), 0] @ undocumented.tabulate(V, points)[0, 0].T
    np.testing.assert_allclose(weighted.reshape(8, -1), x * shares / 8, atol=1e-14)


def test_hexahedra_get_an_element_at_the_quadrature_points():
    mesh = fd.UnitCubeMesh(1, 1, 1, hexahedral=True)
    element = undocumented.quadrature_element(mesh.ufl_cell(), 3)
    assert isinstance(element, undocumented.PointElement)
    assert pickle.loads(pickle.dumps(element)) == element
    weights = fd.assemble(fd.TestFunction(fd.FunctionSpace(mesh, element)) * fd.dx(degree=3))
    np.testing.assert_allclose(weights.dat.data_ro, [1 / 8] * 8)


def test_solver_options_are_completed_as_firedrake_does():
    assert undocumented.with_solver_defaults({"ksp_type": "cg"}, 1e-9)["ksp_rtol"] == 1e-9
    assert undocumented.with_solver_defaults({"ksp_rtol": 0.1}, 1e-9)["ksp_rtol"] == 0.1
    direct = undocumented.with_solver_defaults({}, 1e-9)
    assert (direct["ksp_type"], direct["pc_type"]) == ("preonly", "lu")
    assert direct["pc_factor_mat_solver_type"] == undocumented.default_factorisation_package()
    assert undocumented.ksp_reason_name(PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT) == "DIVERGED_MAX_IT"


def test_the_preconditioners_that_need_a_form_are_known():
    kinds = [fd.MassInvPC, fd.PatchPC, fd.ASMStarPC, dict, None]
    assert list(map(undocumented.preconditioner_needs_a_form, kinds)) == [True, True, False, False, False]


def test_petsc_finds_the_fields_of_a_mixed_space(W):
    class Solver:
        pass

    dm = undocumented.petsc_dm(W)
    with undocumented.with_fields_known(dm, Solver()):
        _, rows, _ = dm.createFieldDecomposition()
    assert [field.getSize() for field in rows] == [18, 9]


def test_forms_that_are_linear_are_told_from_those_that_are_not(V, W):
    u, v = fd.TrialFunction(V), fd.TestFunction(V)
    (flow, pressure), (w, q) = fd.TrialFunctions(W), fd.TestFunctions(W)
    linear = [
        (fd.inner(fd.grad(u), fd.grad(v)) + u * v) * fd.dx,
        (fd.inner(fd.grad(flow), fd.grad(w)) - pressure * fd.div(w) + fd.div(flow) * q) * fd.dx,
    ]
    assert all(map(undocumented.is_linear_in_its_arguments, linear))
    assert not undocumented.is_linear_in_its_arguments(u * u.dx(0) * v * fd.dx)


def test_indices_are_expanded(V):
    gradient = fd.grad(fd.Function(V))
    expanded = undocumented.with_expanded_indices(gradient[ufl.i] * gradient[ufl.i])
    assert expanded == gradient[0] * gradient[0] + gradient[1] * gradient[1]
