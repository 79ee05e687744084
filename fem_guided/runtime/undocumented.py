"""Everything that the package needs of Firedrake, PyOP2, TSFC, FInAT, FIAT and UFL beyond their manuals.

Any release of theirs may change these things without notice. So each use has a small function here, with a
test of its own in `test_undocumented.py`, and no other file may reach for them. After an upgrade, run those
tests first, and mend this file.
"""

import copy
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache, reduce
from typing import Any

import FIAT
import finat.ufl
import firedrake as fd
import gem
import numpy as np
import ufl
from finat.element_factory import as_fiat_cell, convert, create_element
from finat.finiteelementbase import FiniteElementBase
from finat.quadrature import make_quadrature
from firedrake import dmhooks
from firedrake.assemble import get_assembler
from firedrake.formmanipulation import split_form
from firedrake.function import CoordinatelessFunction
from firedrake.petsc import DEFAULT_KSP_PARAMETERS
from firedrake.preconditioners.asm import ASMPatchPC
from firedrake.solving_utils import KSPReasons, set_defaults
from tsfc.kernel_interface.common import lower_integral_type, set_quad_rule
from ufl.algorithms import compute_form_data, expand_derivatives, expand_indices
from ufl.algorithms.apply_integral_scaling import apply_integral_scaling
from ufl.algorithms.apply_restrictions import apply_restrictions, default_restriction_map
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.utils.stacks import StackDict

# Function spaces, boundary conditions and null spaces


def is_function_space(V: Any) -> bool:
    return isinstance(V, fd.functionspaceimpl.WithGeometry)


def owned_nodes(part: Any) -> int:
    """The number of nodes that this rank owns, in a space that is not mixed."""
    return part.dof_dset.size


def whole_space(part: Any) -> Any:
    """The space `V` from which this one was taken by `V.sub`, however many times."""
    return part if part.parent is None else whole_space(part.parent)


def node_numberings(V: Any) -> list[np.ndarray]:
    """The local numbers of each cell's nodes in each part. An extruded mesh gives only its lowest layer."""
    return [part.cell_node_map().values for part in V if part.cell_node_map()]


def cell_nodes(space: Any, halo: bool = False) -> np.ndarray:
    """The local numbers of each cell's nodes."""
    nodes = space.cell_node_map()
    mesh = space.mesh()
    values = nodes.values_with_halo if halo else nodes.values
    if not mesh.extruded:
        return values
    if mesh.variable_layers:
        raise ValueError("an extruded mesh must have the same number of layers everywhere")
    count = mesh.layers - 1
    layers = np.arange(count)[:, None]
    if nodes.offset_quotient is not None:
        # The extrusion is periodic: the top of the last layer is the bottom of the first.
        layers = (layers + nodes.offset_quotient) % count - nodes.offset_quotient % count
    return (values[:, None] + layers * nodes.offset).reshape(-1, nodes.arity)


def boundary_value(bc: fd.DirichletBC) -> Any:
    """The value as the user wrote it, before Firedrake interpolated it."""
    return bc._original_arg


def space_of_null_space(nullspace: fd.MixedVectorSpaceBasis) -> Any:
    return nullspace._function_space


def null_functions(basis: fd.VectorSpaceBasis) -> list[fd.Function] | None:
    """The Functions that span a null space, or None if it is that of the constants."""
    return None if basis._constant else list(basis._vecs)


# The data of Functions and Constants


def write_count(dat: Any) -> int:
    """A number that grows whenever these data are opened for writing."""
    return dat.dat_version


def count_a_write(dat: Any) -> None:
    dat.increment_dat_version()


def data_identity(field: Any) -> int:
    """A number that is the same each time that `sub` or `subfunctions` gives the same part of a Function."""
    return id(getattr(field, "topological", None))


class ComputedConstant(fd.Constant):
    """A scalar Constant that calls `compute` for its value whenever anyone asks for its data."""

    def compute(self) -> float:
        raise NotImplementedError

    def update(self) -> None:
        """Computes the value again. An assembler asks for the data only once, and so needs this call."""
        self._stored.data = self.compute()

    @property
    def dat(self) -> Any:
        self.update()
        return self._stored

    @dat.setter
    def dat(self, dat: Any) -> None:
        self._stored = dat


@contextmanager
def replaced(owner: type, name: str, value: Any) -> Iterator[None]:
    """Within this block, an attribute of a class has another value."""
    with ExitStack() as undo:
        if name in vars(owner):
            undo.callback(setattr, owner, name, vars(owner)[name])
        else:
            undo.callback(delattr, owner, name)
        setattr(owner, name, value)
        yield


