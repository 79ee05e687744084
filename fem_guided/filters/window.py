"""The part of each particle's path that a filter can still change: its last few intervals.

A particle is a fixed state, and the noise that drives it from there. When an observation arrives, the noise
stays and the guide changes, which carries the whole window towards the new data. The weight is the ratio of
the path's weights under the two guides. With one interval the old weight is 1, and this is the paper's
filter.

Fixed states must be dense where the posterior will be. Draws from a vague prior are not, so the window may
stay at `X₀`, and grow, until the data or the dynamics have narrowed the prior.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..guides import pcn
from ..guides.base import Guide
from ..guides.intervals import Interval
from ..guides.pilot import Pilot, Starts
from ..guides.proposal import Paths, Proposal, Record
from ..runs.moments import Moments
from ..runs.particles import Particles
from ..runs.problem import Setup
from ..runs.samples import PrioritySampler, Sample
from ..runtime.random import Stream
from ..runtime.store import Arrays
from ..runtime.team import Team
from ..stepping.averages import extended
from ..stepping.grid import step_sizes
from ..stepping.start import Start

_STORED_AS = ("anchor", "initial", "noise", "ends", "log_weights", "before")
LONGEST_AT_X0 = 20  # intervals; the work of a window that stays at X₀ grows as their square
_VAGUE = 25  # the variance that comes from X₀, over that which comes from the noise
_PROBES = 8  # paths, to estimate those


@dataclass
class WindowPaths:
    """Each array has a row for each of this member's particles."""

    base_states: np.ndarray  # at the window's start, before any noise
    x0_noise: np.ndarray  # for as long as the window starts at a Gaussian X₀
    noise: np.ndarray  # (particle, step, source), if it is kept
    ends: np.ndarray  # (particle, interval, row)
    log_weights: np.ndarray  # (particle, interval)
    old_log_weights: np.ndarray  # of the same noise, under the last observation's guide

    def arrays(self) -> list[np.ndarray]:
        return [
            self.base_states,
            self.x0_noise,
            self.noise,
            self.ends,
            self.log_weights,
            self.old_log_weights,
        ]

    def rows(self, rows: slice) -> "WindowPaths":
        """Views, through which these particles can be changed."""
        return WindowPaths(*(array[rows] for array in self.arrays()))

    def newest(self, first_step: int) -> "WindowPaths":
        """Views of the last interval, which begins with this step, as if the earlier ones were fixed."""
        return WindowPaths(
            base_states=self.ends[:, -2],
            x0_noise=self.x0_noise[:, :, :0],
            noise=self.noise[:, first_step:],
            ends=self.ends[:, -1:],
            log_weights=self.log_weights[:, -1:],
            old_log_weights=self.old_log_weights,
        )

    def stored(self) -> Arrays:
        return dict(zip(_STORED_AS, self.arrays(), strict=True))

    @classmethod
    def from_stored(cls, arrays: Arrays) -> "WindowPaths":
        return cls(*(arrays[name] for name in _STORED_AS))


@dataclass(frozen=True)
class _Overlap:
    """The last observation's proposal, and those of its intervals that are still in the window."""

    proposal: Proposal
    intervals: range


