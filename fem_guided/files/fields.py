"""Named series of Functions, in one of Firedrake's `CheckpointFile`s."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
from mpi4py import MPI

from ..fem.fields import coefficients, filled

# With each entry, Firedrake writes the list of a series' indices anew, and HDF5 does not reuse the old list's
# space. So a series is stored in parts, or its size would grow with the square of its length.
PART_LENGTH = 100


def pooled(functions: Sequence[fd.Function], V: Any, members: MPI.Comm) -> Iterator[fd.Function]:
    """Yield the Functions of all the members on the first, one at a time. Every member must exhaust it."""
    if members.rank:
        members.send(len(functions), 0)
        for function in functions:
            members.Send(coefficients(function), 0)
        return
    yield from functions
    for source in range(1, members.size):
        for _ in range(members.recv(source=source)):
            function = fd.Function(V)
            values = coefficients(function)
            members.Recv(values, source)
            yield filled(function, values)


def _place(name: str, index: int, length: int | None) -> tuple[str, int]:
    """The name of the part that holds this entry of a series, and its index there."""
    part, index = (0, index) if length is None else divmod(index, length)
    return f"{name}_part_{part}" if part else name, index


def write(path: Path, mesh: Any, series: Mapping[str, Iterable[fd.Function]]) -> None:
    with fd.CheckpointFile(str(path), "w", comm=mesh.comm) as file:
        file.save_mesh(mesh)
        for name, functions in series.items():
            for index, function in enumerate(functions):
                part, index_there = _place(name, index, PART_LENGTH)
                file.save_function(function, idx=index_there, name=part)


def read(
    path: Path, mesh_name: str, wanted: Mapping[str, Iterable[int]], part_length: int | None, comm: MPI.Comm
) -> dict[str, list[fd.Function]]:
    """Read these entries of each series, on a new mesh. With no `part_length`, a series is in one part."""
    with fd.CheckpointFile(str(path), "r", comm=comm) as file:
        mesh = file.load_mesh(mesh_name)
        return {
            name: [file.load_function(mesh, *_place(name, int(index), part_length)) for index in indices]
            for name, indices in wanted.items()
        }