@contextmanager
def reporting_reads(report: Callable[[Any], None]) -> Iterator[None]:
    """Within this block, `report` gets the `dat` of every Constant and Function whose numbers are used."""

    def get(field: Any) -> Any:
        report(vars(field)["dat"])
        return vars(field)["dat"]

    def put(field: Any, dat: Any) -> None:
        vars(field)["dat"] = dat

    def silent_repr(constant: Any) -> str:
        """UFL sorts the operands of sums and products by this text, which is no use of the value."""
        return f"Constant({vars(constant)['dat'].data_ro}, name='{constant.name}', count={constant.count()})"

    with (
        replaced(fd.Constant, "dat", property(get, put)),
        replaced(CoordinatelessFunction, "dat", property(get, put)),
        replaced(fd.Constant, "__repr__", silent_repr),
    ):
        yield


@contextmanager
def hooked_into_ufl(
    holds: Callable[[Any], bool], equals: Callable[[Any, Any], bool], around_bcs: Callable[[Any], Any]
) -> Iterator[None]:
    """Within this block, `if condition` calls `holds`, and a user's `expression == other` calls `equals`.

    The decorator `around_bcs` wraps the constructor of `DirichletBC`, which interpolates its value.
    """
    new_conditional = ufl.classes.Conditional.__new__

    def conditional(cls: type, condition: Any, true_value: Any, false_value: Any) -> Any:
        """UFL compares the two branches, and that must not pass for a user's comparison with a number."""
        return new_conditional(cls, condition, ufl.as_ufl(true_value), ufl.as_ufl(false_value))

    with (
        replaced(fd.DirichletBC, "__init__", around_bcs(fd.DirichletBC.__init__)),
        replaced(ufl.classes.Condition, "__bool__", holds),
        replaced(ufl.classes.Operator, "__eq__", equals),
        replaced(ufl.classes.Conditional, "__new__", staticmethod(conditional)),
    ):
        yield


# Expressions and forms


def evaluate_constants(expression: Any, component: tuple[int, ...] = ()) -> Any:
    """The value of an expression, or the truth of a condition, that holds only numbers and Constants."""
    return expression.evaluate((), {}, component, StackDict())


def with_operands(node: Any, operands: list[Any]) -> Any:
    """The same operation on other operands."""
    return node._ufl_expr_reconstruct_(*operands)


def with_expanded_indices(expression: Any) -> Any:
    """UFL's `expand_indices`, which by itself fails if Irksome was imported before Firedrake."""
    ufl.classes.all_ufl_classes.update(ufl.classes.Expr._ufl_all_classes_)
    return expand_indices(expression)


def is_linear_in_its_arguments(form: ufl.Form) -> bool:
    try:
        check_form_arity(remove_complex_nodes(expand_derivatives(form)), form.arguments())
    except ArityMismatch:
        return False
    return True


def math_function_name(node: ufl.classes.MathFunction) -> str:
    """UFL's name for a function such as `sin`. It is also the name in C, except for `ln`."""
    return node._name


def form_assembler(form: ufl.BaseForm, **options: Any) -> Any:
    """An object that assembles one form many times, with less overhead than `fd.assemble`.

    Its `allocate()` gives an empty result, and its `assemble(tensor=None)` fills one.
    """
    return get_assembler(form, **options)


def mixed_blocks(form: ufl.Form) -> Iterator[tuple[int, ufl.Form]]:
    """For each part of a mixed space that a linear form tests, its index and the form on that part alone."""
    for (index,), block in split_form(form):
        if isinstance(block, ufl.Form) and block.arguments():
            yield index, block


def is_over_cells_or_facets(integral: ufl.Integral) -> bool:
    return integral.integral_type() in default_restriction_map


def with_restricted_terminals(integrand: Any) -> Any:
    """The same integrand, with each "+" and "-" moved down to the fields and their gradients."""
    return apply_restrictions(integrand)


def integrals_with_rules(form: ufl.Form, mesh: Any) -> Iterator[tuple[str, tuple[Any, ...], Any, Any]]:
    """The type, the subdomains, the quadrature rule and the integrand of each integral that Firedrake makes.

    Among the subdomains, "otherwise" stands for all that no other integral of that type names.
    """
    for group in compute_form_data(form, do_apply_restrictions=False).integral_data:
        functions = [*form.arguments(), mesh.coordinates, *group.integral_coefficients]
        for integral in group.integrals:
            # The scaling raises the estimated degree on cells that are not affine.
            settings = fd.parameters["form_compiler"] | apply_integral_scaling(integral).metadata()
            settings = {name: value for name, value in settings.items() if value not in (None, "auto")}
            set_quad_rule(settings, mesh.ufl_cell(), group.integral_type, functions)
            yield group.integral_type, group.subdomain_id, settings["quadrature_rule"], integral.integrand()


