"""Linear operators on blocks, built from PETSc matrices.

A block is a C-ordered array with this rank's rows and a column for each particle. `operator @ block` is
collective. Operators are immutable, so they can be shared and their factorisations kept.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc
from mpi4py import MPI

from .node import Inverse, Node
from .solver import Solver, dense

_LARGE = 5000  # rows


class Linear(ABC):
    """A linear operator. `shape` holds the local sizes. A new kind needs `apply` and `transposed`."""

    shape: tuple[int, int]
    lowered: Node | None = None  # its compiled form, once `compiled.lower` has made it

    @abstractmethod
    def apply(self, block: np.ndarray) -> np.ndarray:
        """The product with a two-dimensional block, as a new array."""

    @abstractmethod
    def transposed(self) -> "Linear":
        """A new transpose. `T` keeps one."""

    @cached_property
    def T(self) -> "Linear":
        return self.transposed()

    def apply_into(self, block: np.ndarray, result: np.ndarray) -> None:
        result[...] = self.apply(block)

    def view(self, block: np.ndarray) -> np.ndarray:
        """Does what `apply` does, except that the identity returns the block itself."""
        return self.apply(block)

    def __matmul__(self, block: np.ndarray) -> np.ndarray:
        if block.ndim == 1:
            return self.apply(block[:, None])[:, 0]
        if block.shape[1] == 0:
            return np.zeros((self.shape[0], 0))
        return self.apply(block)


class Scale(Linear):
    """A multiple of the identity."""

    def __init__(self, size: int, factor: float = 1.0) -> None:
        self.shape = (size, size)
        self.factor = factor

    def apply(self, block: np.ndarray) -> np.ndarray:
        return self.factor * block

    def view(self, block: np.ndarray) -> np.ndarray:
        return block if self.factor == 1 else self.apply(block)

    def transposed(self) -> Linear:
        return Scale(self.shape[0], self.factor)


class Diagonal(Linear):
    """A diagonal matrix, from this rank's entries."""

    def __init__(self, values: np.ndarray) -> None:
        self.shape = (len(values), len(values))
        self.values = np.ascontiguousarray(values, dtype=float)

    def apply(self, block: np.ndarray) -> np.ndarray:
        return self.values[:, None] * block

    def transposed(self) -> Linear:
        return Diagonal(self.values)


class Dense(Linear):
    """A dense matrix that acts on this rank's rows alone."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix = matrix
        self.shape = (matrix.shape[0], matrix.shape[1])

    def apply(self, block: np.ndarray) -> np.ndarray:
        return self.matrix @ block

    def transposed(self) -> Linear:
        return Dense(self.matrix.T)


class LocalSparse(Linear):
    """A SciPy matrix that acts on this rank's rows alone."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = sp.csr_array(matrix)
        self.shape = matrix.shape

    def apply(self, block: np.ndarray) -> np.ndarray:
        return self.matrix @ block

    def transposed(self) -> Linear:
        return LocalSparse(self.matrix.T)


