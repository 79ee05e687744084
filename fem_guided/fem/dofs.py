"""How the dofs of a function space are numbered as the rows of a block, and where they lie."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakValueDictionary

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from ..linalg.node import Node, total_node
from ..runtime.parallel import digest, everywhere, total
from ..runtime.undocumented import cell_nodes, is_function_space, node_numberings, owned_nodes
from .fields import filled, is_nodal, scalar_parts
from .geometry import Geometry, MeshSnapshot

_GEOMETRIES: WeakValueDictionary[tuple[int, int], Geometry] = WeakValueDictionary()


def check_space(V: Any) -> None:
    if not is_function_space(V):
        raise TypeError(f"V must be a Firedrake function space, not {type(V).__name__}")
    if any(part.ufl_element().family() == "Real" for part in V):
        raise ValueError(
            "the state cannot have a part in the Real space. For a number that is the same everywhere, "
            "use a DG0 part with noise from fg.Modes, or a parameter"
        )


@dataclass(frozen=True)
class Component:
    """One scalar component: its own space, and the local row of each of its owned nodes."""

    space: Any
    rows: np.ndarray


class Dofs:
    """The dofs of the function space `V`, as the rows of blocks.

    This rank owns `size` rows, of which the first has the global number `first_row`. `u` and `v` are the
    trial and test functions. The coefficients are values at points only if `is_nodal`.
    """

    def __init__(self, V: Any) -> None:
        check_space(V)
        self.V = V
        self.mesh = V.mesh().unique()
        self.mesh_snapshot = MeshSnapshot(self.mesh)
        self.is_nodal = is_nodal(V)
        self.comm = V.comm
        self.size = sum(owned_nodes(part) * part.block_size for part in V)
        self.first_row = self.comm.scan(self.size) - self.size
        self.degree = max(int(np.max(part.ufl_element().degree())) for part in V)
        self.u = fd.TrialFunction(V)
        self.v = fd.TestFunction(V)

    def function(self, values: np.ndarray, name: str | None = None) -> fd.Function:
        return filled(fd.Function(self.V, name=name), values)

    def cofunction(self, values: np.ndarray) -> fd.Cofunction:
        return filled(fd.Cofunction(self.V.dual()), values)

    def expression(self, name: str, value: Any) -> Any:
        """A number, an expression, or a list of them, as an expression with this space's shape."""
        if isinstance(value, np.ndarray) and value.shape == self.u.ufl_shape:
            value = value.tolist()
        try:
            value = ufl.as_tensor(value) if isinstance(value, (list, tuple)) else ufl.as_ufl(value)
            shape = value.ufl_shape
        except (ValueError, AttributeError):
            message = f"{name} must be a number, a UFL expression or a Function, not {type(value).__name__}"
            raise TypeError(message) from None
        if isinstance(value, ufl.classes.Zero):
            return ufl.zero(self.u.ufl_shape)
        if shape != self.u.ufl_shape:
            raise ValueError(f"{name} has shape {shape}, but the state has shape {self.u.ufl_shape}")
        return value

    def inner(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """`leftᵀ right`, summed over the ranks."""
        return total(self.comm, left.T @ right)

    @cached_property
    def total(self) -> Node | None:
        """The node by which the kernels sum over the ranks."""
        return total_node(self.comm)

    @property
    def has_components(self) -> bool:
        """Whether each scalar component has coefficients of its own, in a basis that all cells share."""
        return all(
            part.ufl_element().mapping() == "identity" and part.block_size == part.value_size
            for part in self.V
        )

    @cached_property
    def components(self) -> list[Component]:
        """The scalar components, if `has_components`."""
        if not self.has_components:
            raise ValueError(
                f"this needs coefficients for each component, as in CG or DG, not {self.V.ufl_element()}"
            )
        result = []
        start = 0
        for part in self.V:
            element = part.ufl_element()
            scalar = fd.FunctionSpace(self.mesh, element.sub_elements[0] if part.value_shape else element)
            nodes = start + part.block_size * np.arange(owned_nodes(part))
            result += [Component(scalar, nodes + offset) for offset in range(part.block_size)]
            start += part.block_size * len(nodes)
        return result

    def component(self, index: int | None) -> int:
        """A user's `component=`, checked. On a scalar space it may be None."""
        count = len(scalar_parts(self.u))
        if index is None and count == 1:
            return 0
        if index is None or index not in range(count):
            raise ValueError(f"component must be one of 0 to {count - 1} on this space, not {index}")
        return index

    def rows_of_cells(self, component: int) -> np.ndarray:
        """The global rows of a component's nodes in each cell, those of the halo included."""
        own = self.components[component]
        numbers = fd.Function(own.space)
        numbers.dat.data_wo[:] = self.first_row + own.rows
        return numbers.dat.data_ro_with_halos.astype(PETSc.IntType)[cell_nodes(own.space, halo=True)]

    @cached_property
    def species(self) -> list[slice]:
        """The local rows of each part of the state that may have a unit of its own."""
        result = []
        start = 0
        for part in self.V:
            stop = start + owned_nodes(part) * part.block_size
            result += [slice(start + offset, stop, part.block_size) for offset in range(part.block_size)]
            start = stop
        return result

    def squares_by_species(self, block: np.ndarray) -> np.ndarray:
        """The sum of the squares of each species' entries, over all the ranks."""
        return total(self.comm, np.array([np.square(block[rows]).sum() for rows in self.species]))

    @cached_property
    def geometry(self) -> Geometry:
        """The spaces on a mesh share it, for as long as the mesh has not moved."""
        key = (id(self.mesh), MeshSnapshot(self.mesh).checksum)
        known = _GEOMETRIES.get(key)
        if not everywhere(self.comm, known is not None) or known is None:
            known = _GEOMETRIES[key] = Geometry(self.mesh)
        return known

    def nodes(self, component: int = 0) -> np.ndarray:
        """The coordinates of a component's owned nodes, in a nodal space."""
        vectors = fd.VectorFunctionSpace(self.mesh, self.components[component].space.ufl_element())
        field = fd.Function(vectors).interpolate(fd.SpatialCoordinate(self.mesh))
        return field.dat.data_ro.reshape(-1, self.geometry.dimension).copy()

    def layout(self) -> str:
        """A digest of which cells this rank holds, and of how it numbers their nodes."""
        return digest(self.geometry.cells, *node_numberings(self.V))
