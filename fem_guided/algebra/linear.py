"""Linear operators on blocks, built from PETSc matrices.

A block is a C-ordered array with this rank's rows and a column for each particle. `operator @ block` is
collective. Operators are immutable, so they can be shared and their factorisations kept.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import petsctools
import scipy.sparse as sp
from firedrake.petsc import PETSc
from mpi4py import MPI


class Linear(ABC):
    """`shape` holds the local sizes."""

    shape: tuple[int, int]

    @abstractmethod
    def apply(self, block: np.ndarray) -> np.ndarray:
        """The product with a two-dimensional block, as a new array."""

    @abstractmethod
    def transposed(self) -> "Linear": ...

    @cached_property
    def T(self) -> "Linear":
        return self.transposed()

    def view(self, block: np.ndarray) -> np.ndarray:
        """As `apply`, but the identity returns the block itself."""
        return self.apply(block)

    def __matmul__(self, block: np.ndarray) -> np.ndarray:
        if block.ndim == 1:
            return self.apply(block[:, None])[:, 0]
        return self.apply(block) if block.shape[1] else np.zeros((self.shape[0], 0))


class Scale(Linear):
    def __init__(self, size: int, factor: float = 1.0) -> None:
        self.shape, self.factor = (size, size), factor

    def apply(self, block: np.ndarray) -> np.ndarray:
        return self.factor * block

    def view(self, block: np.ndarray) -> np.ndarray:
        return block if self.factor == 1 else self.apply(block)

    def transposed(self) -> Linear:
        return Scale(self.shape[0], self.factor)


class Diagonal(Linear):
    def __init__(self, values: np.ndarray) -> None:
        self.shape, self.values = (len(values), len(values)), np.ascontiguousarray(values, dtype=float)

    def apply(self, block: np.ndarray) -> np.ndarray:
        return self.values[:, None] * block

    def transposed(self) -> Linear:
        return Diagonal(self.values)


@contextmanager
def _dense(block: np.ndarray, comm: Any) -> Iterator[PETSc.Mat]:
    """A PETSc copy of a block. It is destroyed at once: in parallel, PETSc would keep it until a clean-up."""
    size = ((block.shape[0], None), (None, block.shape[1]))
    matrix = PETSc.Mat().createDense(size, array=np.array(block, order="F"), comm=comm)
    try:
        matrix.assemble()
        yield matrix
    finally:
        matrix.destroy()


class Sparse(Linear):
    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix, self.shape = matrix, matrix.getLocalSize()

    @classmethod
    def from_rows(cls, rows: Any, local_columns: int | None, comm: MPI.Comm) -> "Sparse":
        """From this rank's rows, as a SciPy matrix with global column numbers."""
        rows = sp.csr_array(rows)
        rows.sum_duplicates()
        size = ((rows.shape[0], None), (local_columns, rows.shape[1]))
        csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
        return cls(PETSc.Mat().createAIJ(size, csr=csr, comm=comm))

    def rows(self) -> sp.csr_array:
        starts, columns, values = self.matrix.getValuesCSR()
        return sp.csr_array((values, columns, starts), shape=(self.shape[0], self.matrix.getSize()[1]))

    def apply(self, block: np.ndarray) -> np.ndarray:
        with _dense(block, self.matrix.comm) as columns:
            image = self.matrix.matMult(columns)
            result = np.array(image.getDenseArray(readonly=True), order="C")
            image.destroy()
        return result

    def transposed(self) -> "Sparse":
        return Sparse(self.matrix.transpose(PETSc.Mat()))

    def plus(self, factor: float, other: "Sparse") -> "Sparse":
        result = self.matrix.copy()
        result.axpy(factor, other.matrix, structure=PETSc.Mat.Structure.UNKNOWN)
        return Sparse(result)

    def equals(self, factor: float, other: "Sparse") -> bool:
        """Whether this is `factor * other`, to rounding."""
        return self.plus(-factor, other).matrix.norm() <= 1e-13 * self.matrix.norm()


