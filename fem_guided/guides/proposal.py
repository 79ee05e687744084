"""Guided paths: the map from (states, noise) to (states, log weights) that all inference rests on."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..data.datum import LogLikelihoods
from ..runtime.events import logged
from ..stepping.advance import Steps
from ..stepping.grid import step_sizes
from ..stepping.schemes import Scheme
from ..stepping.start import Start
from ..stepping.stepper import Stepper
from ..stepping.steps import Conditioning, Step
from .base import Guide
from .factors import Factors, absorb, condition
from .intervals import Interval

GUIDE_MEMORY = 2e9  # bytes on each rank
Record = Literal["ends", "marks", "all"]


@dataclass(frozen=True)
class Paths:
    """Arrays of states have the shape (time, row, particle)."""

    ends: np.ndarray  # of the intervals
    log_weights: (
        np.ndarray
    )  # (interval, particle), the true likelihood included; −∞ for a particle that blew up
    recorded: np.ndarray  # at the marks, or at all times; otherwise empty

    def particle(self, j: int) -> "Paths":
        return Paths(self.ends[..., j, None], self.log_weights[:, j, None], self.recorded[..., j, None])

    def states(self, observed: int | Sequence[int]) -> np.ndarray:
        """At the ends of these intervals, or of the first so many, and then at the marks."""
        ends = self.ends[:observed] if isinstance(observed, int) else self.ends[observed]
        return np.concatenate([ends, self.recorded])


class Proposal:
    """Paths over some intervals, guided by all their observations.

    `start` is given if they begin at `X₀`, whose draw is then guided too and weighted with the first interval.
    The steps of the intervals that do not fit in `memory` bytes are recomputed each time that they are needed.
    """

    @logged("guide")
    def __init__(
        self,
        stepper: Stepper,
        start: Start | None,
        intervals: Sequence[Interval],
        guide: Guide,
        memory: float = GUIDE_MEMORY,
    ) -> None:
        self.stepper, self.intervals, self.guide, self.memory = stepper, intervals, guide, memory
        self.offsets = np.cumsum([0, *(interval.steps for interval in intervals)])
        self.following: list[Factors] = []  # g after each interval, without the observation that ends it
        self._stored: list[list[Step] | None] = []
        self._plans: dict[tuple[range, Record], _Plan] = {}
        g, used = Factors.flat(stepper.space.size), 0
        for interval in reversed(intervals):
            self.following.insert(0, g)
            steps, g = self._pull_back(interval, g)
            used += _size(steps, stepper)
            self._stored.insert(0, steps if used <= memory or len(intervals) == 1 else None)
        self.first, self._shift, self.bytes = g, guide._shift(stepper), used
        self._begin(start)

    def _begin(self, start: Start | None) -> None:
        self.start, self._initial = start, None
        if start is not None and start.scheme is not None:
            g = self.first.copy()
            self._initial = Steps(
                [Step(self.intervals[0].times[0], start.scheme, _conditioning(g, start.scheme))]
            )

    def _pull_back(self, interval: Interval, g: Factors) -> tuple[list[Step], Factors]:
        """The interval's steps and the guide at its start, from the guide after it."""
        stepper, guide, g = self.stepper, self.guide, g.copy()
        if interval.datum is not None:
            g = absorb(g, guide._stand_in(interval.datum), stepper.schemes, guide.rank, guide.tolerance)
        schemes = [stepper.schemes.at(dt) for dt in step_sizes(interval.times)]
        path = guide.pull_back(stepper, g, interval.times) if len(g.z) else [g] * len(interval.times)
        steps, count = [], 0
        for count, g in enumerate(path, 1):
            _check(g, stepper, guide)
            if (k := interval.steps - count) >= 0:
                steps.append(Step(interval.times[k], schemes[k], _conditioning(g, schemes[k])))
        if count != len(interval.times):
            raise ValueError(
                f"{type(guide).__name__}.pull_back gave {count} factors for {len(interval.times)} times"
            )
        return steps[::-1], g.copy()

    def moved(self, stepper: Stepper, start: Start | None) -> "Proposal":
        """The proposal for other parameter values. The guide is solved again only if `A` or `Q` has
        changed."""
        if stepper.schemes is not self.stepper.schemes:
            return Proposal(stepper, start, self.intervals, self.guide, self.memory)
        new = copy.copy(self)
        new.stepper, new._shift = stepper, self.guide._shift(stepper)
        if start is not self.start:
            new._begin(start)
        return new

    def _groups(self, intervals: range) -> Iterator[range]:
        if all(self._stored[j] is not None for j in intervals):
            yield intervals
        else:
            yield from (range(j, j + 1) for j in intervals)

    def _plan(self, intervals: range, record: Record) -> tuple["_Plan", Steps]:
        if (intervals, record) not in self._plans:
            stored = [self._stored[j] for j in intervals]
            steps = None if None in stored else Steps([step for part in stored for step in part or ()])
            self._plans[intervals, record] = _Plan(
                [self.intervals[j] for j in intervals], record, steps, self.stepper
            )
        plan = self._plans[intervals, record]
        return plan, plan.steps or Steps(
            self._pull_back(self.intervals[intervals[0]], self.following[intervals[0]])[0]
        )

    def run(
        self,
        states: np.ndarray,
        initial: np.ndarray,
        noise: np.ndarray,
        intervals: range | None = None,
        record: Record = "ends",
    ) -> Paths:
        """From a block of states at the start of `intervals`. `initial` is the noise of `X₀`, and `noise` that of
        the steps of these intervals; it may go on beyond them."""
        intervals = range(len(self.intervals)) if intervals is None else intervals
        opening = None
        if intervals[0] == 0 and self.start is not None and self._initial is not None:
            (states,), (opening,) = self._initial.advance(
                None, self._shift, states, initial, np.ones(1, dtype=int)
            )
            opening += self.start.log_densities(states)
        ends, logs = [], []
        recorded: list[np.ndarray] = []
        for group in self._groups(intervals):
            plan, steps = self._plan(group, record)
            first, last = self.offsets[[group.start, group.stop]] - self.offsets[intervals.start]
            path, sums = steps.advance(self.stepper, self._shift, states, noise[:, first:last], plan.record)
            ends.append(path[plan.ends])
            logs.append(plan.log_weights(ends[-1], sums[plan.ends]))
            if record != "ends":
                recorded.append(path[plan.marks] if record == "marks" else path[bool(recorded) :])
            states = ends[-1][-1]
        log_weights = _joined(logs)
        if opening is not None:
            log_weights[0] += opening
        log_weights[~(log_weights < np.inf)] = -np.inf
        return Paths(_joined(ends), log_weights, _joined(recorded or [ends[0][:0]]))