def measure_with_rule(kind: str, mesh: Any, markers: Any, rule: Any) -> ufl.Measure:
    """A measure that integrates with a rule from `integrals_with_rules`."""
    rule = copy.copy(rule)
    rule.ufl_signature = repr(rule)  # The signature of the form needs this.
    # Without a degree, TSFC would take the rule from the element.
    return ufl.Measure(kind, mesh, markers, {"quadrature_rule": rule, "quadrature_degree": 0})


# Elements and quadrature rules


def reference_cell(part: Any) -> Any:
    """FIAT's reference cell of a space that is not mixed."""
    return part.finat_element.cell


def has_vertex_dofs(part: Any) -> bool:
    return bool(part.finat_element.entity_dofs().get(0, {}).get(0))


def is_macro(V: Any) -> bool:
    """Whether some basis function is only piecewise polynomial within a cell."""
    return any(part.finat_element.complex.is_macrocell() for part in V)


def _scalar_element(part: Any) -> Any:
    return getattr(part.finat_element, "base_element", part.finat_element)


def has_nodal_basis(part: Any) -> bool:
    """Whether each basis function is 1 at a point of the cell where the others vanish."""
    return _has_nodal_basis(_scalar_element(part))


@cache
def _has_nodal_basis(element: Any) -> bool:
    try:
        points = np.asarray(element.dual_basis[1].points)
        table = _fiat_element(element).tabulate(0, points)[(0,) * points.shape[1]]
    except NotImplementedError:
        return False
    if table.shape != (len(points), len(points)) or points.min() < -1e-10 or points.max() > 1 + 1e-10:
        return False
    ones = np.isclose(table, 1, rtol=0, atol=1e-10)
    is_permutation = (ones.sum(axis=0) == 1).all() and (ones.sum(axis=1) == 1).all()
    return bool(is_permutation and np.allclose(table, ones, rtol=0, atol=1e-10))


def _fiat_element(element: Any) -> Any:
    """FIAT's form of a FInAT element. FInAT's own conversion fails for the three factors of a hexahedron."""
    factors = getattr(getattr(element, "product", None), "factors", ())
    if len(factors) == 3:
        return reduce(FIAT.TensorProductElement, [factor.fiat_equivalent for factor in factors])
    return element.fiat_equivalent


def tabulate(part: Any, points: np.ndarray, order: int = 0) -> dict[tuple[int, ...], np.ndarray]:
    """The derivatives of a scalar basis at reference points, each of shape (point, basis function)."""
    tables = _tables(_fiat_element(_scalar_element(part)), points, order)
    return {key: table.T for key, table in tables.items()}


def _tables(element: Any, points: np.ndarray, order: int) -> dict[tuple[int, ...], np.ndarray]:
    """Does what FIAT's `tabulate` does, without its loop in Python over the points of a product element."""
    if isinstance(element, FIAT.tensor_product.FlattenedDimensions):
        element = element.element
    if not isinstance(element, FIAT.TensorProductElement) or element.value_shape():
        return element.tabulate(order, points)
    axes = element.A.get_reference_element().get_spatial_dimension()
    left = _tables(element.A, points[:, :axes], order)
    right = _tables(element.B, points[:, axes:], order)
    return {
        first + second: (left[first][:, None] * right[second]).reshape(-1, len(points))
        for first, second in itertools.product(left, right)
        if sum(first + second) <= order
    }