class LagWindow:
    """The last `lag` intervals of every particle's path, and the proposal that they were drawn from."""

    proposal: Proposal  # of the last observation

    def __init__(self, setup: Setup, particles: Particles, lag: int, memory: float, moves: bool) -> None:
        self.stepper = setup.stepper
        self.particles = particles
        self.lag = lag
        self.longest = lag  # the intervals that it may hold while X₀ is vague
        self.left_vague_x0 = False
        self.is_closed = False  # whether the model has changed, so that its intervals cannot be run again
        self.memory = memory
        self.start: Start | None = setup.start  # None once the window has left X₀
        self.intervals: list[Interval] = []
        count = len(particles.labels)
        self.paths = WindowPaths(
            base_states=setup.base_states(setup.stream, particles.labels),
            x0_noise=setup.start.noise(setup.stream, particles.labels),
            noise=np.empty((count, 0, setup.stepper.source.size), dtype=np.float32),
            ends=np.empty((count, 0, setup.space.size)),
            log_weights=np.empty((count, 0)),
            old_log_weights=np.zeros(count),
        )
        self._moves = moves
        self._team = Team(particles.members)
        self._overlap: _Overlap | None = None
        self._stream = setup.stream

    @property
    def keeps_noise(self) -> bool:
        may_grow = self.longest > 1 and self.is_at_gaussian_x0
        return self._moves or self.lag > 1 or may_grow

    @property
    def is_at_gaussian_x0(self) -> bool:
        return self.start is not None and self.start.transition is not None

    def evolve(self, interval: Interval, guide: Guide, stream: Stream, lag: int | None = None) -> None:
        """Take in an interval: make the guide of the new window, and run every particle under it.

        `lag` is for this once, in place of the window's own.
        """
        self._slide(interval, lag or self.lag)
        self._stream = stream
        self._extend_states()
        self._make_proposal(guide)
        self._extend_paths()
        self._run_particles()

    def _extend_states(self) -> None:
        """Give the stored states room for the averages over time that the window's sensors need."""
        paths = self.paths
        rows = (1 + self.intervals[-1].fields) * self.stepper.space.size
        if paths.base_states.shape[1] != rows:
            paths.base_states = np.ascontiguousarray(extended(paths.base_states.T, rows).T)
        if paths.ends.shape[2] != rows:
            paths.ends = np.ascontiguousarray(extended(paths.ends.T, rows).T)

    def _make_proposal(self, guide: Guide) -> None:
        """Fit the guide to the window, starting from its fit to the intervals that have stayed."""
        self.stepper.operators.retain(dt for kept in self.intervals for dt in step_sizes(kept.times))
        pilot = Pilot(
            self._starts(self.paths.base_states), self._stream.child("pilot"), self.particles.members
        )
        pilot = replace(pilot, lasting_team=self._team)
        if self._overlap is not None:
            guide = guide.with_pilot_fit(self._overlap.proposal.guide.pilot_fit, self.stepper)
            pilot = replace(pilot, refits=1)
            if not self.is_at_gaussian_x0:  # its earlier intervals change too much to keep their fit
                pilot = replace(pilot, newest_starts=self._starts(self.paths.ends[:, -1]))
        self.proposal = guide.make_proposal(self.stepper, self.start, self.intervals, pilot, self.memory)

    def _extend_paths(self) -> None:
        """Give each particle the noise of the new interval, and room for its states and its weights."""
        paths = self.paths
        if self.keeps_noise:
            fresh = self._fresh_noise(slice(None))
            paths.noise = np.concatenate([paths.noise, fresh], axis=1) if len(self.intervals) > 1 else fresh
        shape = (len(self.particles.labels), len(self.intervals))
        if self.keeps_noise or len(self.intervals) > 1 or len(self.intervals[-1].extra_steps):
            paths.ends = np.empty((*shape, self.proposal.rows))
        else:  # no particle is run again, so its end may take the place of its start
            paths.ends = paths.base_states[:, None]
        paths.log_weights = np.empty(shape)

    def _run_particles(self) -> None:
        paths = self.paths
        for rows in self._chunks():
            guided = self._run(rows, "ends")
            paths.ends[rows] = guided.ends.transpose(2, 0, 1)
            paths.log_weights[rows] = guided.log_weights.T

    def _slide(self, interval: Interval, lag: int) -> None:
        """Add an interval, and drop those beyond the lag."""
        paths = self.paths
        dropped = len(self.intervals) if self.is_closed else max(len(self.intervals) + 1 - lag, 0)
        if dropped and self._x0_is_vague():
            if not self.is_closed and self._can_grow():
                dropped = 0
            else:
                self.left_vague_x0 = True
        self.is_closed = False
        if dropped:
            self.start = None
            paths.base_states = np.ascontiguousarray(paths.ends[:, dropped - 1])
            paths.x0_noise = paths.x0_noise[:, :, :0].copy()
            paths.noise = paths.noise[:, self.proposal.offsets[dropped] :].copy()
        paths.old_log_weights = paths.log_weights[:, dropped:].sum(axis=1)
        kept = range(dropped, len(self.intervals))
        self._overlap = _Overlap(self.proposal, kept) if kept else None
        if self.intervals:
            del self.proposal  # to free its memory before the next is made
        self.intervals = [*self.intervals[dropped:], interval]

    def _can_grow(self) -> bool:
        has_all_noise = self.paths.noise.shape[1] == len(self.proposal.steps)
        space = self.stepper.space
        numbers = len(self.proposal.steps) * self.stepper.source.size + 2 * len(self.intervals) * space.size
        path_bytes = 4 * self.particles.size * space.comm.allreduce(numbers) / space.comm.size
        has_room = len(self.intervals) < self.longest and self.proposal.bytes + path_bytes < self.memory / 2
        return has_all_noise and has_room

    def _x0_is_vague(self) -> bool:
        """Whether some species, at the window's end, owes far more of its spread to `X₀` than to the noise.

        The paths that tell are not the particles, and do not depend on the number of members.
        """
        if self.start is None or not self.is_at_gaussian_x0:
            return False
        stream = Stream("vague")
        labels = np.arange(_PROBES)[self._team.share(_PROBES)]
        states = self.start.base_states(stream, labels).T
        x0_noise = self.start.noise(stream, labels)
        noise = self.stepper.source.draw(stream, labels, self.proposal.steps)
        excess = np.zeros(len(self.stepper.space.species))
        if len(labels):
            ends = self.proposal.run(states, x0_noise, noise).ends[-1]
            with_other_x0 = self.proposal.run(states, -x0_noise, noise).ends[-1]
            with_other_noise = self.proposal.run(states, x0_noise, -noise).ends[-1]
            squares = self.stepper.space.squares_by_species
            excess = squares(with_other_x0 - ends) - _VAGUE * squares(with_other_noise - ends)
        return bool(np.any(self.particles.members.allreduce(excess) > 0))

    def restore(self, intervals: list[Interval], guide: Guide, paths: WindowPaths) -> None:
        """Become the window as it was after all these intervals, with this guide for the last few."""
        self.paths = paths
        self.intervals = intervals[-paths.ends.shape[1] :]
        self._extend_states()
        if len(intervals) > len(self.intervals):
            self.start = None
        self.proposal = Proposal(
            self.stepper, self.start, self.intervals, guide, self.memory, team=self._team
        )

    def _starts(self, states: np.ndarray) -> Starts:
        """Let a pilot start from some of these states, of which each particle has one."""
        particles = self.particles

        def starts(size: int) -> tuple[np.ndarray, np.ndarray]:
            rows = np.isin(particles.labels, np.arange(size) * particles.size // size)
            return particles.labels[rows], states[rows]

        return starts

    def _fresh_noise(self, rows: slice) -> np.ndarray:
        steps = range(self.intervals[-1].steps)
        return self.stepper.source.draw(self._stream, self.particles.labels[rows], steps)

    def _chunks(self, recorded: int = 0) -> list[slice]:
        noise_bytes = 4 * len(self.proposal.steps) * self.stepper.source.size
        return self.particles.chunks(noise_bytes + 8 * recorded * self.stepper.space.size)

    def _run(self, rows: slice, record: Record) -> Paths:
        paths = self.paths.rows(rows)
        noise = paths.noise if self.keeps_noise else self._fresh_noise(rows)
        return self.proposal.run(paths.base_states.T, paths.x0_noise, noise, record=record)

    def log_ratios(self) -> np.ndarray:
        """Return the logarithm of the paper's `Λ`, the new target over the old, for all the particles."""
        new = self.paths.log_weights.sum(axis=1)
        old = self.paths.old_log_weights
        return self.particles.gather(np.where(old > -np.inf, new - np.nan_to_num(old, neginf=0), -np.inf))

    def resample(self, ancestors: np.ndarray) -> None:
        self.particles.resample(ancestors, self.paths.arrays())

    def move(self, stream: Stream, beta: float, temperature: float, newest_only: bool = False) -> float:
        """Step 3 of Algorithm 2: one pCN step for each particle. It returns the acceptance rate.

        A step that changes only the newest interval's noise leaves the old weight as it is, and is cheaper.
        """
        particles = self.particles
        log_uniforms = pcn.log_uniforms(stream, particles.size, particles.labels)
        accepted = 0
        for rows in self._chunks():
            current = self.paths.rows(rows)

            # (i) Sample a guided proposal.
            if newest_only and len(self.intervals) > 1:
                current = current.newest(self.proposal.offsets[-2])
                proposed = self._propose_newest(current, stream, particles.labels[rows], beta)
            else:
                proposed = self._propose(current, stream, particles.labels[rows], beta, temperature)

            # (ii) The ratio of the tempered targets.
            with np.errstate(invalid="ignore"):
                gain = temperature * (proposed.log_weights.sum(axis=1) - current.log_weights.sum(axis=1))
                if self._overlap is not None and temperature < 1:
                    gain += (1 - temperature) * (proposed.old_log_weights - current.old_log_weights)

            # (iii) Accept or reject.
            taken = np.flatnonzero(log_uniforms[rows] < gain)
            for row in taken:  # one at a time, to spare a copy of the largest array
                current.noise[row] = proposed.noise[row]
            current.x0_noise[taken] = proposed.x0_noise[taken]
            current.ends[taken] = proposed.ends[taken]
            current.log_weights[taken] = proposed.log_weights[taken]
            current.old_log_weights[taken] = proposed.old_log_weights[taken]
            accepted += len(taken)
        return particles.members.allreduce(accepted) / particles.size

    def _propose(
        self, current: WindowPaths, stream: Stream, labels: np.ndarray, beta: float, temperature: float
    ) -> WindowPaths:
        present = (current.base_states.T, current.x0_noise, current.noise)
        x0_noise, noise, guided = pcn.propose(self.proposal, *present, stream, labels, beta)
        old_log_weights = current.old_log_weights  # at the last stage they no longer matter
        if self._overlap is not None and temperature < 1:
            old = self._overlap.proposal.run(current.base_states.T, x0_noise, noise, self._overlap.intervals)
            old_log_weights = old.log_weights.sum(axis=0)
        ends = guided.ends.transpose(2, 0, 1)
        return WindowPaths(current.base_states, x0_noise, noise, ends, guided.log_weights.T, old_log_weights)

    def _propose_newest(
        self, current: WindowPaths, stream: Stream, labels: np.ndarray, beta: float
    ) -> WindowPaths:
        present = (current.base_states.T, current.x0_noise, current.noise)
        newest = range(len(self.intervals))[-1:]
        _, noise, guided = pcn.propose(self.proposal, *present, stream, labels, beta, intervals=newest)
        ends = guided.ends.transpose(2, 0, 1)
        return replace(current, noise=noise, ends=ends, log_weights=guided.log_weights.T)

    def estimates(self, kept: int) -> tuple[np.ndarray, np.ndarray, list[Sample | None]]:
        """The mean, the variance and so many draws at the last interval's extra times, and at its end."""
        particles = self.particles
        weights = particles.own_weights
        extra = len(self.intervals[-1].extra_steps)
        moments = Moments(self.stepper.space, extra + 1)
        thinning = PrioritySampler(particles.members, particles.labels, weights, kept, *moments.mean.shape)
        for rows in self._chunks(sum(len(interval.extra_steps) for interval in self.intervals)):
            states = self.paths.ends[rows, -1].T[None]
            if extra:
                states = np.concatenate([self._run(rows, "extra").recorded[-extra:], states])
            states = states[:, : self.stepper.space.size]
            moments.add(states, weights[rows])
            thinning.add(rows, states)
        return *moments.pooled(particles.members), thinning.samples()
