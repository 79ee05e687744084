"""A result's kept draws, in a NumPy file for each rank.

There are far too many to be stored as Functions. A file has a row for each draw, with its values at that
rank's nodes. One Function, stored with the others, holds each node's number, and so tells the loaded mesh
where to find its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..fem.fields import coefficients
from ..fem.space import Space
from ..runs.results import Estimates
from ..runs.samples import Adaptation, FieldDraws, LastState, Normal, Sample
from ..runtime.parallel import together

_STATE = "state"


def _file(folder: Path, group: str, member: int, rank: int) -> Path:
    return folder / f"kept-{group}-{member}-{rank}.npy"


def _table(folder: Path, member: int) -> Path:
    return folder / f"kept-weights-{member}.npy"


@dataclass(frozen=True)
class _Group:
    """Blocks of draws in one space, each with a draw to a row."""

    space: Space
    blocks: list[np.ndarray]

    def write(self, path: Path) -> None:
        """Collective over the mesh, unless the space is nodal."""
        space = self.space
        shape = (sum(map(len, self.blocks)), int(space.nodal.size))
        blocks = self.blocks
        if not space.is_nodal:
            blocks = [(space.to_nodal @ np.ascontiguousarray(block.T)).T for block in blocks]
        with together(space.comm), path.open("wb") as file:
            np.lib.format.write_array_header_1_0(
                file, {"descr": "<f8", "fortran_order": False, "shape": shape}
            )
            for block in blocks:
                file.write(np.ascontiguousarray(block, dtype="<f8").data)


class Writer:
    """`members` are those that share the result's draws."""

    def __init__(self, result: Any, members: MPI.Comm) -> None:
        last = result._last
        samples = [*_at_each_time(result), *_at_each_time(result.extra)]
        samples.append(None if last is None or last.normal is not None else last.sample)
        self._members = members
        self._samples = [sample for sample in samples if sample is not None]
        self._scalars = {} if last is None else last.scalars
        blocks = [sample.states for sample in self._samples]
        self._groups = {_STATE: _Group(result._ranks.space, blocks)}
        fields = {} if last is None else last.fields
        for j, (V, values) in enumerate(fields.values()):
            self._groups[f"field_{j}"] = _Group(Space(V), [values])
        normal = None if last is None else last.normal
        if normal is not None:
            self._groups["root"] = _Group(result._ranks.space, [normal.root.T])
        adaptation = None if last is None else last.adaptation
        if adaptation is not None and adaptation.fields is not None:
            self._groups["adapted"] = _Group(result._ranks.space, [adaptation.fields])
        self.entries = {
            "adaptation": None if adaptation is None else adaptation.numbers,
            "adapted": 0 if adaptation is None or adaptation.fields is None else len(adaptation.fields),
            "floors": [None if sample is None else sample.floor for sample in samples],
            "counts": members.allgather([len(sample.labels) for sample in self._samples]),
            "scalars": list(self._scalars),
            "fields": list(fields),
            "root": None if normal is None else normal.root.shape[1],
            "ranks": result._ranks.space.comm.size,
        }

    @property
    def bytes(self) -> int:
        """The size of this rank's draws."""
        return sum(block.nbytes for group in self._groups.values() for block in group.blocks)

    def series(self) -> dict[str, list[fd.Function]]:
        """For each space, a Function in it, and the numbers of its nodes."""
        series = {}
        for name, group in self._groups.items():
            nodal = group.space.nodal
            if name not in ("root", "adapted"):
                series[f"{name}_nodes"] = [
                    nodal.function(nodal.first_row + np.arange(nodal.size, dtype=float))
                ]
            if name.startswith("field"):
                series[f"{name}_space"] = [fd.Function(group.space.V)]
        return series

    def write(self, folder: Path) -> None:
        member = self._members.rank
        comm = self._groups[_STATE].space.comm
        for name, group in self._groups.items():
            group.write(_file(folder, name, member, comm.rank))
        table = np.zeros((sum(len(sample.labels) for sample in self._samples), 2 + len(self._scalars)))
        every = [Sample.empty(), *self._samples]
        table[:, 0] = np.concatenate([sample.labels for sample in every])
        table[:, 1] = np.concatenate([sample.weights for sample in every])
        for column, values in enumerate(self._scalars.values(), 2):
            table[len(table) - len(values) :, column] = values
        with together(comm):
            if comm.rank == 0:
                np.save(_table(folder, member), table)