def simplex_rule(dimension: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The points and the weights of a quadrature rule on the reference simplex."""
    rule = FIAT.create_quadrature(FIAT.ufc_simplex(dimension), degree)
    return rule.get_points(), rule.get_weights()


def default_rule(cell: Any, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The points of Firedrake's rule on a simplex, and their shares of its volume.

    They come in the order in which the space of `quadrature_element` numbers them within a cell.
    """
    rule = make_quadrature(as_fiat_cell(cell), degree)
    order = create_element(quadrature_element(cell, degree)).entity_dofs()[cell.topological_dimension][0]
    return rule.point_set.points[order], np.asarray(rule.weights)[order] / np.sum(rule.weights)


def quadrature_element(cell: Any, degree: int) -> Any:
    """The element with a dof at each point of the default rule. Firedrake has one, except on hexahedra."""
    if cell.cellname == "hexahedron":
        return point_element(cell, "cell", make_quadrature(as_fiat_cell(cell), degree))
    return fd.FiniteElement("Quadrature", cell, degree, quad_scheme="default")


def point_element(cell: Any, kind: str, rule: Any) -> "PointElement":
    """The element with a dof at each point of a rule, on the cell or on each facet that `kind` is over.

    Each basis function is 1 at its point and 0 at the others. So a form that is tested against it gives the
    integrand at every point, times the point's weight, and Firedrake's own kernels do all the evaluation.
    """
    reference = as_fiat_cell(cell)
    dimension, _ = lower_integral_type(reference, kind)
    points = tuple(index.extent for index in rule.point_set.indices)
    return PointElement(cell, len(reference.get_topology()[dimension]), points)


class PointElement(finat.ufl.FiniteElement):
    """The element for a rule whose points form an array of shape `points`, on so many `entities`."""

    def __new__(cls, cell: Any, entities: int, points: tuple[int, ...]) -> "PointElement":
        return object.__new__(cls)

    def __init__(self, cell: Any, entities: int, points: tuple[int, ...]) -> None:
        self.entities = entities
        self.points = points
        family = "DQ" if cell.cellname == "hexahedron" else "Quadrature"  # Firedrake allows few on hexahedra
        # Firedrake's caches on disk know an element by this text, so it must change if the basis does.
        super().__init__(family, cell, 1, variant=f"{points} points on each of {entities} entities of a cell")

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.cell, self.entities, self.points

    def reconstruct(self, cell: Any = None) -> "PointElement":
        return PointElement(cell or self.cell, self.entities, self.points)


class _PointBasis(FiniteElementBase):
    """The element as the form compiler sees it. All its basis functions belong to the inside of the cell."""

    degree = 0
    formdegree = None
    mapping = "affine"
    value_shape = ()

    def __init__(self, element: PointElement) -> None:
        self._cell = as_fiat_cell(element.cell)
        self._shape = (element.entities, *element.points)

    @property
    def cell(self) -> Any:
        return self._cell

    @property
    def complex(self) -> Any:
        return self._cell

    @property
    def index_shape(self) -> tuple[int, ...]:
        return self._shape

    def space_dimension(self) -> int:
        return math.prod(self._shape)

    def entity_dofs(self) -> dict[Any, dict[int, list[int]]]:
        topology = self._cell.get_topology()
        dofs: dict[Any, dict[int, list[int]]] = {
            dimension: {entity: [] for entity in entities} for dimension, entities in topology.items()
        }
        dofs[self._cell.get_dimension()][0] = list(range(self.space_dimension()))
        return dofs

    def basis_evaluation(
        self, order: int, ps: Any, entity: Any = None, coordinate_mapping: Any = None
    ) -> Any:
        _, number = entity or (None, 0)
        functions = self.get_indices()
        entities = self._shape[0]
        values = gem.Indexed(gem.Literal(np.eye(entities)[number]), functions[:1])
        for point, function in zip(ps.indices, functions[1:], strict=True):
            # Facets are numbered and turned at run time, and TSFC can do that to tables only.
            table = gem.Indexed(gem.Literal(np.eye(point.extent)), (point, function))
            values = gem.Product(values, gem.Delta(point, function) if entities == 1 else table)
        return {(0,) * self._cell.get_spatial_dimension(): gem.ComponentTensor(values, functions)}

    def point_evaluation(
        self, order: int, refcoords: Any, entity: Any = None, coordinate_mapping: Any = None
    ) -> Any:
        raise NotImplementedError("this element has values at its quadrature points only")


@convert.register(PointElement)
def _convert(element: PointElement, **options: Any) -> tuple[_PointBasis, set[str]]:
    return _PointBasis(element), set()


# Solvers


def default_factorisation_package() -> str:
    return DEFAULT_KSP_PARAMETERS["pc_factor_mat_solver_type"]


def with_solver_defaults(options: Mapping[str, Any], rtol: float) -> dict[str, Any]:
    """Flat PETSc options, completed as `fd.solve` completes them, but with this default tolerance."""
    return set_defaults(options, (), ksp_defaults={**DEFAULT_KSP_PARAMETERS, "ksp_rtol": rtol})


def ksp_reason_name(reason: int) -> str:
    return str(KSPReasons.get(reason, reason))


def preconditioner_needs_a_form(kind: Any) -> bool:
    """All of Firedrake's preconditioners do, and those derived from them, apart from the ASM family."""
    if not isinstance(kind, type) or issubclass(kind, ASMPatchPC):
        return False
    return any(base.__module__.startswith("firedrake.") for base in kind.__mro__)


def petsc_dm(V: Any) -> Any:
    """The DM through which a preconditioner finds the fields and the mesh of a space."""
    return V.dm


def with_fields_known(dm: Any, solver: object) -> AbstractContextManager[Any]:
    """Within this block, Firedrake answers PETSc's questions about the fields of a DM."""
    return dmhooks.add_hooks(dm, solver, appctx=None, save=False)
