"""The sweeps of `runtime/c/sweeps.h`, over a segment of a path.

Forwards, the source `b` is shifted to `b′ = b + S v` as in `shifts.py`, the model takes its step with `b′`,
and

    log weight += constant − vᵀ (b + ½ S v).

Backwards, each quantity gets its dual: the derivative of the whole path's log weight by it.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..runtime.calls import call, scratch
from ..runtime.compiler import Address, address, kernels, padded, struct
from .shifts import Shift
from .staged import StagedTransition
from .stepper import Stepper


class _CShift(NamedTuple):
    """`Shift` of sweeps.h."""

    rank: int
    followed: int
    basis: Address
    seen: Address
    target: Address
    damping: Address
    time: float
    averaging: Address
    open_sensors: Address


class _CPath(NamedTuple):
    """`Path` of sweeps.h."""

    transitions: Address
    lifts: Address
    terms: Address
    amplitudes: Address
    term_count: int
    most_rank: int
    fields: int
    followed: Address
    noise: Address
    shifted: Address
    states: Address
    averages: Address
    gains: Address
    log_weight: Address
    state_duals: Address = 0
    average_duals: Address = 0
    load_duals: Address = 0
    guide_duals: Address = 0
    noise_duals: Address = 0
    followed_duals: Address = 0


_SHIFT = struct(_CShift)
_PATH = struct(_CPath)


class _PackedTransitions:
    """The address of the transition and of the lifts of each step, and the working memory that they need."""

    def __init__(self, transitions: Sequence[StagedTransition], times: Sequence[float]) -> None:
        packed = {transition: transition.packed(transposed=True) for transition in dict.fromkeys(transitions)}
        self.addresses = np.array([packed[transition].address for transition in transitions])
        self.stages = transitions[0].stages.count
        lifts = [one.lifts and one.lifts(time) for one, time in zip(transitions, times, strict=True)]
        self.lifts = np.array([address(own) for own in lifts], dtype=np.int64)
        self.work = max(8 * padded(one.longest) + one.held + one.work for one in packed.values())
        self._alive = packed, lifts


class GuideSegment:
    """Consecutive steps of a guide, from the step with the number `first` on. `sizes` is None for that of
    `X₀`."""

    def __init__(self, shifts: Sequence[Shift], sizes: Sequence[float] | None, first: int = 0) -> None:
        self.shifts = shifts
        self.sizes = sizes
        self.rows = slice(first, first + len(shifts))
        self.times = [float(shift.time) for shift in shifts]
        self.constant = sum(shift.constant for shift in shifts)
        self.most_rank = max(len(shift.damping) for shift in shifts)
        self.most_open = max(len(shift.open_sensors or ()) for shift in shifts)
        self.fields = 0 if shifts[0].averaging is None else shifts[0].averaging.shape[1]
        rows = [
            _CShift(
                len(shift.damping),
                len(shift.target) - 1 - len(shift.open_sensors or ()),
                address(shift.basis),
                address(shift.seen),
                address(shift.target),
                address(shift.damping),
                shift.time,
                address(shift.averaging),
                0 if shift.open_sensors is None else shift.open_sensors.node.address,
            )
            for shift in shifts
        ]
        self.table = np.array(rows, dtype=_SHIFT)
        self._last: tuple[object, _PackedTransitions] | None = None

    def transitions(self, stepper: Stepper, x0_transition: StagedTransition | None) -> list[StagedTransition]:
        if self.sizes is None:
            assert x0_transition is not None
            return [x0_transition]
        distinct: dict[float, Any] = {dt: stepper.operators.transition(dt) for dt in set(self.sizes)}
        return [distinct[dt] for dt in self.sizes]

    def packed(self, stepper: Stepper, x0_transition: StagedTransition | None) -> _PackedTransitions:
        """The last are kept, since parameters of `F` do not change them."""
        source = x0_transition if self.sizes is None else stepper.operators
        if self._last is None or self._last[0] is not source:
            self._last = source, _PackedTransitions(self.transitions(stepper, x0_transition), self.times)
        return self._last[1]


@dataclass(frozen=True)
class Duals:
    """The derivatives of the whole path's log weight by the quantities of one segment."""

    stage_states: np.ndarray  # the rows are those of the segment's `stage_states`
    averages: np.ndarray  # likewise
    loads: np.ndarray  # a row for what each stage solves for
    guided: np.ndarray  # a row for each step: what the guide adds to the last of those, as the dual of `u`
    noise: np.ndarray  # a row for each step
    followed: np.ndarray  # of the parameters that the guide follows, by that route alone


