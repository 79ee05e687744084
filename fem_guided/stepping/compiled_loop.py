"""The arguments of the time loop in `runtime/c/time_loop.h`, and the call to it."""

import copy
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..linalg.node import Node, sparse_node
from ..runtime.calls import call, scratch
from ..runtime.compiler import Address, address, kernels, padded, struct, tile_width
from .compiled_terms import TermTables
from .conditioning import Conditioning, LocalConditioning
from .staged import PackedTransition, StagedTransition
from .step import Step
from .stepper import Stepper
from .transition import Transition

_LARGE_GUIDE = (2**19, 2**23)  # bytes in a step: from half of a core's own cache to a share of the common one
_MOST_TILES = 8
_WIDENED_ROWS = 64  # as in conditioning.h
_CACHED_DOUBLES = 2**15  # the states that go through time together


class _CStep(NamedTuple):
    """`Step` of conditioning.h. A step of rank 0 is not guided."""

    transition: Address
    time: float
    lifts: Address
    amplitude: Address
    averaging: Address
    open_sensors: Address = 0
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


class PackedSteps:
    """Steps as an array of C structures, if `usable`. It points into the steps, which must outlive it."""

    def __init__(self, steps: Sequence[Step]) -> None:
        transitions = dict.fromkeys(step.transition for step in steps)
        staged = [one for one in transitions if isinstance(one, StagedTransition) and one.is_compiled]
        self.usable = len(staged) == len(transitions)
        if not self.usable:
            return
        space = steps[0].transition.space
        local = {step.transition for step in steps if isinstance(step.conditioning, LocalConditioning)}
        packed: dict[Transition, PackedTransition] = {one: one.packed(local=one in local) for one in staged}
        self.work = max(one.work for one in packed.values())
        self._held = max(one.held for one in packed.values()) + (3 * padded(space.size) if local else 0)
        self._local = {transition.dt for transition in local}
        self._is_split = space.comm.size > 1
        self._sparse = _sparse_guides(steps)
        self.steps = np.array([self._row(step, packed[step.transition]) for step in steps], dtype=_STEP)
        rank = padded(int(self.steps["rank"].max(initial=0)))
        self._held += (4 + _WIDENED_ROWS * bool(self.steps["is_single"].any())) * rank
        self._held += padded(
            max(len(step.conditioning and step.conditioning.open_sensors or ()) for step in steps)
        )
        self._size = space.size
        self._sizes = np.array([step.transition.dt for step in steps])
        self._alive: list[object] = []  # what it points to, beside the steps
        self._fields = steps[0].fields
        guide_bytes = max(
            0 if not isinstance(step.conditioning, Conditioning) else 2 * step.conditioning.basis.nbytes
            for step in steps
        )
        # A step's guide is then read from main memory once for all the tiles, whose states are smaller.
        self._guide_is_worth_keeping = not self._is_split and _LARGE_GUIDE[0] < guide_bytes < _LARGE_GUIDE[1]
        self._times = [*self.steps["time"].tolist(), steps[-1].time + steps[-1].transition.dt]

    def with_transitions(self, transitions: Mapping[float, Transition]) -> "PackedSteps":
        """The same steps and guide, with these compiled transitions of the same scheme for each step size."""
        new = copy.copy(self)
        new.steps = self.steps.copy()
        new._alive = [transitions]
        for dt, transition in transitions.items():
            assert isinstance(transition, StagedTransition)
            packed = transition.packed(local=dt in self._local)
            rows = np.flatnonzero(self._sizes == dt)
            new.work = max(new.work, packed.work)
            new.steps["transition"][rows] = packed.address
            new.steps["lifts"][rows] = 0
            if transition.lifts is not None:
                new._alive.append(lifts := [transition.lifts(float(self._times[row])) for row in rows])
                new.steps["lifts"][rows] = list(map(address, lifts))
        return new

    def nonlinearity(self, stepper: Stepper) -> Nonlinearity | None:
        """None unless all of it is compiled."""
        drift, amplitude = stepper.drift_in_time, stepper.amplitude_in_time
        if not (drift.are_compiled and amplitude.are_compiled):
            return None
        return Nonlinearity(drift.tables(self._times), amplitude.tables(self._times))

    def _row(self, step: Step, packed: PackedTransition) -> _CStep:
        common = (
            packed.address,
            step.time,
            address(step.lifts),
            address(step.amplitude),
            address(step.averaging),
        )
        conditioning = step.conditioning
        if conditioning is None:
            return _CStep(*common)
        sensors = conditioning.open_sensors
        open_sensors = 0 if sensors is None else sensors.node.address
        if isinstance(conditioning, LocalConditioning):
            basis, residual_gain, noise_gain, exchange = conditioning.gains.nodes
            return _CStep(
                *common,
                open_sensors=open_sensors,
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
            open_sensors=open_sensors,
            rank=conditioning.rank,
            is_single=conditioning.basis.dtype == np.float32,
            followed=len(conditioning.target) - 1 - len(sensors or ()),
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
        tile = padded(rows + 1) if by_dof is None else padded(rows + 1 + self._size)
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
                self._fields,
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
