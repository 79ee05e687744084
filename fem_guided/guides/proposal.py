"""Guided paths: the paper's map `Γ` from (states, noise) to states, with their log weights."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, Protocol

import numpy as np
from mpi4py import MPI

from ..data.datum import Datum, LogLikelihoods
from ..runtime.events import logged
from ..runtime.parallel import total
from ..runtime.random import Stream
from ..runtime.team import ALONE, Team
from ..stepping.averages import extended
from ..stepping.conditioning import Conditioning
from ..stepping.grid import step_sizes
from ..stepping.start import Start
from ..stepping.step import Step
from ..stepping.stepper import Stepper
from ..stepping.time_loop import Steps
from ..stepping.transition import Transition
from .auxiliary import AuxiliaryDrift
from .averaged import averaged_steps, open_sensors, with_averaged_datum
from .divided import divided_steps
from .factors import SPARE_RANK, Factors, absorb, aligned, compress, condition
from .fit import Fit
from .intervals import Interval
from .misread import warn_if_misread, without_readings_at_bounds
from .recursion import Recursion
from .stand_ins import followed

GUIDE_MEMORY = 2e9  # bytes on each rank
Record = Literal["ends", "extra", "all"]  # the times at which states are wanted, beside the intervals' ends
NoiseScale = (
    np.ndarray | float
)  # a factor of the noise: one, or one for each dof if the noise lies at the dofs


class GuideLike(Protocol):
    """What a proposal needs of a guide. `Guide` in `base.py` explains each."""

    rank: int | None
    tolerance: float
    steers: bool
    pilot_fit: Fit

    def pull_back(self, stepper: Stepper, end: Factors, times: np.ndarray) -> Iterable[Factors]: ...


@dataclass(frozen=True)
class Paths:
    """Arrays of states have the shape (time, row, particle). They are extended by any averages over time."""

    ends: np.ndarray  # of the intervals
    log_weights: np.ndarray  # (interval, particle), the true likelihood included; −∞ after a blow-up
    recorded: np.ndarray  # at the extra times, or at all times; otherwise empty
    size: int  # the rows of a state without its averages

    def particle(self, j: int) -> "Paths":
        return Paths(
            self.ends[..., j, None], self.log_weights[:, j, None], self.recorded[..., j, None], self.size
        )

    def states(self, observed: slice | Sequence[int]) -> np.ndarray:
        """At the ends of these intervals, and then at the extra times, without the averages."""
        return np.concatenate([self.ends[observed], self.recorded])[:, : self.size]


class Proposal:
    """Paths over some intervals, guided by all their observations.

    `start` is given if they begin at `X₀`, whose draw is then guided too and weighted with the first
    interval. The steps of the intervals that do not fit in `memory` bytes are recomputed each time that they
    are needed. The factors are compressed with regard to `prior`, by default that of `start`.

    With a `team`, all its members make the proposal together. They may then use it apart.
    """

    @logged("guide")
    def __init__(
        self,
        stepper: Stepper,
        start: Start | None,
        intervals: Sequence[Interval],
        guide: GuideLike,
        memory: float = GUIDE_MEMORY,
        prior: Transition | None = None,
        team: Team = ALONE,
    ) -> None:
        self.stepper = stepper
        self.intervals = intervals
        self.guide: Any = guide  # a `Guide`, whose class is built on this one
        self.memory = memory
        self.offsets = np.cumsum([0, *(interval.steps for interval in intervals)])
        self.following: list[Factors] = []  # g after each interval, without the observation that ends it
        self.bytes = 0
        self._stored: list[list[Step] | None] = []
        self._sweeps: dict[tuple[range, Record], _Sweep] = {}
        self._shift = guide.pilot_fit.shift(stepper)
        self._prior = prior or (None if start is None else start.transition)
        self._team = team
        self._data_may_change = any(interval.datum and interval.datum.dependence for interval in intervals)
        self.rows = (1 + intervals[-1].fields) * stepper.space.size  # of an extended state
        self._open = dict(zip(intervals, open_sensors(intervals), strict=True))
        if guide.steers:
            warn_if_misread(stepper, intervals)
        g = Factors.flat(stepper.space.size)
        for interval in reversed(intervals):
            self.following.insert(0, g)
            steps, g = self._pull_back(interval, g)
            self.bytes += _bytes(steps, stepper)
            fits = self.bytes <= memory or len(intervals) == 1
            self._stored.insert(0, steps if fits else None)
        self._team = ALONE  # steps that are not stored are recomputed when each member needs them
        self.first = g  # at the start of the first interval
        self._set_start(start)

    @property
    def steps(self) -> range:
        """The numbers of all its steps."""
        return range(self.offsets[-1])

    def steps_of(self, interval: int) -> range:
        return range(self.offsets[interval], self.offsets[interval + 1])

    def guided_steps(self, interval: int) -> list[Step]:
        """The stored steps of an interval, after that of a Gaussian `X₀` if it begins there."""
        opening = self._x0_step.steps if interval == 0 and self._x0_step is not None else []
        return [*opening, *(self._stored[interval] or [])]

    def log_g(self, interval: int, states: np.ndarray) -> np.ndarray:
        """The logarithm of the guiding function just after an interval, at a block of extended states."""
        g, space = self.following[interval], self.stepper.space
        later = self._open[self.intervals[interval + 1]] if len(g.z) else None
        if later is None or g.dz is None:
            return g.log_value(states[: space.size], space)
        sensors, stays = later
        seen = total(space.comm, sensors.matrix[stays] @ states[space.size :])
        residuals = space.inner(g.Z, states[: space.size]) - g.z[:, None] - g.dz[:, : len(seen)] @ seen
        return g.s - np.square(residuals).sum(axis=0) / 2

    def all_steps(self) -> Iterator[Step]:
        """After that of a Gaussian `X₀`. Those that are not stored are computed again."""
        if self._x0_step is not None:
            yield from self._x0_step.steps
        for interval, stored, following in zip(self.intervals, self._stored, self.following, strict=True):
            yield from self._pull_back(interval, following)[0] if stored is None else stored

    def _set_start(self, start: Start | None) -> None:
        self.start = start
        self._x0_step = None
        if start is not None and start.transition is not None:
            step = x0_step(start.transition, self.intervals[0])
            self._x0_step = Steps([_guided(step, aligned(self.first, start.transition))])

    def _pull_back(self, interval: Interval, following: Factors) -> tuple[list[Step], Factors]:
        """The interval's steps and the guide at its start, from the guide after it."""
        if self._open[interval] is None or not self.guide.steers:
            steps, g = self._pull_back_by_the_guide(interval, following)
        else:
            steps, g = self._pull_back_to_averages(interval, following)
        return averaging(steps, interval), g

    def _as_the_guide_sees(self, datum: Datum) -> Datum:
        return without_readings_at_bounds(followed(self.guide.pilot_fit, datum), self.stepper)

    def _pull_back_to_averages(self, interval: Interval, following: Factors) -> tuple[list[Step], Factors]:
        """A guide's own `pull_back` knows no averages, so here every guide takes the discrete recursion."""
        stepper = self.stepper
        guide = self.guide
        g = following.copy()
        datum = interval.datum and self._as_the_guide_sees(interval.datum)
        if datum is not None and len(datum.values):
            # Compression sees only what a column says of the state, and not what it says of an open average.
            rank = guide.rank or SPARE_RANK + len(datum.values)
            if len(g.z) > (0 if g.dz is None else rank):
                g = compress(g, stepper.operators, rank, guide.tolerance, self._prior, self._team)
            g = with_averaged_datum(g, datum)
        drift = guide.auxiliary_drift(stepper) or AuxiliaryDrift(
            stepper, amplitudes=guide.pilot_fit.amplitudes
        )
        sensors = self._open[interval]
        assert interval.averaging is not None and sensors is not None
        return averaged_steps(Recursion(stepper, g, interval.times, drift), interval.averaging, *sensors)

    def _pull_back_by_the_guide(self, interval: Interval, following: Factors) -> tuple[list[Step], Factors]:
        stepper = self.stepper
        guide = self.guide
        team = self._team
        g = following.copy()
        if interval.datum is not None:
            datum = self._as_the_guide_sees(interval.datum)
            g = absorb(g, datum, stepper.operators, guide.rank, guide.tolerance, self._prior, team)
        sizes = step_sizes(interval.times)
        if not len(g.z):
            transitions = {dt: stepper.operators.transition(dt) for dt in dict.fromkeys(sizes)}
            return [Step(time, transitions[dt]) for time, dt in zip(interval.times, sizes, strict=False)], g
        backwards = guide.pull_back(stepper, g, interval.times)
        if team.size > 1 and isinstance(backwards, Recursion) and not len(self._shift):
            return divided_steps(backwards, team)
        steps = []
        count = 0
        for count, g in enumerate(backwards, 1):
            _check(g, stepper, guide, followed=len(self._shift))
            k = interval.steps - count  # the step that ends where g is
            if k >= 0 and len(g.z):
                free = stepper.free_step(interval.times[k], sizes[k], guide.pilot_fit.amplitudes)
                steps.append(_guided(free, g))
            elif k >= 0:
                steps.append(Step(interval.times[k], stepper.operators.transition(sizes[k])))
        if count != len(interval.times):
            raise ValueError(
                f"{type(guide).__name__}.pull_back gave {count} factors for {len(interval.times)} times"
            )
        return steps[::-1], g.copy()

    def moved(self, stepper: Stepper, start: Start | None) -> "Proposal":
        """The proposal for other parameter values. The guide is solved again only if the operators or the
        observations' laws have changed."""
        intervals = reread(self.intervals) if self._data_may_change else self.intervals
        if stepper.operators is not self.stepper.operators or intervals is not self.intervals:
            return Proposal(stepper, start, intervals, self.guide, self.memory, self._prior)
        new = copy.copy(self)
        new.stepper = stepper
        new._shift = self.guide.pilot_fit.shift(stepper)
        if start is not self.start:
            new._set_start(start)
        return new

    def draw(
        self,
        interval: int,
        states: np.ndarray,
        stream: Stream,
        labels: np.ndarray,
        record: Record = "ends",
        by_dof: np.ndarray | None = None,
        scale: NoiseScale = 1.0,
        offset: np.ndarray | None = None,
    ) -> Paths:
        """Over one interval, with the noise that the stream holds for the particles with these labels.

        The steps' noise is taken less `offset` (step, row), and times `scale`. The log weights allow for
        neither.
        """
        x0_noise = None
        if interval == 0 and self.start is not None:
            x0_noise = self.start.noise(stream, labels)
        noise = self.stepper.source.draw(stream, labels, self.steps_of(interval))
        if offset is not None:
            noise -= offset
        if np.any(scale != 1):
            noise *= np.asarray(scale, dtype=noise.dtype)
        return self.run(states, x0_noise, noise, range(interval, interval + 1), record, by_dof, labels)

    def run(
        self,
        states: np.ndarray,
        x0_noise: np.ndarray | None,
        noise: np.ndarray,
        intervals: range | None = None,
        record: Record = "ends",
        by_dof: np.ndarray | None = None,
        labels: np.ndarray | None = None,
    ) -> Paths:
        """From a block of states at the start of `intervals`, by default all. `noise` is that of their steps,
        and may go on beyond them. `x0_noise` is needed only from a Gaussian `X₀`. `by_dof` is as for
        `Steps.advance`. Particles that have parameters of their own are known by their `labels`."""
        own = None if labels is None else self.stepper.own
        if intervals is None:
            intervals = range(len(self.intervals))
        states = extended(states, self.rows)
        x0_log_weights = None
        if intervals[0] == 0 and self._x0_step is not None:
            means = states
            states, x0_log_weights = self._draw_x0(means, x0_noise, by_dof)
            if own is not None and (boundary := self.stepper.operators.boundary) is not None:
                fixed = np.flatnonzero(boundary.free == 0)
                states[fixed] = means[fixed]  # the particles' own boundary values
        ends = []
        log_weights = []
        recorded: list[np.ndarray] = []
        for group in self._groups(intervals):
            sweep = self._sweep(group, record)
            steps = sweep.steps or Steps(
                self._pull_back(self.intervals[group[0]], self.following[group[0]])[0]
            )
            first = self.offsets[group.start] - self.offsets[intervals.start]
            last = self.offsets[group.stop] - self.offsets[intervals.start]
            arguments = (self._shift, states, noise[:, first:last], sweep.record, by_dof)
            if own is None:
                path, sums = steps.advance(self.stepper, *arguments)
            else:
                path, sums = own.advance(labels, steps, *arguments)
            ends.append(path[sweep.ends])
            log_weights.append(sweep.log_weights(ends[-1], sums[sweep.ends]))
            if record == "extra":
                recorded.append(path[sweep.extra])
            elif record == "all":
                recorded.append(path[1:] if recorded else path)
            states = ends[-1][-1]
        joined = _joined(log_weights)
        if x0_log_weights is not None:
            joined[0] += x0_log_weights
        joined[~(joined < np.inf)] = -np.inf
        return Paths(
            _joined(ends), joined, _joined(recorded) if recorded else ends[0][:0], self.stepper.space.size
        )

    def _draw_x0(
        self, means: np.ndarray, x0_noise: np.ndarray | None, by_dof: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        assert self.start is not None and self._x0_step is not None and x0_noise is not None
        (states,), (log_weights,) = self._x0_step.advance(
            self.stepper, self._shift, means, x0_noise, np.array([1]), by_dof
        )
        return states, log_weights + self.start.log_densities(states[: self.stepper.space.size])

    def _groups(self, intervals: range) -> Iterator[range]:
        """Intervals whose steps are stored go through the time loop in one call."""
        if all(self._stored[j] is not None for j in intervals):
            yield intervals
        else:
            yield from (range(j, j + 1) for j in intervals)

    def _sweep(self, intervals: range, record: Record) -> "_Sweep":
        if (intervals, record) not in self._sweeps:
            stored = [self._stored[j] for j in intervals]
            steps = None if None in stored else Steps([step for part in stored for step in part or ()])
            chosen = [self.intervals[j] for j in intervals]
            self._sweeps[intervals, record] = _Sweep(
                chosen, record, steps, self.stepper, is_window=self.start is None
            )
        return self._sweeps[intervals, record]


def reread(intervals: Sequence[Interval]) -> Sequence[Interval]:
    """At the present values of the Constants in their observations: the same object, if none has changed."""
    pairs = [(interval, interval.datum and interval.datum.now()) for interval in intervals]
    if all(datum is interval.datum for interval, datum in pairs):
        return intervals
    return [replace(interval, datum=datum) for interval, datum in pairs]


class _Sweep:
    """One call of the time loop: after which steps to record the states, and how to weight them."""

    def __init__(
        self,
        intervals: Sequence[Interval],
        record: Record,
        steps: Steps | None,
        stepper: Stepper,
        is_window: bool,
    ) -> None:
        self.steps = steps  # None if they are not stored
        offsets = np.cumsum([0, *(interval.steps for interval in intervals)])
        extra_steps = np.concatenate(
            [offset + interval.extra_steps for offset, interval in zip(offsets, intervals, strict=False)]
        )
        wanted = {"ends": offsets[1:], "extra": extra_steps, "all": np.arange(offsets[-1] + 1)}[record]
        self.record = np.union1d(offsets[1:], wanted)
        self.extra = np.searchsorted(self.record, extra_steps)
        # Slices, where they can serve, spare a copy.
        ends = np.searchsorted(self.record, offsets[1:])
        self.ends = slice(None) if len(ends) == len(self.record) else ends
        observed = [j for j, interval in enumerate(intervals) if interval.datum is not None]
        self._observed = slice(None) if len(observed) == len(intervals) else observed
        data = [interval.datum for interval in intervals if interval.datum is not None]
        self._log_likelihoods: Callable[[np.ndarray], np.ndarray] | None = None
        if data and is_window:  # it runs too seldom to repay joining the observations' matrices
            self._log_likelihoods = partial(_one_by_one, data, stepper.space.comm)
        elif data:
            self._log_likelihoods = LogLikelihoods(data, stepper.space.comm)

    def log_weights(self, ends: np.ndarray, running_sums: np.ndarray) -> np.ndarray:
        log_weights = running_sums.copy()
        with np.errstate(invalid="ignore"):
            log_weights[1:] -= running_sums[:-1]
            if self._log_likelihoods is not None:
                log_weights[self._observed] += self._log_likelihoods(ends[self._observed])
        return log_weights


@np.errstate(all="ignore")
def _one_by_one(data: Sequence[Datum], comm: MPI.Comm, ends: np.ndarray) -> np.ndarray:
    """What `LogLikelihoods` gives."""
    logs = np.empty((len(data), ends.shape[2]))
    for row, datum, states in zip(logs, data, ends, strict=True):
        predicted = total(comm, datum.rows @ states)
        row[:] = datum.true_log_density(predicted)
    return logs


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _guided(step: Step, g: Factors) -> Step:
    if not len(g.z):
        return step
    return Step(step.time, step.transition, condition(g, step).step, step.amplitude, step.averaging)


def x0_step(transition: Transition, first: Interval) -> Step:
    """The draw of a Gaussian `X₀`, before this interval. It leaves the averages at zero."""
    return Step(first.times[0], transition, averaging=np.zeros((3, first.fields)) if first.fields else None)


def averaging(steps: list[Step], interval: Interval) -> list[Step]:
    """The steps of an interval, with the weights by which they build up its averages."""
    if interval.averaging is None:
        return steps
    return [replace(step, averaging=own) for step, own in zip(steps, interval.averaging, strict=True)]


def _check(g: Factors, stepper: Stepper, guide: GuideLike, followed: int) -> None:
    method = f"{type(guide).__name__}.pull_back"
    if not isinstance(g, Factors):
        raise TypeError(f"{method} must give Factors, not {type(g).__name__}")
    columns = len(g.z) if g.mix is None else len(g.mix)
    if g.Y.shape != (stepper.space.size, columns) or (g.mix is not None and g.mix.shape[1] != len(g.z)):
        raise ValueError(f"{method} gave Y of shape {g.Y.shape} with {len(g.z)} entries in z")
    if g.dz is not None and g.dz.shape[1] > followed:
        raise ValueError("a guide's factors have a dz, but the guide follows no parameters")


def _bytes(steps: list[Step], stepper: Stepper) -> int:
    """Averaged over the mesh's ranks, so that all of them decide alike."""
    space = stepper.space
    used = [step.conditioning for step in steps if isinstance(step.conditioning, Conditioning)]
    columns = sum({id(c.basis): c.basis.shape[1] for c in used}.values())
    width = 2 * np.dtype(space.guide_type).itemsize  # for the basis, and for its push
    return width * columns * space.V.dim() // space.comm.size + sum(c.gains.nbytes for c in used)