class PathSegment(ABC):
    """One path under a segment of the guide: its `noise`, and what the forward sweep finds.

    `stage_states` has a row for the first state, and one for the end of each of the `stages` of each step.
    `states` views the first and those that end a step. `averages` extends each of these.
    Several paths are swept together.
    """

    def __init__(
        self, guide: GuideSegment, followed: np.ndarray, noise: np.ndarray, rows: int, stages: int
    ) -> None:
        self.guide = guide
        self.followed = followed
        self.noise = noise
        self.stages = stages
        self.shifted = np.empty(noise.shape)
        self.stage_states = np.empty((len(noise) * stages + 1, rows))
        self.states = self.stage_states[::stages]
        self.averages = np.empty((len(noise) + 1, guide.fields * rows))
        self.gains = np.empty((len(noise), 2 * guide.most_rank))
        self.own_log_weight = np.zeros(1)  # this rank's terms

    @staticmethod
    @abstractmethod
    def forward(segments: Sequence[Any], knows_shifted: bool = False) -> None:
        """From the first of their states. With `knows_shifted`, `shifted` is given and `noise` is found."""

    @staticmethod
    @abstractmethod
    def backward(segments: Sequence[Any], duals: Sequence[Duals]) -> None:
        """The duals of the states hold what the likelihood and later steps give them. It adds the rest."""


class CompiledSegment(PathSegment):
    """A segment of a path whose transitions have stages."""

    def __init__(
        self,
        guide: GuideSegment,
        stepper: Stepper,
        x0_transition: StagedTransition | None,
        followed: np.ndarray,
        noise: np.ndarray,
    ) -> None:
        self._transitions = guide.packed(stepper, x0_transition)
        super().__init__(guide, followed, noise, stepper.space.size, self._transitions.stages)
        times = [*guide.times, guide.times[-1] + (guide.sizes or [0.0])[-1]]
        self._terms = stepper.drift_in_time.tables(times, transposed=True)
        self._amplitudes = stepper.amplitude_in_time.tables(times, transposed=True)
        self.work = self._transitions.work + max(self._terms.work, self._amplitudes.work)

    def _record(self) -> _CPath:
        return _CPath(
            transitions=address(self._transitions.addresses),
            lifts=address(self._transitions.lifts),
            terms=address(self._terms.addresses),
            amplitudes=address(self._amplitudes.addresses),
            term_count=self._terms.count,
            most_rank=self.guide.most_rank,
            fields=self.guide.fields,
            followed=address(self.followed),
            noise=address(self.noise),
            shifted=address(self.shifted),
            states=address(self.stage_states),
            averages=address(self.averages),
            gains=address(self.gains),
            log_weight=address(self.own_log_weight),
        )

    @staticmethod
    def forward(segments: Sequence["CompiledSegment"], knows_shifted: bool = False) -> None:
        _sweep(kernels(1).sweep_paths, segments, [segment._record() for segment in segments], knows_shifted)

    @staticmethod
    def backward(segments: Sequence["CompiledSegment"], duals: Sequence[Duals]) -> None:
        records = [
            segment._record()._replace(
                state_duals=address(own.stage_states),
                average_duals=address(own.averages),
                load_duals=address(own.loads),
                guide_duals=address(own.guided),
                noise_duals=address(own.noise),
                followed_duals=address(own.followed),
            )
            for segment, own in zip(segments, duals, strict=True)
        ]
        _sweep(kernels(1).sweep_duals, segments, records)


def _sweep(kernel: Any, segments: Sequence[CompiledSegment], records: list[_CPath], *flags: bool) -> None:
    guide = segments[0].guide
    paths = np.array(records, dtype=_PATH)
    work = scratch(max(segment.work for segment in segments) + 2 * padded(guide.most_rank) + guide.most_open)
    call(kernel, address(guide.table), len(guide.table), address(paths), len(paths), *flags, work)