def _at_each_time(estimates: Estimates) -> list[Sample | None]:
    return list(estimates._kept) or [None] * len(estimates.times)


def series_names(entries: dict[str, Any]) -> list[str]:
    """Return the names under which `Writer.series` were stored."""
    fields = [f"field_{j}_{kind}" for j in range(len(entries["fields"])) for kind in ("nodes", "space")]
    return [f"{_STATE}_nodes", *fields]


class _Source:
    """The files of one group, seen from this rank of the loaded mesh."""

    def __init__(self, folder: Path, group: str, entries: dict[str, Any], V: Any, nodes: fd.Function) -> None:
        self._space = Space(V)
        self._files = [
            [np.load(_file(folder, group, member, rank), mmap_mode="r") for rank in range(entries["ranks"])]
            for member in range(len(entries["counts"]))
        ]
        firsts = np.cumsum([0, *(file.shape[1] for file in self._files[0])])
        numbers = np.rint(coefficients(nodes)).astype(int)
        owners = np.searchsorted(firsts, numbers, side="right") - 1
        self._columns = {
            rank: (np.flatnonzero(owners == rank), numbers[owners == rank] - firsts[rank])
            for rank in np.unique(owners).tolist()
        }

    def read(self, rows: Sequence[slice]) -> np.ndarray:
        """These rows of each member's files, one after another."""
        space = self._space
        result = np.empty((sum(own.stop - own.start for own in rows), space.nodal.size))
        first = 0
        for files, own in zip(self._files, rows, strict=False):
            stop = first + own.stop - own.start
            for rank, (here, there) in self._columns.items():
                result[first:stop, here] = files[rank][own][:, there]
            first = stop
        return result if space.is_nodal else (space.from_nodal @ np.ascontiguousarray(result.T)).T


def read(
    folder: Path, entries: dict[str, Any], found: dict[str, list[fd.Function]], members: MPI.Comm
) -> tuple[list[Sample | None], LastState | None]:
    """This member's share of the draws at the times and then at the extra times, and of the last state.

    `found` has the series of `fields.h5`.
    """
    V = found["mean"][0].function_space()
    (nodes,) = found[f"{_STATE}_nodes"]
    states = _Source(folder, _STATE, entries, V, nodes)
    counts = np.array(entries["counts"], dtype=int)  # (member, sample)
    tables = [np.load(_table(folder, member)) for member in range(len(counts))]
    layouts = zip(counts.T, (np.cumsum(counts, axis=1) - counts).T, strict=True)
    samples: list[Sample | None] = []
    for floor in entries["floors"]:
        if floor is None:
            samples.append(None)
            continue
        held, offsets = next(layouts)
        share = _share(held, members)
        rows = [
            slice(offset + own.start, offset + own.stop) for offset, own in zip(offsets, share, strict=True)
        ]
        table = np.concatenate([whole[own] for whole, own in zip(tables, rows, strict=True)])
        samples.append(Sample(states.read(rows), table[:, 1], table[:, 0].astype(int), floor))
    *kept, sample = samples
    if entries["root"] is not None:
        root = _Source(folder, "root", entries, V, nodes).read([slice(0, entries["root"])]).T
        return kept, LastState(Sample.empty(), normal=Normal(coefficients(found["mean"][-1]), root))
    if sample is None:
        return kept, None
    fields = {}
    for j, name in enumerate(entries["fields"]):
        W = found[f"field_{j}_space"][0].function_space()
        source = _Source(folder, f"field_{j}", entries, W, found[f"field_{j}_nodes"][0])
        fields[name] = FieldDraws(W, source.read(share))
    adaptation = None
    if entries["adaptation"] is not None:
        count = entries["adapted"]
        at_dofs = _Source(folder, "adapted", entries, V, nodes).read([slice(0, count)]) if count else None
        adaptation = Adaptation(entries["adaptation"], at_dofs)
    scalars = dict(zip(entries["scalars"], table[:, 2:].T, strict=True))
    return kept, LastState(sample, scalars, fields, adaptation=adaptation)


def _share(held: np.ndarray, members: MPI.Comm) -> list[slice]:
    """Return the slice that this member takes of the draws that each member stored."""
    ends = np.cumsum(held)
    wanted = np.array([members.rank, members.rank + 1]) * ends[-1] // members.size
    return [
        slice(*np.clip(wanted - (end - count), 0, count).tolist())
        for end, count in zip(ends, held, strict=True)
    ]
