"""Sequential Monte Carlo over the whole path, with a guide that sees all the observations.

Every few steps the particles are resampled on their weights times `g`, which looks ahead to the data to come.
Only the ancestry is kept: noise is named by label and time, so any path can be drawn again from it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ..guides.intervals import Interval
from ..guides.proposal import Proposal
from ..runs.genealogy import Genealogy
from ..runs.particles import Particles
from ..runs.problem import Problem
from ..runs.tails import heavy_tail
from ..runs.weights import normalised
from ..runtime.parallel import together
from ..runtime.random import Stream

_STEPS_BETWEEN_CHECKS = 10  # of the ESS


def pieces_of(intervals: Sequence[Interval]) -> list[Interval]:
    """The time grid, cut wherever the particles may be resampled."""
    return [piece for interval in intervals for piece in interval.pieces(_STEPS_BETWEEN_CHECKS)]


@dataclass(frozen=True)
class PathInputs:
    """What determines whole paths, a particle to a row."""

    base_states: np.ndarray
    x0_noise: np.ndarray
    noise: np.ndarray


class PathSmc:
    """One pass through time. `lineage[j, p]` is the label that particle `p` had during interval `j`.

    `ess[j]` is the weights' effective sample size at the end of that interval, before any resampling.
    Under `G`, `heavy_tails` has the Pareto index of the weights at each time when their tail was heavy.
    """

    def __init__(self, problem: Problem, proposal: Proposal, stream: Stream, size: int, members: MPI.Comm):
        assert proposal.start is not None
        self.proposal = proposal
        self.stream = stream
        self.start = proposal.start
        self.source = proposal.stepper.source
        self.particles = Particles(members, problem.space.comm, size)
        self.particles.genealogy = self._genealogy = Genealogy(size)
        self.log_evidence = 0.0
        self.ess: list[float] = []
        self.heavy_tails: dict[float, float] = {}
        self.lineage = _lineage(self._sweep(problem))

    @property
    def log_evidence_error(self) -> float:
        """Its standard error, from the genealogy. Once the weights have collapsed it is far too small."""
        return math.sqrt(self._genealogy.log_evidence_variance(normalised(self.particles.log_weights)))

    def _sweep(self, problem: Problem) -> list[np.ndarray]:
        """It returns the particles' ancestors after each interval."""
        particles = self.particles
        with together(particles.members):
            states = self.start.base_states(self.stream.child("anchor"), particles.labels)
        old_log_g = np.zeros(particles.size)
        ancestry = []
        for j, interval in enumerate(self.proposal.intervals):
            log_weights, log_g = self._advance(j, states)
            with np.errstate(invalid="ignore"):
                log_ratios = np.nan_to_num(log_weights + log_g - old_log_g, nan=-np.inf, neginf=-np.inf)
            problem.ranks.check_survivors(
                particles.log_weights, particles.log_weights + log_ratios, interval.end
            )
            self.log_evidence += particles.reweigh(log_ratios)
            if self.proposal.stepper.noise_reads_state and (index := heavy_tail(particles.log_weights)):
                self.heavy_tails[interval.end] = index
            ancestors = np.arange(particles.size)
            self.ess.append(particles.ess)
            if self.ess[-1] < particles.size / 2 and j + 1 < len(self.proposal.intervals):
                ancestors = particles.draw_ancestors(self.stream.child("resample", j))
                particles.resample(ancestors, [states])
            old_log_g = log_g[ancestors]
            ancestry.append(ancestors)
            problem.ranks.collect_garbage()
        return ancestry

    def _advance(self, j: int, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In place. It returns the interval's log weights, and `log g` at its end, of all the particles."""
        particles = self.particles
        proposal = self.proposal
        own = np.empty((len(particles.labels), 2))
        for rows in particles.chunks(4 * proposal.intervals[j].steps * self.source.size):
            paths = proposal.draw(j, states[rows].T, self.stream, particles.labels[rows])
            states[rows] = paths.ends[0].T
            own[rows, 0] = paths.log_weights[0]
            own[rows, 1] = proposal.following[j].log_value(paths.ends[0], proposal.stepper.space)
        log_weights, log_g = particles.gather(own).T
        return log_weights, log_g

    def inputs(self, labels: np.ndarray) -> PathInputs:
        """Those of the whole paths of these particles."""
        lineage = self.lineage[:, labels]
        noises = [
            self.source.draw(self.stream, own, self.proposal.steps_of(j)) for j, own in enumerate(lineage)
        ]
        return PathInputs(
            base_states=self.start.base_states(self.stream.child("anchor"), lineage[0]),
            x0_noise=self.start.noise(self.stream, lineage[0]),
            noise=np.concatenate(noises, axis=1),
        )


def _lineage(ancestry: list[np.ndarray]) -> np.ndarray:
    lineage = np.empty_like(ancestry)
    labels = np.arange(len(ancestry[0]))
    for j in reversed(range(len(ancestry))):
        labels = ancestry[j][labels]
        lineage[j] = labels
    return lineage
