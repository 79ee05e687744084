"""Small helpers over an MPI communicator."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI

CHUNK_BYTES = 2**26


def total(comm: MPI.Comm, local: np.ndarray) -> np.ndarray:
    """The sum of an array over the ranks."""
    if comm.size == 1:
        return local
    result = np.array(local, order="C")
    comm.Allreduce(MPI.IN_PLACE, result)
    return result


def everywhere(comm: MPI.Comm, condition: Any) -> bool:
    """Whether the condition holds on every rank."""
    return bool(condition) if comm.size == 1 else comm.allreduce(bool(condition), op=MPI.LAND)


def chunks(count: int, bytes_each: int, comm: MPI.Comm) -> list[slice]:
    """Particles in groups of bounded memory over all the ranks of a mesh."""
    size = max(8, CHUNK_BYTES // max(comm.allreduce(bytes_each), 1) // 8 * 8)
    return [slice(first, first + size) for first in range(0, count, size)]


def digest(*arrays: Any) -> str:
    state = hashlib.sha256()
    for array in arrays:
        state.update(np.ascontiguousarray(array).tobytes())
    return state.hexdigest()


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """If the block raises on any rank, it raises on all. The block itself must not communicate."""
    try:
        yield
    except Exception as error:
        kind = next((kind for kind in (OSError, ValueError) if isinstance(error, kind)), RuntimeError)
        comm.allgather((kind, f"{type(error).__name__}: {error}"))
        raise
    if comm.size == 1:
        return
    for rank, failure in enumerate(comm.allgather(None)):
        if failure is not None:
            kind, message = failure
            raise kind(f"rank {rank} failed with {message}")
