"""Memory that the ranks on one machine hold in common.

It is a mapped file without a name. Unlike an MPI window it needs no collective call to be freed, so an array
in it lives and dies as any other does.
"""

import ctypes
import mmap
import os
import tempfile
import weakref
from contextlib import ExitStack, suppress
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from .parallel import everywhere

_FOLDER = "/dev/shm"
_MOST_IDLE = 2**26  # bytes kept for reuse, since every rank pays for its first touch of a page

_LIBC = ctypes.CDLL(None)
_LIBC.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_long]
_LIBC.mmap.restype = ctypes.c_ssize_t
_LIBC.munmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t]


@dataclass
class _Block:
    memory: ctypes.Array
    user: weakref.ref  # to the array that all views of the memory keep alive


class SharedMemory:
    """For the ranks of `comm`, which are on one machine."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._blocks: list[_Block] = []

    def take(self, size: int) -> np.ndarray | None:
        """So many bytes, or None on every rank if the machine cannot share them. It is collective."""
        idle = self._idle_blocks()
        fitting = [block for block in idle if size <= len(block.memory) <= 1.5 * size]
        if fitting:
            block = min(fitting, key=lambda block: len(block.memory))
            self._blocks.remove(block)
            memory = block.memory
        else:
            while sum(len(block.memory) for block in idle) > _MOST_IDLE:
                self._blocks.remove(idle.pop(0))
            mapped = _map(self._comm, size)
            if mapped is None:
                return None
            memory = mapped
        array = np.frombuffer(memoryview(memory), np.uint8, size)
        if len(memory) <= _MOST_IDLE:
            self._blocks.append(_Block(memory, weakref.ref(array)))
        return array

    def _idle_blocks(self) -> list[_Block]:
        """Those that no rank uses, from the oldest."""
        in_use = np.array([block.user() is not None for block in self._blocks], dtype=np.int32)
        self._comm.Allreduce(MPI.IN_PLACE, in_use)
        return [block for block, users in zip(self._blocks, in_use, strict=True) if not users]


def _map(comm: MPI.Comm, size: int) -> ctypes.Array | None:
    name = None
    memory = None
    with ExitStack() as until_all_have_it:
        if comm.rank == 0:
            with suppress(OSError):
                new = until_all_have_it.enter_context(
                    tempfile.NamedTemporaryFile(prefix="fem_guided-", dir=_FOLDER)
                )
                new.truncate(size)
                name = new.name
        name = comm.bcast(name)
        if name is not None:
            with suppress(OSError, AttributeError), open(name, "r+b") as file:
                # Reserved now, a part by each rank, since to touch a page that is not there is fatal.
                part = -(-size // comm.size)
                os.posix_fallocate(file.fileno(), comm.rank * part, part)
                memory = _mapped(file.fileno(), size)
        return memory if everywhere(comm, memory is not None) else None


def _mapped(descriptor: int, size: int) -> ctypes.Array | None:
    """Python's own `mmap` would keep a file open for each block, and a long path has thousands."""
    start = _LIBC.mmap(None, size, mmap.PROT_READ | mmap.PROT_WRITE, mmap.MAP_SHARED, descriptor, 0)
    if start == -1:
        return None
    memory = (ctypes.c_char * size).from_address(start)
    weakref.finalize(memory, _LIBC.munmap, start, size).atexit = False
    return memory