class Solve(Linear):
    """The inverse of a sparse matrix: by PETSc's KSP with these parameters, or by any direct solver."""

    def __init__(self, of: Sparse, parameters: Mapping[str, Any] | None, original: "Solve | None" = None):
        self.of, self.parameters, self.shape = of, parameters, of.shape
        self.transpose_of = original

    @cached_property
    def _solver(self) -> tuple[PETSc.KSP, petsctools.OptionsManager]:
        parameters = dict(petsctools.flatten_parameters(self.parameters or {}))
        if "pc_type" not in parameters and "ksp_type" not in parameters:
            parameters["pc_type"] = "lu"
        if parameters.get("pc_type") in ("lu", "cholesky"):
            parameters.setdefault("ksp_type", "preonly")
            if self.of.matrix.comm.size > 1:
                parameters.setdefault("pc_factor_mat_solver_type", "mumps")
        # The weights assume exact solves.
        parameters = {"ksp_rtol": 1e-10, "ksp_error_if_not_converged": True, **parameters}
        options = petsctools.OptionsManager(parameters, "fem_guided_")
        ksp = PETSc.KSP().create(self.of.matrix.comm)
        ksp.setOperators(self.of.matrix)
        options.set_from_options(ksp)
        return ksp, options

    def apply(self, block: np.ndarray) -> np.ndarray:
        comm = self.of.matrix.comm
        with _dense(block, comm) as loads, _dense(np.zeros_like(block), comm) as solution:
            try:
                ksp, options = self._solver
                with options.inserted_options():
                    ksp.matSolve(loads, solution)
            except PETSc.Error as error:
                raise RuntimeError(
                    f"a solve with solver_parameters={self.parameters} failed: {error}"
                ) from error
            return np.array(solution.getDenseArray(readonly=True), order="C")

    @cached_property
    def _transposed_matrix(self) -> Sparse | None:
        """None if the matrix is symmetric."""
        other = self.of.transposed()
        return None if self.of.equals(1.0, other) else other

    def transposed(self) -> Linear:
        other = self._transposed_matrix
        return self if other is None else Solve(other, self.parameters, self)


class Product(Linear):
    def __init__(self, factors: list[Linear]) -> None:
        self.factors, self.shape = factors, (factors[0].shape[0], factors[-1].shape[1])

    def apply(self, block: np.ndarray) -> np.ndarray:
        for factor in reversed(self.factors):
            block = factor.apply(block)
        return block

    def transposed(self) -> Linear:
        return Product([factor.T for factor in reversed(self.factors)])


class Sum(Linear):
    def __init__(self, terms: list[Linear]) -> None:
        self.terms, self.shape = terms, terms[0].shape

    def apply(self, block: np.ndarray) -> np.ndarray:
        result = self.terms[0].apply(block)
        for term in self.terms[1:]:
            result += term.apply(block)
        return result

    def transposed(self) -> Linear:
        return Sum([term.T for term in self.terms])


def product(*factors: Linear | float) -> Linear:
    """The product of operators and numbers, with diagonals merged and inverses cancelled."""
    scale, kept, flat = 1.0, [], []  # type: float, list[Linear], list[Linear]
    for item in factors:
        if isinstance(item, Linear):
            flat += item.factors if isinstance(item, Product) else [item]
        else:
            scale *= item
    for factor in flat:
        last = kept[-1] if kept else None
        if isinstance(factor, Scale):
            scale *= factor.factor
        elif isinstance(factor, Diagonal) and isinstance(last, Diagonal):
            kept[-1] = Diagonal(last.values * factor.values)
        elif (isinstance(factor, Solve) and factor.of is last) or (
            isinstance(last, Solve) and last.of is factor
        ):
            kept.pop()
        else:
            kept.append(factor)
    diagonal = next((factor for factor in kept if isinstance(factor, Diagonal)), None)
    if diagonal is not None and scale != 1:
        kept[kept.index(diagonal)] = Diagonal(scale * diagonal.values)
    elif scale != 1 or not kept:
        kept.insert(0, Scale(flat[0].shape[0], scale))
    return kept[0] if len(kept) == 1 else Product(kept)


class _Shell:
    def __init__(self, operator: Linear) -> None:
        self.operator = operator

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.operator @ x.array_r

    def multTranspose(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.operator.T @ x.array_r


def as_petsc(operator: Linear, comm: MPI.Comm) -> PETSc.Mat:
    """A matrix-free PETSc matrix that applies the operator."""
    size = [(local, None) for local in operator.shape]
    return PETSc.Mat().createPython(size, _Shell(operator), comm=comm).setUp()
