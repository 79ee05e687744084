"""Which elements have point values as their coefficients, and the nodal space that stands in for the rest."""

from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from .geometry import fiat_element


def is_nodal(V: Any) -> bool:
    """Whether each coefficient is the value of one scalar component at one point."""
    return all(_is_nodal_part(part) for part in V)


def _is_nodal_part(part: Any) -> bool:
    element = part.ufl_element()
    if element.family() == "Real":
        return True
    if element.mapping() != "identity" or part.block_size != part.value_size:
        return False
    return _has_nodal_basis(getattr(part.finat_element, "base_element", part.finat_element))


@cache
def _has_nodal_basis(element: Any) -> bool:
    """Whether each basis function is 1 at a point of the cell where the others vanish."""
    try:
        points = np.asarray(element.dual_basis[1].points)
        table = fiat_element(element).tabulate(0, points)[(0,) * points.shape[1]]
    except NotImplementedError:
        return False
    if table.shape != (len(points), len(points)) or points.min() < -1e-10 or points.max() > 1 + 1e-10:
        return False
    ones = np.isclose(table, 1, rtol=0, atol=1e-10)
    is_permutation = (ones.sum(axis=0) == 1).all() and (ones.sum(axis=1) == 1).all()
    return bool(is_permutation and np.allclose(table, ones, rtol=0, atol=1e-10))


def is_macro(V: Any) -> bool:
    """Whether some basis function is only piecewise polynomial within a cell."""
    return any(part.finat_element.complex.is_macrocell() for part in V)


def nodal_space(V: Any) -> Any:
    """`V` if it is nodal, and otherwise the Lagrange space of the same shape, degree and continuity."""
    if is_nodal(V):
        return V
    parts = [part.collapse() if _is_nodal_part(part) else _lagrange_space(part) for part in V]
    return parts[0] if len(parts) == 1 else fd.MixedFunctionSpace(parts)


def _lagrange_space(part: Any) -> Any:
    element = part.ufl_element()
    mesh = part.mesh()
    if element in ufl.H1:
        family = "CG"
    else:
        family = "DQ" if mesh.ufl_cell().cellname in ("quadrilateral", "hexahedron") else "DG"
    degree = element.embedded_superdegree
    shape = part.value_shape
    if not shape:
        return fd.FunctionSpace(mesh, family, degree)
    if len(shape) == 1:
        return fd.VectorFunctionSpace(mesh, family, degree, dim=shape[0])
    return fd.TensorFunctionSpace(mesh, family, degree, shape=shape)


def nodal_function(function: fd.Function) -> fd.Function:
    """The same field, in its nodal space."""
    V = function.function_space()
    return function if is_nodal(V) else fd.Function(nodal_space(V)).interpolate(function)


def interpolating(bc: fd.DirichletBC) -> fd.DirichletBC:
    """The same condition, with a plain number interpolated: Firedrake would copy it into the coefficients."""
    V = bc.function_space()
    if not isinstance(bc.function_arg, ufl.classes.ScalarValue) or is_nodal(V):
        return bc
    value = fd.Constant(np.full(V.value_shape, float(bc.function_arg)))
    return fd.DirichletBC(V, value, bc.sub_domain)
