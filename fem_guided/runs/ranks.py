"""The ranks that take part in a run."""

import secrets
import warnings
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..equation.user_solver import Failure
from ..fem.space import Space
from ..runtime import checks
from ..runtime.parallel import everywhere, together
from ..runtime.slow import InferenceWarning

SMALLER_DT = "The step may be unstable: try a smaller dt"


class BlowUp(FloatingPointError):
    """No path is left. The message says what was seen, and `blow_ups.py` adds the cause."""


def communicators(comm: MPI.Comm, ensemble: Any) -> tuple[MPI.Comm, MPI.Comm]:
    """Return the communicator across the members and that of all the ranks, for a mesh on `comm`."""
    if ensemble is None:
        return MPI.COMM_SELF, comm
    if not hasattr(ensemble, "ensemble_comm"):
        raise TypeError(f"ensemble must be a firedrake.Ensemble, not {type(ensemble).__name__}")
    on_ensemble = MPI.Comm.Compare(comm, ensemble.comm) in (MPI.IDENT, MPI.CONGRUENT)
    if not everywhere(ensemble.global_comm, on_ensemble):
        raise ValueError("the mesh must be built on the ensemble's spatial communicator: comm=ensemble.comm")
    return ensemble.ensemble_comm, ensemble.global_comm


class Ranks:
    """`members` joins the ranks that hold the same part of the mesh, one in each ensemble member, and `world`
    joins all."""

    failure: Failure | None = None  # of the model's own `step`, if it has one

    def __init__(self, space: Space, ensemble: Any) -> None:
        self.ensemble = ensemble  # it frees its communicators when it is collected
        self.space = space
        self.members, self.world = communicators(space.comm, ensemble)
        self.is_root = self.world.rank == 0
        if self.members.size > 1:
            self._check_layouts()

    def _check_layouts(self) -> None:
        layouts = set(self.members.allgather(self.space.layout()))
        if not everywhere(self.world, len(layouts) == 1):
            raise ValueError(
                "the ensemble members have different meshes, or have partitioned or numbered the mesh "
                "differently, so their particles cannot be exchanged. Build it alike on each, and make the "
                "partitioner repeatable: set SCOTCH_PTHREAD_NUMBER=1 in the environment, or give "
                "distribution_parameters={'partitioner_type': 'simple'}"
            )

    def agree(self, what: str, value: Any) -> None:
        if self.world.size > 1 and any(other != value for other in self.world.allgather(value)):
            raise ValueError(f"{what} must be the same on every rank")

    def seed(self, seed: int | None) -> int:
        self.agree("seed", seed)
        return self.world.bcast(secrets.randbits(62)) if seed is None else checks.count("seed", seed, 0)

    def warn(self, message: str) -> None:
        """Warn on every rank, so that turning the warning into an error cannot leave some ranks waiting."""
        warnings.warn(message, InferenceWarning, stacklevel=3)

    def check_survivors(self, before: np.ndarray, after: np.ndarray, time: float) -> None:
        """Warn if some particles have lost their weight, and fail if all have, given the log weights of
        all."""
        causes = f"blew up, or met a likelihood of zero or NaN, by time {time:g}"
        if not np.isfinite(after).any():
            raise BlowUp(f"every particle {causes}")
        lost = np.isfinite(before).sum() - np.isfinite(after).sum()
        if lost:
            self.warn(f"{lost} of {len(after)} particles {causes}; they get zero weight")

    def raise_failure(self) -> None:
        """If the user's step has raised on any member, it is raised on all. Every rank must call this."""
        if self.failure is not None:
            with together(self.members):
                if self.failure.error is not None:
                    raise self.failure.error

    def collect_garbage(self) -> None:
        """In parallel, PETSc destroys objects only when asked."""
        if self.space.comm.size > 1:
            PETSc.garbage_cleanup(self.space.comm)
