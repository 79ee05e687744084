"""Solves with PETSc's KSP for blocks, each checked for convergence."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import petsctools
from firedrake.petsc import DEFAULT_KSP_PARAMETERS, PETSc
from firedrake.solving_utils import KSPReasons, set_defaults
from mpi4py import MPI

_TOLERANCE = 1e-10  # the weights assume exact solves
_UNTESTED_RESIDUAL = 1e-8  # allowed, relative to the load, where PETSc itself tests nothing
_FACTORISATIONS = ("lu", "cholesky")


@contextmanager
def dense(block: np.ndarray, comm: Any) -> Iterator[PETSc.Mat]:
    """A PETSc copy of a block. It is destroyed at once: in parallel, PETSc would keep it until a clean-up."""
    size = ((block.shape[0], None), (None, block.shape[1]))
    matrix = PETSc.Mat().createDense(size, array=np.array(block, order="F"), comm=comm)
    try:
        matrix.assemble()
        yield matrix
    except BaseException:
        with suppress(PETSc.Error):  # the error may have left it locked
            matrix.destroy()
        raise
    matrix.destroy()


def completed(parameters: Mapping[str, Any] | None, needs_package: bool) -> dict[str, Any]:
    """A user's options, with Firedrake's defaults for what they leave out, but a tighter tolerance.

    PETSc's own factorisations neither pivot nor run in parallel: either `needs_package`.
    """
    given = dict(petsctools.flatten_parameters(parameters or {"pc_type": "lu"}))
    defaults = {**DEFAULT_KSP_PARAMETERS, "ksp_rtol": _TOLERANCE}
    options = set_defaults(given, (), ksp_defaults=defaults)
    if options["pc_type"] in _FACTORISATIONS:
        options.setdefault("ksp_type", "preonly")
        if needs_package:
            options.setdefault("pc_factor_mat_solver_type", defaults["pc_factor_mat_solver_type"])
    return options


class Solver:
    """A KSP for one matrix. It raises `RuntimeError` or `PETSc.Error` if a solve fails."""

    def __init__(self, matrix: PETSc.Mat, parameters: Mapping[str, Any] | None, pivoting: bool) -> None:
        self._matrix = matrix
        self._comm = matrix.comm.tompi4py()
        options = completed(parameters, needs_package=pivoting or self._comm.size > 1)
        self._options = petsctools.OptionsManager(options, "fem_guided_")
        self._ksp = PETSc.KSP().create(matrix.comm)
        self._ksp.setOperators(matrix)
        self._options.set_from_options(self._ksp)
        self._is_direct = self._ksp.getType() == "preonly" and self._ksp.getPC().getType() in _FACTORISATIONS
        self._solution, self._load = matrix.createVecs()

    def solve(self, block: np.ndarray) -> np.ndarray:
        """A column that is not finite gives one that is not finite, and leaves the others as they are."""
        with self._options.inserted_options():
            return self._directly(block) if self._is_direct else self._iteratively(block)

    def _directly(self, block: np.ndarray) -> np.ndarray:
        self._ksp.setUp()
        if self._ksp.getPC().getFailedReason():
            raise RuntimeError("the matrix could not be factorised: it may be singular")
        comm = self._matrix.comm
        with dense(block, comm) as loads, dense(np.zeros_like(block), comm) as solution:
            self._ksp.matSolve(loads, solution)
            self._check_reason()
            return np.array(solution.getDenseArray(readonly=True), order="C")

    def _iteratively(self, block: np.ndarray) -> np.ndarray:
        """Each column is scaled to 1, so that no norm overflows and no tolerance depends on units."""
        sizes = np.where(np.isfinite(block), abs(block), np.inf).max(axis=0, initial=0).astype(float)
        self._comm.Allreduce(MPI.IN_PLACE, sizes, op=MPI.MAX)
        result = np.zeros(block.shape)
        for column, size in enumerate(sizes):
            if size == np.inf:
                result[:, column] = np.nan
            elif size > 0:
                self._load.array[:] = block[:, column] / size
                self._solution.zeroEntries()
                self._ksp.solve(self._load, self._solution)
                self._check_reason()
                if self._ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_ITS:
                    self._check_residual()
                result[:, column] = size * self._solution.array_r
        return result

    def _check_reason(self) -> None:
        reason = self._ksp.getConvergedReason()
        if reason < 0:
            raise RuntimeError(
                f"it did not converge ({KSPReasons.get(reason, reason)}). Raise ksp_max_it, choose another "
                "pc_type, or leave solver_parameters out for a direct solver"
            )

    def _check_residual(self) -> None:
        """After a fixed number of iterations, which PETSc calls convergence."""
        residual = self._load.duplicate()
        self._matrix.mult(self._solution, residual)
        residual.axpy(-1.0, self._load)
        relative = residual.norm() / self._load.norm()
        residual.destroy()
        if not relative <= max(_UNTESTED_RESIDUAL, self._ksp.rtol):
            raise RuntimeError(
                f"it did not converge: the relative residual is {relative:.1e}. Choose a ksp_type that "
                'iterates to a tolerance, such as "gmres", or the pc_type "lu"'
            )
