"""Solves with PETSc's KSP, under a user's `solver_parameters`.

`Solver` solves for a block, and checks each column for convergence. `completed` adapts the user's options to
an assembled matrix that has no form.
"""

import pkgutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import petsctools
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..runtime.undocumented import (
    default_factorisation_package,
    ksp_reason_name,
    petsc_dm,
    preconditioner_needs_a_form,
    with_fields_known,
    with_solver_defaults,
)

_UNTESTED_RESIDUAL = 1e-8  # allowed, relative to the load, where PETSc itself tests nothing
_ESTIMATE_MARGIN = 1e3  # by which a true residual may exceed the tolerance of the preconditioned one
_MOST_REFINEMENTS = 8
_LEAST_GAIN = 0.1  # a solver that leaves more of the residual than this is not applied again
FACTORISATIONS = ("lu", "cholesky")
_TOLERANCE = 1e-10  # the weights assume exact solves
_WAY_OUT = (
    'Choose an algebraic pc_type, such as "gamg" or "fieldsplit", or firedrake.ASMStarPC, or leave '
    "solver_parameters out for a direct solver"
)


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


class Solver:
    """A KSP for one matrix. It raises `RuntimeError` or `PETSc.Error` if a solve fails.

    If the matrix acts on a function space `V`, preconditioners may split it by the fields or the mesh of `V`.
    `is_symmetric` is asked only if the options count on symmetry.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        parameters: Mapping[str, Any] | None,
        pivoting: bool,
        V: Any = None,
        is_symmetric: Callable[[], bool] = lambda: True,
    ) -> None:
        self._matrix = matrix
        self._comm = matrix.comm.tompi4py()
        options = completed(parameters, needs_package=pivoting or self._comm.size > 1)
        if prefixes_of(options, "cholesky") and not is_symmetric():
            options = with_lu_for_cholesky(options)
        self._options = petsctools.OptionsManager(options, "fem_guided_")
        self._ksp = PETSc.KSP().create(matrix.comm)
        self._ksp.setOperators(matrix)
        self._dm = None
        if V is not None and (
            prefixes_of(options, "python") or (len(V) > 1 and prefixes_of(options, "fieldsplit"))
        ):
            self._dm = petsc_dm(V)
            self._ksp.setDM(self._dm)
            self._ksp.setDMActive(PETSc.KSP.DMActive.ALL, False)
        with self._hooks():
            self._options.set_from_options(self._ksp)
        self._is_direct = self._ksp.getType() == "preonly" and self._ksp.getPC().getType() in FACTORISATIONS
        self._is_trusted = parameters is None  # the default factorisation pivots where it must
        self._solution, self._load = matrix.createVecs()
        self._residual = self._load.duplicate()

    def _hooks(self) -> AbstractContextManager[Any]:
        """Within this block, Firedrake tells PETSc the fields of the space."""
        return nullcontext() if self._dm is None else with_fields_known(self._dm, self)

    def solve(self, block: np.ndarray) -> np.ndarray:
        """A column that is not finite gives one that is not finite, and leaves the others as they are."""
        with self._options.inserted_options(), self._hooks():
            return self._directly(block) if self._is_direct else self._iteratively(block)

    def _directly(self, block: np.ndarray) -> np.ndarray:
        self._ksp.setUp()
        if self._ksp.getPC().getFailedReason():
            raise RuntimeError("the matrix could not be factorised: it may be singular")
        if not self._is_trusted:
            self._check_factors()
        comm = self._matrix.comm
        with dense(block, comm) as loads, dense(np.zeros_like(block), comm) as solution:
            self._ksp.matSolve(loads, solution)
            self._check_reason()
            return np.array(solution.getDenseArray(readonly=True), order="C")

    def _check_factors(self) -> None:
        """PETSc does not test a direct solve, so the factors are tried once, on an irregular load."""
        self._solution.array[:] = np.cos(np.arange(*self._matrix.getOwnershipRange()) ** 2.0)
        self._matrix.mult(self._solution, self._load)
        self._ksp.solve(self._load, self._solution)
        self._check_reason()
        error = self._backward_error()
        if not error <= _UNTESTED_RESIDUAL:
            raise RuntimeError(
                f"the factors are not those of the matrix: the relative residual is {error:.1e}. Choose a "
                'factorisation that pivots, such as pc_factor_mat_solver_type "mumps", or ksp_type "gmres"'
            )
        self._is_trusted = True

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
                else:
                    self._refine()
                result[:, column] = size * self._solution.array_r
        return result

    def _refine(self) -> None:
        """A Krylov method only estimates its residual. The estimate is wrong if the method assumes a symmetry
        that the matrix lacks, or if inner solves are loose, so the true residual is solved for again."""
        allowed = max(_UNTESTED_RESIDUAL, _ESTIMATE_MARGIN * max(self._ksp.rtol, self._ksp.atol))
        for _ in range(_MOST_REFINEMENTS):
            error = self._backward_error()
            if error <= allowed:
                return
            self._correct()
        raise RuntimeError(
            f"it did not converge: whatever PETSc says, the relative residual is {error:.1e}. Choose a "
            'ksp_type that assumes nothing of the matrix, such as "fgmres"'
        )

    @cached_property
    def _row_sizes(self) -> np.ndarray:
        starts, _, values = self._matrix.getValuesCSR()
        rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        sizes = np.bincount(rows, abs(values), len(starts) - 1)
        return np.where(sizes > 0, sizes, 1.0)

    def _update_residual(self) -> None:
        self._matrix.mult(self._solution, self._residual)
        self._residual.axpy(-1.0, self._load)

    def _backward_error(self) -> float:
        """The largest residual, relative to the entries of its row and to the size of the solution."""
        self._update_residual()
        parts = (self._residual.array_r / self._row_sizes, self._solution.array_r)
        largest = np.array([abs(part).max(initial=0) for part in parts])
        largest[np.isnan(largest)] = np.inf
        self._comm.Allreduce(MPI.IN_PLACE, largest, op=MPI.MAX)
        residual, solution = largest.tolist()
        return residual / solution if solution else residual

    def _check_reason(self) -> None:
        reason = self._ksp.getConvergedReason()
        if reason < 0:
            raise RuntimeError(
                f"it did not converge ({ksp_reason_name(reason)}). Raise ksp_max_it, choose another "
                "pc_type, or leave solver_parameters out for a direct solver"
            )

    def _check_residual(self) -> None:
        """Checks a solve that ran for a fixed number of iterations, which PETSc calls convergence.

        A solver that is nearly exact, such as a Schur factorisation with inner iterations, is applied again.
        """
        before = 1.0
        while True:
            self._update_residual()
            relative = self._residual.norm() / self._load.norm()
            if relative <= max(_UNTESTED_RESIDUAL, self._ksp.rtol):
                return
            if not relative < _LEAST_GAIN * before:
                raise RuntimeError(
                    f"it did not converge: the relative residual is {relative:.1e}. Choose a ksp_type that "
                    'iterates to a tolerance, such as "gmres", or the pc_type "lu"'
                )
            before = relative
            self._correct()

    def _correct(self) -> None:
        """A step of iterative refinement, from the present residual."""
        correction = self._solution.duplicate()
        self._ksp.solve(self._residual, correction)
        self._solution.axpy(-1.0, correction)
        correction.destroy()
        self._check_reason()


def completed(parameters: Mapping[str, Any] | None, needs_package: bool) -> dict[str, Any]:
    """A user's options, with Firedrake's defaults for what they leave out, but a tighter tolerance.

    PETSc's own factorisations neither pivot nor run in parallel: either `needs_package`. A preconditioner
    that cannot work without a form is refused.
    """
    given = dict(petsctools.flatten_parameters(parameters or {"pc_type": "lu"}))
    options = _without_forms(with_solver_defaults(given, _TOLERANCE))
    if options.get("pc_type") in FACTORISATIONS:
        options.setdefault("ksp_type", "preonly")
        if needs_package:
            options.setdefault("pc_factor_mat_solver_type", default_factorisation_package())
    for prefix in prefixes_of(options, "mg"):
        options[prefix + "pc_mg_levels"] = 1  # there are no matrices on coarser meshes
    return options


def prefixes_of(options: Mapping[str, Any], pc_type: str) -> list[str]:
    """The prefixes of the preconditioners of this type, at any depth."""
    keys = [key for key, value in options.items() if key.endswith("pc_type") and value == pc_type]
    return [key.removesuffix("pc_type") for key in keys]


def with_lu_for_cholesky(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options for a matrix that is not symmetric, of which Cholesky's method would read only half."""
    changed = dict(options)
    for prefix in prefixes_of(options, "cholesky"):
        changed[prefix + "pc_type"] = "lu"
        package = prefix + "pc_factor_mat_solver_type"
        if changed.get(package) == "cholmod":
            changed[package] = default_factorisation_package()
    return changed


