"""Ensemble members that divide a piece of work, and keep one copy of its result on each machine."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

from .events import logged
from .shared_memory import SharedMemory

_CACHE_LINE = 64
_WORTH_SHARING = 2**15  # bytes


class _Machines(NamedTuple):
    """Members that follow each other on one machine form a group, which its first member leads."""

    group: MPI.Comm
    leaders: MPI.Comm  # null on the other members
    firsts: list[int]  # the leaders' ranks among the members


def _free(_comm: MPI.Comm, _key: int, machines: _Machines) -> None:
    machines.group.Free()
    if machines.leaders != MPI.COMM_NULL:
        machines.leaders.Free()


_MACHINES = MPI.Comm.Create_keyval(delete_fn=_free)


def _machine_name() -> str:
    return MPI.Get_processor_name()


def _machines(members: MPI.Comm) -> _Machines:
    """They stay with the communicator, and are freed with it."""
    if members.Get_attr(_MACHINES) is None:
        names = members.allgather(_machine_name())
        firsts = [rank for rank, name in enumerate(names) if rank == 0 or name != names[rank - 1]]
        leader = max(first for first in firsts if first <= members.rank)
        leaders = members.Split(0 if leader == members.rank else MPI.UNDEFINED)
        members.Set_attr(_MACHINES, _Machines(members.Split(leader), leaders, firsts))
    return members.Get_attr(_MACHINES)


class Team:
    """All but `bounds` and `share` is collective. A member's share depends on its rank alone, so it is the
    same on all the ranks of its mesh."""

    def __init__(self, members: MPI.Comm) -> None:
        self.members = members
        self.size = members.size
        self.rank = members.rank
        self._memory = None
        if self.size > 1 and _machines(members).group.size > 1:
            self._memory = SharedMemory(_machines(members).group)

    def bounds(self, count: int) -> np.ndarray:
        """Of so many items, member `m` has those from `bounds[m]` to `bounds[m + 1]`."""
        return np.arange(self.size + 1) * count // self.size

    def share(self, count: int) -> slice:
        """This member's."""
        return slice(self.rank * count // self.size, (self.rank + 1) * count // self.size)

    def arrays(self, layouts: Sequence[tuple[tuple[int, ...], DTypeLike]]) -> "CommonArrays":
        """Empty arrays with these shapes and types."""
        sizes = [math.prod(shape) * np.dtype(kind).itemsize for shape, kind in layouts]
        starts = [0, *itertools.accumulate(size + -size % _CACHE_LINE for size in sizes)]
        memory = None
        if self._memory is not None and starts[-1] >= _WORTH_SHARING:
            memory = self._memory.take(starts[-1])
        if memory is None:
            return CommonArrays(self.members, [np.empty(*layout) for layout in layouts], is_shared=False)
        arrays = [
            memory[start : start + size].view(kind).reshape(shape)
            for start, size, (shape, kind) in zip(starts, sizes, layouts, strict=False)
        ]
        return CommonArrays(self.members, arrays, is_shared=True)

    @logged("communicate")
    def transposed(self, columns: np.ndarray) -> np.ndarray:
        """From this member's columns at every step, (step, row, column), to all the members' columns at its
        share of the steps."""
        if self.size == 1:
            return columns
        steps, rows, width = columns.shape
        widths = np.empty(self.size, dtype=int)
        self.members.Allgather(np.array([width]), widths)
        counts = np.diff(self.bounds(steps))
        own = counts[self.rank]
        received = np.empty(own * rows * widths.sum())
        self.members.Alltoallv(
            [np.ascontiguousarray(columns), counts * rows * width], [received, own * rows * widths]
        )
        parts = np.split(received, own * rows * np.cumsum(widths[:-1]))
        return np.concatenate([p.reshape(own, rows, w) for p, w in zip(parts, widths, strict=True)], axis=2)

    @logged("communicate")
    def joined(self, rows: np.ndarray) -> np.ndarray:
        """The members' rows, in their order."""
        if self.size == 1:
            return rows
        counts = np.empty(self.size, dtype=int)
        self.members.Allgather(np.array([len(rows)]), counts)
        result = np.empty((counts.sum(), *rows.shape[1:]), rows.dtype)
        self.members.Allgatherv(np.ascontiguousarray(rows), [result, counts * math.prod(rows.shape[1:])])
        return result

    @logged("communicate")
    def dealt(self, labels: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Labelled states, one to a row, shared out evenly. They keep the order of the members."""
        if self.size == 1:
            return labels, states
        held = np.cumsum([0, *self.joined(np.array([len(labels)]))])
        wanted = self.bounds(held[-1])
        sent = np.diff(np.clip(wanted, held[self.rank], held[self.rank + 1]))
        received = np.diff(np.clip(held, wanted[self.rank], wanted[self.rank + 1]))
        size = states.shape[1]
        own = np.empty((received.sum(), size))
        self.members.Alltoallv([np.ascontiguousarray(states), sent * size], [own, received * size])
        return self.joined(labels)[self.share(held[-1])], own


ALONE = Team(MPI.COMM_SELF)


class CommonArrays:
    """Each member writes its own rows, along the first axis. Once these are published, all may read them."""

    def __init__(self, members: MPI.Comm, arrays: list[np.ndarray], is_shared: bool) -> None:
        self.arrays = arrays
        self._members = members
        self._is_shared = is_shared

    @logged("communicate")
    def publish(self, bounds: np.ndarray) -> None:
        """Member `m` has written the rows from `bounds[m]` to `bounds[m + 1]` of every array."""
        if self._members.size == 1:
            return
        group, leaders, firsts = _machines(self._members)
        first = self._members.rank - group.rank
        if self._is_shared:
            group.Barrier()
        else:
            self._gather(group, bounds[first : first + group.size + 1])
        if len(firsts) == 1:
            return
        if group.rank == 0:
            self._gather(leaders, bounds[[*firsts, -1]])
        if self._is_shared:
            group.Barrier()
        else:
            self._gather(group, np.array([bounds[0]] + [bounds[-1]] * group.size))

    def _gather(self, comm: MPI.Comm, bounds: np.ndarray) -> None:
        """It counts in rows, so an array may have any size."""
        for array in self.arrays:
            if array.size and comm.size > 1:
                row = MPI.Datatype.fromcode(array.dtype.char).Create_contiguous(array[0].size).Commit()
                comm.Allgatherv(MPI.IN_PLACE, [array, (np.diff(bounds), bounds[:-1]), row])
                row.Free()
