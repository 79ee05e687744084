"""The numbers in Functions, and whether they are values at points.

For an element whose coefficients are not such values, a Lagrange space stands in: its nodal space.
"""

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..runtime.undocumented import has_nodal_basis


def coefficients(field: Any) -> np.ndarray:
    """A copy of the owned values of a Function or Cofunction, in the order of PETSc's rows."""
    return np.concatenate([part.data_ro.ravel() for part in field.dat])


def filled(field: Any, values: np.ndarray) -> Any:
    """Writes such values into a Function or Cofunction, and returns it."""
    start = 0
    for part in field.dat:
        data = part.data_wo
        data[...] = values[start : start + data.size].reshape(data.shape)
        start += data.size
    return field


def scalar_parts(expression: Any) -> list[Any]:
    """The scalar components of a UFL expression."""
    return [expression[index] for index in np.ndindex(expression.ufl_shape)]


def is_nodal(V: Any) -> bool:
    """Whether each coefficient is the value of one scalar component at one point."""
    return all(_is_nodal_part(part) for part in V)


def _is_nodal_part(part: Any) -> bool:
    element = part.ufl_element()
    if element.family() == "Real":
        return True
    if element.mapping() != "identity" or part.block_size != part.value_size:
        return False
    return has_nodal_basis(part)


def nodal_space(V: Any) -> Any:
    """`V` if it is nodal, and otherwise the Lagrange space of the same shape, degree and continuity."""
    if is_nodal(V):
        return V
    parts = [part.collapse() if _is_nodal_part(part) else _lagrange_space(part) for part in V]
    return parts[0] if len(parts) == 1 else fd.MixedFunctionSpace(parts)


def is_continuous(part: Any) -> bool:
    return part.ufl_element().sobolev_space <= ufl.H1


def continuous_space(V: Any) -> Any:
    """`V`, with a continuous Lagrange space in place of each part that is not continuous."""
    parts = [part.collapse() if is_continuous(part) else _lagrange_space(part, continuous=True) for part in V]
    return parts[0] if len(parts) == 1 else fd.MixedFunctionSpace(parts)


def _lagrange_space(part: Any, continuous: bool = False) -> Any:
    element = part.ufl_element()
    mesh = part.mesh()
    degree = element.embedded_superdegree
    if continuous or element in ufl.H1:
        family, degree = "CG", max(degree, 1)
    else:
        family = "DQ" if mesh.ufl_cell().cellname in ("quadrilateral", "hexahedron") else "DG"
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
