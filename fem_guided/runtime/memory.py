"""Refuse a run that cannot fit, before it starts."""

import ctypes
import math
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from firedrake.petsc import PETSc
from mpi4py import MPI

_WORTH_RELEASING = 15_000  # rows
_GROUPS = Path("/sys/fs/cgroup")


class _Controller(NamedTuple):
    """Where one version of the control groups keeps its figures."""

    limit_file: str
    usage_field: str


_CONTROLLERS = {
    "": _Controller("memory.max", "anon"),
    "memory": _Controller("memory.limit_in_bytes", "total_rss"),
}


class _Request(NamedTuple):
    """One rank's needs, and what its machine has available."""

    machine: str
    room: float
    needs: dict[str, float]
    held: float


def _fields(path: Path) -> dict[str, str]:
    try:
        return {line.split()[0]: line.split()[1] for line in path.read_text().splitlines()}
    except (OSError, IndexError):
        return {}


def _group_room() -> float:
    """What the control groups still allow: containers and batch systems set their limits there."""
    room = math.inf
    try:
        entries = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return room
    for _, name, group in entries:
        if name not in _CONTROLLERS:
            continue
        controller = _CONTROLLERS[name]
        for part in (Path(group), *Path(group).parents):
            folder = _GROUPS / name / str(part).lstrip("/")
            try:
                most = int((folder / controller.limit_file).read_text())
            except (OSError, ValueError):  # none here
                continue
            used = int(_fields(folder / "memory.stat").get(controller.usage_field, 0))
            room = min(room, most - used)
    return room


def available() -> float:
    """Bytes, on this machine; infinite where the system does not say."""
    kilobytes = float(_fields(Path("/proc/meminfo")).get("MemAvailable:", "inf"))
    return min(1024 * kilobytes, _group_room())


def collect_garbage(comm: MPI.Comm) -> None:
    """PETSc frees the objects of several ranks only when they all ask for it."""
    if comm.size > 1:
        PETSc.garbage_cleanup(comm)


def release(comm: MPI.Comm, rows: int) -> None:
    """After work on so many rows of each rank, has PETSc and glibc give back what is no longer used."""
    if comm.allreduce(rows) < _WORTH_RELEASING:
        return
    PETSc.garbage_cleanup(comm)
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def require(comm: MPI.Comm, needs: Mapping[str, float], advice: str, held: float = 0.0) -> None:
    """Raise a MemoryError on every rank unless the run fits.

    `needs` are this rank's, in bytes, by what they are for, and it has `held` of them already. The ranks on
    one machine share its memory.
    """
    if comm.allreduce(sum(needs.values())) < 1e8:
        return
    requests = comm.allgather(_Request(MPI.Get_processor_name(), available(), dict(needs), held))
    for machine in sorted({request.machine for request in requests}):
        local = [request for request in requests if request.machine == machine]
        room = min(request.room for request in local) + sum(request.held for request in local)
        parts = {what: sum(request.needs[what] for request in local) for what in needs}
        if sum(parts.values()) > room:
            listed = ", ".join(f"{size / 1e9:.3g} GB for {what}" for what, size in parts.items() if size)
            raise MemoryError(
                f"this run needs about {sum(parts.values()) / 1e9:.3g} GB on a machine that has "
                f"{room / 1e9:.3g} GB available: {listed}. {advice}"
            )