def _without_forms(options: dict[str, Any]) -> dict[str, Any]:
    """The matrix is assembled already, so each `AssembledPC` gives way to the preconditioner inside it."""
    if prefixes_of(options, "patch"):
        raise ValueError(f'solver_parameters: the pc_type "patch" needs a form, and has none. {_WAY_OUT}')
    for prefix in prefixes_of(options, "python"):
        name = options.get(prefix + "pc_python_type")
        kind = _python_class(prefix, name)
        if kind is fd.AssembledPC:
            inner = prefix + "assembled_"
            outer = {
                key: value for key, value in options.items() if not key.startswith((inner, prefix + "pc_"))
            }
            own = {
                prefix + key[len(inner) :]: value for key, value in options.items() if key.startswith(inner)
            }
            if own.get(prefix + "pc_type") in FACTORISATIONS:
                package = default_factorisation_package()
                own.setdefault(prefix + "pc_factor_mat_solver_type", package)
            return _without_forms(own | outer)
        if preconditioner_needs_a_form(kind):
            raise ValueError(
                f"solver_parameters: the preconditioner {name} needs the form of a matrix, but the matrices "
                f"of a step are sums of assembled ones, and have none. {_WAY_OUT}"
            )
    return options


def _python_class(prefix: str, name: Any) -> Any:
    try:
        return pkgutil.resolve_name(str(name))
    except (ImportError, AttributeError, ValueError):
        if ".py" in str(name):  # PETSc also takes the path of a file
            return None
        raise ValueError(
            f"solver_parameters: {prefix}pc_python_type must name a class that can be imported, not {name!r}"
        ) from None
