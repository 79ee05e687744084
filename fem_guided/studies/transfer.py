"""From a coarse space to a finer one that contains it, and noise the other way.

Meshes of a curved surface are nested only up to its curvature. There the fine nodes read the nearest places
on the coarse mesh, and the noise is corrected so that it still has exactly the coarse law.
"""

from collections.abc import Callable
from functools import cached_property, partial

import firedrake as fd
import numpy as np
import scipy.sparse as sp

from ..equation.covariances import Covariance, Modes, SquareRoot
from ..fem.functionals import nodal_interpolation
from ..fem.space import Space
from ..linalg.linear import Linear, Scale, Sparse

_NOT_NESTED = "the spaces of successive levels must be nested, from coarse to fine, as in a MeshHierarchy"
_CURVED_DEFECT = 0.5  # the relative change in the mass matrix that curvature may explain
_MOST_TERMS = 200


def _prolongation(coarse: Space, fine: Space) -> Sparse:
    # Firedrake's interpolation between meshes knows neither curvature nor a periodic extrusion.
    is_special = coarse.geometry.is_surface or coarse.mesh.extruded_periodic
    if is_special and coarse.is_nodal and fine.is_nodal and coarse.mesh is not fine.mesh:
        matrix = nodal_interpolation(coarse, fine)
        if matrix is None:
            raise ValueError(_NOT_NESTED)
        return matrix
    try:
        return Sparse(fd.assemble(fd.interpolate(coarse.u, fine.V), mat_type="aij").petscmat)
    except fd.DofNotDefinedError as error:
        raise ValueError(_NOT_NESTED) from error


class Transfer:
    """Between two nested spaces. `prolongation` takes coarse fields to the fine space."""

    def __init__(self, coarse: Space, fine: Space) -> None:
        self.coarse = coarse
        self.fine = fine
        self.same = coarse.V == fine.V
        self.prolongation: Linear = Scale(fine.size)
        if self.same:
            return
        self.prolongation = _prolongation(coarse, fine)

        # The spaces are nested if the prolongation keeps inner products.
        self._fine_mass = self._restricted(fine.mass())
        mass = coarse.matrices.as_sparse(coarse.mass())
        self._mass_defect = mass.plus(-1, self._fine_mass)
        defect = self._mass_defect.matrix.norm() / mass.matrix.norm()
        self._is_exact = defect <= 1e-8
        is_curved = coarse.geometry.is_surface and fine.V.dim() > coarse.V.dim()
        if not (self._is_exact or (is_curved and defect <= _CURVED_DEFECT)):
            raise ValueError(_NOT_NESTED)

    def _restricted(self, mass: Linear) -> Sparse:
        assert isinstance(self.prolongation, Sparse)
        return Sparse(self.fine.matrices.as_sparse(mass).matrix.ptap(self.prolongation.matrix))

    @cached_property
    def _remainder(self) -> Linear:
        """A root of what the coarse lumped mass has beyond the restricted fine one. That is a graph
        Laplacian, so the root has a column for each edge."""
        entries = sp.triu(self._restricted(self.fine.mass(True)).rows(), self.coarse.first_row + 1, "coo")
        count = entries.nnz
        weights = np.sqrt(np.maximum(entries.data, 0))
        ends = np.concatenate([self.coarse.first_row + entries.row, entries.col])
        rows = sp.csr_array(
            (np.concatenate([weights, -weights]), (np.tile(np.arange(count), 2), ends)),
            (count, self.coarse.V.dim()),
        )
        return self.coarse.matrices.from_rows(rows).T

    @cached_property
    def _inverse_fine_mass(self) -> Linear:
        return self.coarse.matrices.inverse(self._fine_mass)

    def _with_coarse_mass(self, loads: np.ndarray) -> np.ndarray:
        """From loads whose covariance is the restricted fine mass `B`, loads with the coarse mass `M`.

        They are multiplied by `(M B⁻¹)^½ = (I + (M − B) B⁻¹)^½`, by the binomial series.
        """
        if self._is_exact:
            return loads
        comm = self.coarse.comm
        size = comm.allreduce(np.square(loads).sum())
        term = loads
        for k in range(_MOST_TERMS):
            term = (0.5 - k) / (k + 1) * (self._mass_defect @ (self._inverse_fine_mass @ term))
            loads = loads + term
            if comm.allreduce(np.square(term).sum()) <= 1e-24 * size:
                return loads
        raise ValueError(_NOT_NESTED)

    def restrict(
        self, noise: Covariance, source: np.ndarray, normals: Callable[[int], np.ndarray]
    ) -> np.ndarray:
        """From a block drawn from the fine source of `noise`, one with the law of the coarse source.

        `normals(rows)` gives a block of independent standard normals.
        """
        if self.same or isinstance(noise, Modes):
            return source
        if len(noise.terms) > 1:
            return self._restrict_terms(noise.terms, source, normals)
        if isinstance(noise, SquareRoot):
            raise TypeError(
                "the noise of a SquareRoot cannot be carried to another mesh; use Matern or Modes"
            )
        if not noise.lumped:
            return self._with_coarse_mass(self.prolongation.T @ source)
        if self.fine.degree > 1:
            raise ValueError("lumped noise can be carried to another mesh only for elements of degree 1")
        load = self.prolongation.T @ (np.sqrt(self.fine.node_weights)[:, None] * source)
        load += self._remainder @ normals(self._remainder.shape[1])
        return load / np.sqrt(self.prolongation.T @ self.fine.node_weights)[:, None]

    def _restrict_terms(
        self, terms: list[Covariance], source: np.ndarray, normals: Callable[[int], np.ndarray]
    ) -> np.ndarray:
        """The same for a sum. Each term has its own rows of the source, and its own share of the normals."""

        def share(k: int, rows: int) -> np.ndarray:
            return normals(len(terms) * rows)[k * rows : (k + 1) * rows]

        restricted = []
        for k, term in enumerate(terms):
            size = term.root(self.coarse).operator.shape[1] if isinstance(term, Modes) else self.fine.size
            own, source = np.split(source, [size])
            restricted.append(self.restrict(term, own, partial(share, k)))
        return np.vstack(restricted)
