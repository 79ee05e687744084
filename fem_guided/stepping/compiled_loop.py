"""The arguments of the time loop in `runtime/c/steps.h`, and the call to it."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..algebra.compiled import nodes_of
from ..algebra.linear import Linear
from ..algebra.node import Node, sparse_node
from ..runtime.calls import call, scratch
from ..runtime.compiler import Address, address, kernels, padded, struct, tile_width
from .local_conditioning import LocalConditioning
from .scheme import Scheme
from .stepper import Stepper
from .steps import Conditioning, Step
from .terms_in_time import TermTables

_LARGE_GUIDE = (2**19, 2**23)  # bytes in a step: from half of a core's own cache to a share of the common one
_MOST_TILES = 8
_WIDENED_ROWS = 64  # as in steps.h
_CACHED_DOUBLES = 2**15  # the states that go through time together


class _CScheme(NamedTuple):
    """`Scheme` of steps.h."""

    dt: float
    drift_weight: float
    explicit: Address
    noise: Address
    solve: Address
    to_source: Address = 0
    source_covariance: Address = 0
    to_points: Address = 0
    from_points: Address = 0
    to_points_transposed: Address = 0
    from_points_transposed: Address = 0
    stiffness: Address = 0
    correction: Address = 0
    total: Address = 0


class _CStep(NamedTuple):
    """`Step` of steps.h. A step of rank 0 is not guided."""

    scheme: Address
    time: float
    lift: Address
    amplitude: Address
    rank: int = 0
    followed: int = 0
    is_single: int = 0
    constant: float = 0.0
    basis: Address = 0
    pushed: Address = 0
    gains: Address = 0
    target: Address = 0
    sparse_basis: Address = 0
    sparse_pushed: Address = 0
    residual_gain: Address = 0
    noise_gain: Address = 0
    first_row: int = 0
    exchange: Address = 0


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


class Nonlinearity(NamedTuple):
    """`F` and `G` at the start of each step, and at the end of the last."""

    drift: TermTables
    amplitude: TermTables


def _operators(scheme: Scheme, is_local: bool) -> dict[str, Linear]:
    """By their names in `_CScheme`."""
    operators = {"explicit": scheme.explicit, "noise": scheme.noise, "solve": scheme.solve}
    if is_local:
        to_source, operators["source_covariance"] = scheme.placed_noise
        if scheme.root.at_dofs:
            operators["to_source"] = to_source
    if scheme.multiplier is not None:
        operators["to_points"] = scheme.multiplier.to_points
        operators["from_points"] = scheme.multiplier.from_points
        if is_local:
            operators["to_points_transposed"] = scheme.multiplier.to_points.T
            operators["from_points_transposed"] = scheme.multiplier.from_points.T
    if scheme.correction is not None:
        operators["stiffness"], operators["correction"] = scheme.correction
    return operators


def _scheme_work(scheme: Scheme, is_local: bool) -> int:
    """What `take_step` holds, beside `u`, the noise, and the needs of one operator or term."""
    rows = padded(scheme.space.size)
    work = 3 * rows if is_local else 0
    if scheme.multiplier is not None:
        work += rows + 2 * padded(scheme.multiplier.to_points.shape[0])
    return work


class Table:
    """Steps as an array of C structures, if `usable`. It points into the steps, which must outlive it."""

    def __init__(self, steps: Sequence[Step]) -> None:
        schemes = list(dict.fromkeys(step.scheme for step in steps))
        local = {step.scheme for step in steps if isinstance(step.conditioning, LocalConditioning)}
        self.schemes = np.zeros(len(schemes), dtype=_SCHEME)
        self.work = 0
        self._held = 0
        self.usable = True
        self._is_split = steps[0].scheme.space.comm.size > 1
        addresses = {}
        for j, scheme in enumerate(schemes):
            operators = _operators(scheme, scheme in local)
            nodes = nodes_of(*operators.values())
            if nodes is None:
                self.usable = False
                return
            fields = {name: node.address for name, node in zip(operators, nodes, strict=True)}
            if scheme.space.total is not None:
                fields["total"] = scheme.space.total.address
            self.schemes[j] = _CScheme(scheme.dt, scheme.drift_weight, **fields)
            addresses[scheme] = self.schemes.ctypes.data + j * _SCHEME.itemsize
            self.work = max(self.work, *(node.work for node in nodes))
            self._held = max(self._held, _scheme_work(scheme, scheme in local))
        self._sparse = _sparse_guides(steps)
        self.steps = np.array([self._row(step, addresses[step.scheme]) for step in steps], dtype=_STEP)
        rank = padded(int(self.steps["rank"].max(initial=0)))
        self._held += (4 + _WIDENED_ROWS * bool(self.steps["is_single"].any())) * rank
        guide_bytes = max(
            0 if not isinstance(step.conditioning, Conditioning) else 2 * step.conditioning.basis.nbytes
            for step in steps
        )
        # A step's guide is then read from main memory once for all the tiles, whose states are smaller.
        self._guide_is_worth_keeping = not self._is_split and _LARGE_GUIDE[0] < guide_bytes < _LARGE_GUIDE[1]
        self._times = [*self.steps["time"].tolist(), steps[-1].time + steps[-1].scheme.dt]

    def nonlinearity(self, stepper: Stepper) -> Nonlinearity | None:
        """None unless all of it is compiled."""
        drift = stepper.drift_in_time.tables(self._times)
        amplitude = stepper.amplitude_in_time.tables(self._times)
        return None if drift is None or amplitude is None else Nonlinearity(drift, amplitude)

    def _row(self, step: Step, scheme: Address) -> _CStep:
        common = (scheme, step.time, address(step.lift), address(step.amplitude))
        conditioning = step.conditioning
        if conditioning is None:
            return _CStep(*common)
        if isinstance(conditioning, LocalConditioning):
            basis, residual_gain, noise_gain, exchange = conditioning.gains.nodes
            return _CStep(
                *common,
                rank=conditioning.rank,
                constant=conditioning.own_constant,
                target=address(conditioning.target),
                sparse_basis=basis.address,
                residual_gain=residual_gain.address,
                noise_gain=noise_gain.address,
                first_row=conditioning.first_row,
                exchange=0 if exchange is None else exchange.address,
            )
        sparse = self._sparse.get(id(conditioning.basis))
        return _CStep(
            *common,
            rank=conditioning.rank,
            is_single=conditioning.basis.dtype == np.float32,
            followed=len(conditioning.target) - 1,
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
        nonlinearity: Nonlinearity,
        shift: np.ndarray,
        start: np.ndarray,
        noise: np.ndarray,
        slots: np.ndarray,
        states: np.ndarray,
        logs: np.ndarray,
        by_dof: np.ndarray | None,
    ) -> None:
        """Fill `states` and `logs`, as `Steps._general` does."""
        drift, amplitude = nonlinearity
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
            group = 1 if self._is_split else max(1, min(_CACHED_DOUBLES // (rows * width), tiles))
            if self._guide_is_worth_keeping:
                group = min(tiles, _MOST_TILES)
            lanes = group * tile + padded(noise_size) + 2 * padded(rows)
            lanes += self._held + max(self.work, drift.work, amplitude.work)
            call(
                kernels(width).advance,
                address(self.steps),
                len(self.steps),
                address(drift.addresses),
                drift.count,
                address(amplitude.addresses),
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
