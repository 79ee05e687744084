"""Fields from one copy of a mesh to another, whose numbering and partition may differ: a loaded result's
mesh is such a copy of the model's."""

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..fem.functionals import nodal_interpolation
from ..fem.space import Space
from ..linalg.linear import Linear, product
from ..runtime.parallel import chunks


class CoefficientMap:
    """It copies coefficients from `source`, the space of a result, to `target`, the space of `what`. The two
    must be alike."""

    def __init__(self, source: Space, target: Space, what: str) -> None:
        self._target = target
        self._operator = None if source.V == target.V else _operator(source, target, what)

    def __call__(self, states: np.ndarray) -> np.ndarray:
        """Copy these states, which are one to a row. Within one space they are returned as they are."""
        if self._operator is None:
            return states
        carried = np.empty((len(states), self._target.size))
        for rows in chunks(len(states), 8 * self._target.size, self._target.comm):
            carried[rows] = (self._operator @ np.ascontiguousarray(states[rows].T)).T
        return carried


def _operator(source: Space, target: Space, what: str) -> Linear:
    if MPI.Comm.Compare(source.comm, target.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise ValueError(
            f"the result's mesh is on other ranks than that of {what}: load it with the same comm= or "
            "ensemble="
        )
    mismatch = ValueError(f"the result is in another function space, or on another mesh, than {what}")
    if _outline(source) != _outline(target):
        raise mismatch
    through = _with_nodes_inside(target)
    interpolation = nodal_interpolation(source.nodal, through)
    if interpolation is None:
        raise mismatch
    operator = product(interpolation, source.to_nodal)
    if through is not target:
        loads = target.matrices.assemble(fd.inner(through.u, target.v) * fd.dx)
        operator = product(target.inverse_mass(), loads, operator)

    # Only the same space on the same cells keeps the norm of a rough field.
    rough = np.cos((source.first_row + np.arange(source.size)) ** 2.0)
    before = fd.norm(source.function(rough))
    if abs(fd.norm(target.function(operator @ rough)) - before) > 1e-6 * before:
        raise mismatch
    return operator


def _outline(space: Space) -> tuple[int, ...]:
    return space.V.dim(), space.mesh.geometric_dimension, *(part.value_size for part in space.V)


def _with_nodes_inside(space: Space) -> Space:
    """Return the nodal space, or for a discontinuous field one with no nodes between two cells, where such a
    field cannot be read."""
    nodal = space.nodal
    parts = [part.collapse() for part in nodal.V]
    on_edges = [part.ufl_element().variant() not in (None, "spectral") for part in parts]
    if not any(on_edges):
        return nodal
    parts = [
        part.reconstruct(variant="spectral") if moves else part
        for part, moves in zip(parts, on_edges, strict=True)
    ]
    return Space(parts[0] if len(parts) == 1 else fd.MixedFunctionSpace(parts))
