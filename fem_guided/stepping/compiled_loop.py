"""The arguments of the time loop in `runtime/c/steps.h`, and the call to it."""

import ctypes
import itertools
from collections.abc import Sequence

import numpy as np

from ..algebra.compiled import Compiled, Node, lower, sparse_node
from ..algebra.linear import Sparse
from ..algebra.terms import PointTerm, Term
from ..runtime.compiler import address, kernels, padded, scratch, tile_width
from .steps import Step

_TERM = np.dtype("u8, u8, u8, u8, u8, u8, i8")
_SCHEME = np.dtype("u8, u8, u8, u8, f8")
_STEP = np.dtype("u8, i8, i8, f8, f8, u8, u8, u8, u8, u8, u8")
_CACHED_POINTS = 50_000  # up to so many, a drift is faster in one piece
_CACHED_DOUBLES = 2**15  # the states that go through time together


def _nodes(*operators: object) -> list[Node] | None:
    nodes = [operator.node for operator in operators if isinstance(operator, Compiled)]
    return nodes if len(nodes) == len(operators) else None


def _spread(term: PointTerm) -> int:
    """The address of the transposed output, if the term can be taken a few points at a time."""
    sparse = all(
        isinstance(part, Compiled) and isinstance(part.source, Sparse) for part in (term.gather, term.output)
    )
    return (
        lower(term.output.T).address
        if sparse and term.points > _CACHED_POINTS and not term.function.fields
        else 0
    )


class Terms:
    def __init__(self, rows: Sequence[tuple[int, ...]], work: int) -> None:
        self.table, self.work = np.array(rows, dtype=_TERM), work

    @classmethod
    def of(cls, terms: Sequence[Term]) -> "Terms | None":
        """None unless all of them are compiled. The terms must outlive the result."""
        rows, work = [], 0
        for term in terms:
            if not (isinstance(term, PointTerm) and (nodes := _nodes(term.gather, term.output))):
                return None
            function = ctypes.cast(term.function.function, ctypes.c_void_p).value or 0
            arrays = address(term.fields), address(term.constants)
            rows.append((nodes[0].address, nodes[1].address, _spread(term), function, *arrays, term.points))
            sizes = (term.gather.shape[0], *term.output.shape)
            work = max(work, sum(map(padded, sizes)) + max(node.work for node in nodes))
        return cls(rows, work)


def _sparse_guides(steps: Sequence[Step]) -> dict[int, list[Node]]:
    """By the `id` of their basis. Where the guide does not spread, its basis is that of the sensors."""
    used = [step.conditioning for step in steps if step.conditioning is not None]
    shared = {id(a.basis): a for a, b in itertools.pairwise(used) if a.basis is b.basis}
    return {
        key: [sparse_node(c.basis.T), sparse_node(c.pushed)]
        for key, c in shared.items()
        if np.count_nonzero(c.pushed) + np.count_nonzero(c.basis) < 0.25 * c.basis.size
    }


class Table:
    """The steps must outlive it."""

    def __init__(self, steps: Sequence[Step]) -> None:
        schemes = list(dict.fromkeys(step.scheme for step in steps))
        self.schemes, self.work, self.usable = np.zeros(len(schemes), dtype=_SCHEME), 0, True
        for j, scheme in enumerate(schemes):
            if not (nodes := _nodes(scheme.explicit, scheme.noise, scheme.solve)):
                self.usable = False
                return
            self.schemes[j] = (
                *(node.address for node in nodes),
                address(scheme.lift),
                scheme.drift_weight,
            )
            self.work = max(self.work, *(node.work for node in nodes))
        where = {scheme: self.schemes.ctypes.data + j * _SCHEME.itemsize for j, scheme in enumerate(schemes)}
        self._sparse = _sparse_guides(steps)
        sparse = {key: [node.address for node in nodes] for key, nodes in self._sparse.items()}
        rows: list[tuple[float, ...]] = []
        for step in steps:
            if (c := step.conditioning) is None:
                rows.append((where[step.scheme], 0, 0, step.time, 0.0, 0, 0, 0, 0, 0, 0))
            else:
                arrays = (
                    *map(address, (c.basis, c.pushed, c.gains, c.target)),
                    *sparse.get(id(c.basis), (0, 0)),
                )
                rows.append(
                    (where[step.scheme], c.target.shape[1], len(c.target) - 1, step.time, c.constant, *arrays)
                )
        self.steps = np.array(rows, dtype=_STEP)
        self._followed = self.steps["f2"].max(initial=0)
        self.work = max(self.work, 3 * int(self.steps["f1"].max(initial=0)))

    def advance(
        self,
        terms: Terms,
        shift: np.ndarray,
        start: np.ndarray,
        noise: np.ndarray,
        slots: np.ndarray,
        states: np.ndarray,
        logs: np.ndarray,
    ) -> None:
        if self._followed > len(shift):
            raise ValueError("a guide's factors have a dz, but the guide follows no parameters")
        (n, particles), m = start.shape, noise.shape[2]
        if noise.strides[1:] != (4 * m, 4):
            noise = np.ascontiguousarray(noise)
        tiled = particles - particles % 8 * (tile_width(particles % 8) == 1)
        for width, begin, end in [(8, 0, tiled), (1, tiled, particles)]:
            if begin == end:
                continue
            group = max(1, min(_CACHED_DOUBLES // (n * width), -((begin - end) // width)))
            lanes = group * padded(n + 1) + padded(m) + 2 * padded(n) + max(self.work, terms.work)
            kernels(width).advance(
                address(self.steps), len(self.steps), address(terms.table), len(terms.table), address(shift),
                address(slots), address(start), particles, begin, end, group, address(noise),
                noise.strides[0] // 4, address(states), address(logs), scratch(width * lanes),
            )  # fmt: skip
