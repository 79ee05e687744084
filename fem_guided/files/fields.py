"""Named series of Functions, in one of Firedrake's `CheckpointFile`s."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
from mpi4py import MPI

from ..algebra.space import coefficients, filled


def pooled(functions: Sequence[fd.Function], V: Any, members: MPI.Comm) -> Iterator[fd.Function]:
    """On the first member, the Functions of all, one at a time. Every member must exhaust it."""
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


def write(path: Path, mesh: Any, series: Mapping[str, Iterable[fd.Function]]) -> None:
    with fd.CheckpointFile(str(path), "w", comm=mesh.comm) as file:
        file.save_mesh(mesh)
        for name, functions in series.items():
            for index, function in enumerate(functions):
                file.save_function(function, idx=index, name=name)


def read(
    path: Path, mesh_name: str, wanted: Mapping[str, Iterable[int]], comm: MPI.Comm
) -> dict[str, list[fd.Function]]:
    """These entries of each series, on a new mesh."""
    with fd.CheckpointFile(str(path), "r", comm=comm) as file:
        mesh = file.load_mesh(mesh_name)
        return {
            name: [file.load_function(mesh, name, idx=int(index)) for index in indices]
            for name, indices in wanted.items()
        }