class _Plan:
    """After which steps of some intervals to record the states, and how to weight them."""

    def __init__(
        self, intervals: Sequence[Interval], record: Record, steps: Steps | None, stepper: Stepper
    ) -> None:
        offsets = np.cumsum([0, *(interval.steps for interval in intervals)])
        marks = np.concatenate(
            [offset + interval.marks for offset, interval in zip(offsets, intervals, strict=False)]
        )
        wanted = {"ends": offsets[1:], "marks": marks, "all": np.arange(offsets[-1] + 1)}[record]
        self.steps, self.record = steps, np.union1d(offsets[1:], wanted)
        self.marks = np.searchsorted(self.record, marks)
        ends = np.searchsorted(self.record, offsets[1:])
        self.ends = slice(None) if len(ends) == len(self.record) and record == "ends" else ends
        observed = [j for j, interval in enumerate(intervals) if interval.datum is not None]
        self._observed = slice(None) if len(observed) == len(intervals) else observed
        data = [interval.datum for interval in intervals if interval.datum is not None]
        self._scorer = LogLikelihoods(data, stepper.space.comm) if data else None

    def log_weights(self, ends: np.ndarray, sums: np.ndarray) -> np.ndarray:
        logs = sums.copy()
        with np.errstate(invalid="ignore"):
            logs[1:] -= sums[:-1]
            if self._scorer is not None:
                logs[self._observed] += self._scorer(ends[self._observed])
        return logs


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _conditioning(g: Factors, scheme: Scheme) -> Conditioning | None:
    return condition(g, scheme)[0] if len(g.z) else None


def _check(g: Factors, stepper: Stepper, guide: Guide) -> None:
    if not isinstance(g, Factors):
        raise TypeError(f"{type(guide).__name__}.pull_back must give Factors, not {type(g).__name__}")
    inner = len(g.z) if g.mix is None else len(g.mix)
    if g.Y.shape != (stepper.space.size, inner) or (g.mix is not None and g.mix.shape[1] != len(g.z)):
        raise ValueError(
            f"{type(guide).__name__}.pull_back gave Y of shape {g.Y.shape} with {len(g.z)} entries in z"
        )


def _size(steps: list[Step], stepper: Stepper) -> int:
    """Bytes, averaged over the mesh's ranks so that all of them decide alike."""
    space, used = stepper.space, [step.conditioning for step in steps if step.conditioning is not None]
    columns = sum({id(c.basis): c.basis.shape[1] for c in used}.values())
    return 16 * columns * space.V.dim() // space.comm.size + sum(c.gains.nbytes for c in used)
