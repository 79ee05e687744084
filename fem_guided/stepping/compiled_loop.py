"""The arguments of the time loop in `runtime/c/steps.h`, and the call to it."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..algebra.compiled import Node, lower, nodes_of, sparse_node
from ..runtime.compiler import Address, address, kernels, padded, scratch, struct, tile_width
from .compiled_terms import Terms
from .steps import Conditioning, LocalConditioning, Step

_CACHED_DOUBLES = 2**15  # the states that go through time together


class _CScheme(NamedTuple):
    """`Scheme` of steps.h."""

    explicit: Address
    noise: Address
    solve: Address
    lift: Address
    drift_weight: float


class _CStep(NamedTuple):
    """`Step` of steps.h. A step of rank 0 is not guided."""

    scheme: Address
    rank: int
    followed: int
    time: float
    constant: float = 0.0
    basis: Address = 0
    pushed: Address = 0
    gains: Address = 0
    target: Address = 0
    sparse_basis: Address = 0
    sparse_pushed: Address = 0
    to_source: Address = 0
    source_covariance: Address = 0
    residual_gain: Address = 0
    noise_gain: Address = 0
    first_row: int = 0


_SCHEME = struct(_CScheme)
_STEP = struct(_CStep)


class _SparseGuide(NamedTuple):
    basis: Node
    pushed: Node


def _sparse_guides(steps: Sequence[Step]) -> dict[int, _SparseGuide]:
    """The guides that are mostly zero and serve several steps, by the `id` of their basis.

    Where the guide does not spread, its basis is that of the sensors.
    """
    used = [step.conditioning for step in steps if isinstance(step.conditioning, Conditioning)]
    shared = {id(a.basis): a for a, b in itertools.pairwise(used) if a.basis is b.basis}
    guides = {}
    for key, conditioning in shared.items():
        entries = np.count_nonzero(conditioning.pushed) + np.count_nonzero(conditioning.basis)
        if entries < 0.25 * conditioning.basis.size:
            guides[key] = _SparseGuide(sparse_node(conditioning.basis.T), sparse_node(conditioning.pushed))
    return guides


class Table:
    """Steps as an array of C structures, if `usable`. It points into the steps, which must outlive it."""

    def __init__(self, steps: Sequence[Step]) -> None:
        schemes = list(dict.fromkeys(step.scheme for step in steps))
        self.schemes = np.zeros(len(schemes), dtype=_SCHEME)
        self.work = 0
        self.usable = True
        addresses = {}
        for j, scheme in enumerate(schemes):
            nodes = nodes_of(scheme.explicit, scheme.noise, scheme.solve)
            if nodes is None:
                self.usable = False
                return
            explicit, noise, solve = nodes
            self.schemes[j] = _CScheme(
                explicit.address, noise.address, solve.address, address(scheme.lift), scheme.drift_weight
            )
            addresses[scheme] = self.schemes.ctypes.data + j * _SCHEME.itemsize
            self.work = max(self.work, explicit.work, noise.work, solve.work)
        for scheme in {step.scheme for step in steps if isinstance(step.conditioning, LocalConditioning)}:
            nodes = nodes_of(*scheme.placed_noise)
            if nodes is None:
                self.usable = False
                return
            needs = max(node.work for node in (*nodes, lower(scheme.noise)))
            self.work = max(self.work, 3 * padded(scheme.space.size) + needs)
        self._sparse = _sparse_guides(steps)
        self.steps = np.array([self._row(step, addresses[step.scheme]) for step in steps], dtype=_STEP)
        self.work += 4 * padded(int(self.steps["rank"].max(initial=0)))

    def _row(self, step: Step, scheme: Address) -> _CStep:
        conditioning = step.conditioning
        if conditioning is None:
            return _CStep(scheme, rank=0, followed=0, time=step.time)
        if isinstance(conditioning, LocalConditioning):
            basis, residual_gain, noise_gain = conditioning.gains.nodes
            to_source, source_covariance = map(lower, step.scheme.placed_noise)
            return _CStep(
                scheme,
                rank=conditioning.rank,
                followed=0,
                time=step.time,
                constant=conditioning.constant,
                target=address(conditioning.target),
                sparse_basis=basis.address,
                to_source=to_source.address if step.scheme.root.at_dofs else 0,
                source_covariance=source_covariance.address,
                residual_gain=residual_gain.address,
                noise_gain=noise_gain.address,
                first_row=conditioning.first_row,
            )
        sparse = self._sparse.get(id(conditioning.basis))
        return _CStep(
            scheme,
            rank=conditioning.rank,
            followed=len(conditioning.target) - 1,
            time=step.time,
            constant=conditioning.constant,
            basis=address(conditioning.basis),
            pushed=address(conditioning.pushed),
            gains=address(conditioning.gains),
            target=address(conditioning.target),
            sparse_basis=0 if sparse is None else sparse.basis.address,
            sparse_pushed=0 if sparse is None else sparse.pushed.address,
        )

    def advance(
        self,
        terms: Terms,
        shift: np.ndarray,
        start: np.ndarray,
        noise: np.ndarray,
        slots: np.ndarray,
        states: np.ndarray,
        logs: np.ndarray,
        by_dof: np.ndarray | None,
    ) -> None:
        """Fill `states` and `logs`, as `Steps._general` does."""
        rows, particles = start.shape
        noise_size = noise.shape[2]
        tile = padded(rows + 1) if by_dof is None else padded(2 * rows + 1)
        if noise.strides[1:] != (4 * noise_size, 4):
            noise = np.ascontiguousarray(noise)
        # Particles go in tiles of 8. A remainder that is not worth a tile goes one by one.
        remainder = particles % 8
        tiled = particles - remainder if tile_width(remainder) == 1 else particles
        for width, begin, end in [(8, 0, tiled), (1, tiled, particles)]:
            if begin == end:
                continue
            tiles = (end - begin + width - 1) // width
            group = max(1, min(_CACHED_DOUBLES // (rows * width), tiles))
            lanes = group * tile + padded(noise_size) + 2 * padded(rows)
            lanes += max(self.work, terms.work)
            kernels(width).advance(
                address(self.steps),
                len(self.steps),
                address(terms.table),
                len(terms.table),
                address(shift),
                address(slots),
                address(start),
                particles,
                begin,
                end,
                group,
                address(noise),
                noise.strides[0] // 4,
                address(states),
                address(logs),
                address(by_dof),
                scratch(width * lanes),
            )