class Sparse(Linear):
    """An assembled PETSc matrix."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._matrix = matrix
        self.shape = matrix.getLocalSize()
        self.comm = matrix.comm.tompi4py()

    @staticmethod
    def from_rows(rows: Any, local_columns: int | None, comm: MPI.Comm) -> "Sparse":
        """Makes one from this rank's rows, which are a SciPy matrix with global column numbers."""
        rows = sp.csr_array(rows)
        rows.sum_duplicates()
        size = ((rows.shape[0], None), (local_columns, rows.shape[1]))
        csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
        return Sparse(PETSc.Mat().createAIJ(size, csr=csr, comm=comm))

    @property
    def matrix(self) -> PETSc.Mat:
        return self._matrix

    @property
    def entries(self) -> int:
        """The number of entries that this rank holds."""
        return int(self.matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"])

    def rows(self) -> sp.csr_array:
        """This rank's rows, with global column numbers."""
        starts, columns, values = self.matrix.getValuesCSR()
        return sp.csr_array((values, columns, starts), shape=(self.shape[0], self.matrix.getSize()[1]))

    def apply(self, block: np.ndarray) -> np.ndarray:
        with dense(block, self.matrix.comm) as columns:
            image = self.matrix.matMult(columns)
            result = np.array(image.getDenseArray(readonly=True), order="C")
            image.destroy()
        return result

    def transposed(self) -> "Sparse":
        """The transpose. A large symmetric matrix returns itself, which saves memory."""
        other = Sparse(self.matrix.transpose(PETSc.Mat()))
        is_large = self.matrix.getSize()[0] > _LARGE
        is_square = self.comm.allreduce(self.shape[0] == self.shape[1], op=MPI.LAND)
        if is_square and is_large and self.equals(1.0, other):
            other.matrix.destroy()
            return self
        return other

    def plus(self, factor: float, other: "Sparse") -> "Sparse":
        """`self + factor * other`."""
        result = self.matrix.copy()
        result.axpy(factor, other.matrix, structure=PETSc.Mat.Structure.UNKNOWN)
        return Sparse(result)

    def absolute(self) -> "Sparse":
        """The absolute value of each entry."""
        return Sparse.from_rows(abs(self.rows()), self.shape[1], self.comm)

    def scaled(self, rows: np.ndarray | None, columns: np.ndarray | None) -> "Sparse":
        """`diag(rows) self diag(columns)`, from this rank's entries of each."""
        result = self.matrix.copy()
        right, left = result.createVecs()
        left.array[:] = 1 if rows is None else rows
        right.array[:] = 1 if columns is None else columns
        result.diagonalScale(left, right)
        return Sparse(result)

    def equals(self, factor: float, other: "Sparse") -> bool:
        """Whether each entry is that of `factor * other`, to rounding. A norm would mix their units."""
        difference = self.plus(-factor, other)
        excess = abs(difference.rows()) - 1e-13 * abs(self.rows())
        difference.matrix.destroy()
        return self.comm.allreduce(bool(np.all(excess.data <= 0)), op=MPI.LAND)


class Solve(Linear):
    """The inverse of a sparse matrix: by PETSc's KSP with these parameters, or by any solver that is exact.

    `dimension` is that of its mesh, and `pivoting` says that the diagonal may have zeros. One that is
    `seldom` applied is not worth the memory of a large factorisation, if it can do without. `V` is the
    function space of its rows, if a preconditioner may need that.
    """

    inverse: Inverse | None = None  # its compiled form, once `compiled.lower` has made it

    def __init__(
        self,
        of: Sparse,
        parameters: Mapping[str, Any] | None,
        dimension: int = 1,
        pivoting: bool = False,
        original: "Solve | None" = None,
        seldom: bool = False,
        V: Any = None,
    ) -> None:
        self.of = of
        self.parameters = parameters
        self.dimension = dimension
        self.pivoting = pivoting
        self.seldom = seldom
        self.V = V
        self.shape = of.shape
        self.transpose_of = original  # whose factorisation the compiled path reuses

    @cached_property
    def _solver(self) -> Solver:
        return Solver(
            self.of.matrix, self.parameters, self.pivoting, self.V, lambda: self.transposed_matrix is None
        )

    def apply(self, block: np.ndarray) -> np.ndarray:
        try:
            return self._solver.solve(block)
        except (PETSc.Error, RuntimeError) as error:
            self.__dict__.pop("_solver", None)  # a KSP that has failed is not to be trusted again
            raise RuntimeError(f"a solve with solver_parameters={self.parameters} failed: {error}") from error

    @cached_property
    def transposed_matrix(self) -> Sparse | None:
        """The transpose of the matrix, or None if the matrix is symmetric."""
        other = self.of.transposed()
        return None if other is self.of or self.of.equals(1.0, other) else other

    def transposed(self) -> Linear:
        other = self.transposed_matrix
        if other is None:
            return self
        return Solve(other, self.parameters, self.dimension, self.pivoting, self, V=self.V)


class Product(Linear):
    """Factors in the order in which they are written, so the last acts first. Make one with `product`."""

    def __init__(self, factors: list[Linear]) -> None:
        self.factors = factors
        self.shape = (factors[0].shape[0], factors[-1].shape[1])

    def apply(self, block: np.ndarray) -> np.ndarray:
        for factor in reversed(self.factors):
            block = factor.apply(block)
        return block

    def transposed(self) -> Linear:
        return Product([factor.T for factor in reversed(self.factors)])


class Sum(Linear):
    """The sum of operators of one shape."""

    def __init__(self, terms: list[Linear]) -> None:
        self.terms = terms
        self.shape = terms[0].shape

    def apply(self, block: np.ndarray) -> np.ndarray:
        result = self.terms[0].apply(block)
        for term in self.terms[1:]:
            result += term.apply(block)
        return result

    def transposed(self) -> Linear:
        return Sum([term.T for term in self.terms])


def product(*factors: Linear | float) -> Linear:
    """The product of operators and numbers, with diagonals merged and inverses cancelled."""
    scale = 1.0
    operators: list[Linear] = []
    for factor in factors:
        if isinstance(factor, Product):
            operators += factor.factors
        elif isinstance(factor, Linear):
            operators.append(factor)
        else:
            scale *= factor

    kept: list[Linear] = []
    for operator in operators:
        last = kept[-1] if kept else None
        if isinstance(operator, Scale):
            scale *= operator.factor
        elif isinstance(operator, Diagonal) and isinstance(last, Diagonal):
            kept[-1] = Diagonal(last.values * operator.values)
        elif _inverts(operator, last) or _inverts(last, operator):
            kept.pop()
        else:
            kept.append(operator)

    # The number goes into a diagonal, where it costs nothing.
    diagonals = [operator for operator in kept if isinstance(operator, Diagonal)]
    if diagonals and scale != 1:
        kept[kept.index(diagonals[0])] = Diagonal(scale * diagonals[0].values)
    elif scale != 1 or not kept:
        kept.insert(0, Scale(operators[0].shape[0], scale))
    return kept[0] if len(kept) == 1 else Product(kept)


def side_by_side(operators: list[Linear]) -> Linear:
    """The operator `[A B …]`. On each rank, its argument holds the rows for `A`, then those for `B`."""
    slices = _slices([operator.shape[1] for operator in operators])
    return Sum([product(operator, own) for operator, own in zip(operators, slices, strict=True)])


def block_diagonal(operators: list[Linear]) -> Linear:
    """The operator `diag(A, B, …)`, whose argument and image are laid out as for `side_by_side`."""
    slices = _slices([operator.shape[0] for operator in operators])
    return side_by_side([product(own.T, operator) for operator, own in zip(operators, slices, strict=True)])


def _slices(sizes: list[int]) -> list[Linear]:
    """The operators that pick consecutive runs of so many rows."""
    identity = sp.eye_array(sum(sizes), format="csr")
    return [
        LocalSparse(identity[end - size : end]) for size, end in zip(sizes, np.cumsum(sizes), strict=True)
    ]


def _inverts(solve: Linear | None, matrix: Linear | None) -> bool:
    return isinstance(solve, Solve) and solve.of is matrix


class _MatrixFree(Linear):
    """Any PETSc matrix, or its transpose, applied to one column after the other."""

    def __init__(self, matrix: PETSc.Mat, transpose: bool = False) -> None:
        self.matrix = matrix
        self.transpose = transpose
        right, left = matrix.createVecs()
        self._argument = left if transpose else right
        self._image = right if transpose else left
        self.shape = (self._image.getLocalSize(), self._argument.getLocalSize())

    def apply(self, block: np.ndarray) -> np.ndarray:
        multiply = self.matrix.multTranspose if self.transpose else self.matrix.mult
        result = np.empty((self.shape[0], block.shape[1]))
        for column in range(block.shape[1]):
            self._argument.array[:] = block[:, column]
            multiply(self._argument, self._image)
            result[:, column] = self._image.array_r
        return result

    def transposed(self) -> Linear:
        return _MatrixFree(self.matrix, not self.transpose)


def from_petsc(matrix: PETSc.Mat) -> Linear:
    """The operator of a PETSc matrix, which may be matrix-free."""
    if matrix.getType() in ("seqaij", "mpiaij"):
        return Sparse(matrix)
    return _MatrixFree(matrix)


class _Shell:
    """The context of a PETSc matrix of type "python"."""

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


def on_fields(rows: sp.csr_array, fields: np.ndarray, count: int) -> sp.csr_array:
    """The rows of sensors, made to act each on its own one of `count` fields that stand below each other."""
    height, width = rows.shape
    columns = rows.indices + width * np.repeat(fields, np.diff(rows.indptr))
    return sp.csr_array((rows.data, columns, rows.indptr), (height, count * width))
