"""From a coarse space to a finer one that contains it, and noise the other way."""

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
import scipy.sparse as sp

from ..algebra.linear import Linear, Scale, Sparse
from ..algebra.space import Space
from ..equation.covariances import Covariance, Modes, SquareRoot


class Transfer:
    """Between two nested spaces. `prolongation` takes coarse fields to the fine space."""

    def __init__(self, coarse: Space, fine: Space) -> None:
        self.coarse = coarse
        self.fine = fine
        self.same = coarse.V == fine.V
        self.prolongation: Linear = Scale(fine.size)
        if self.same:
            return
        fault = "the spaces of successive levels must be nested, from coarse to fine, as in a MeshHierarchy"
        try:
            self.prolongation = Sparse(fd.assemble(fd.interpolate(coarse.u, fine.V), mat_type="aij").petscmat)
        except fd.DofNotDefinedError as error:
            raise ValueError(fault) from error
        # The spaces are nested if the prolongation keeps inner products.
        mass = coarse.assembled(coarse.mass())
        defect = self._restricted(fine.mass()).plus(-1, mass)
        if not defect.matrix.norm() <= 1e-8 * mass.matrix.norm():
            raise ValueError(fault)

    def _restricted(self, mass: Linear) -> Sparse:
        assert isinstance(self.prolongation, Sparse)
        return Sparse(self.fine.assembled(mass).matrix.ptap(self.prolongation.matrix))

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
        return self.coarse.from_rows(rows).T

    def restrict(
        self, noise: Covariance, source: np.ndarray, normals: Callable[[int], np.ndarray]
    ) -> np.ndarray:
        """From a block drawn from the fine source of `noise`, one with the law of the coarse source.

        `normals(rows)` gives a block of independent standard normals.
        """
        if self.same or isinstance(noise, Modes):
            return source
        if isinstance(noise, SquareRoot):
            raise TypeError(
                "the noise of a SquareRoot cannot be carried to another mesh; use Matern or Modes"
            )
        if not noise.lumped:
            return self.prolongation.T @ source
        if self.fine.degree > 1:
            raise ValueError("lumped noise can be carried to another mesh only for elements of degree 1")
        load = self.prolongation.T @ (np.sqrt(self.fine.node_weights)[:, None] * source)
        load += self._remainder @ normals(self._remainder.shape[1])
        return load / np.sqrt(self.coarse.node_weights)[:, None]
