"""Sequential Monte Carlo over the whole path, with a guide that sees all the observations.

Every few steps the particles are resampled on their weights times `g`, which looks ahead to the data to come.
Only the ancestry is kept: noise is named by label and time, so any path can be drawn again from it.
"""

import math

import numpy as np
from mpi4py import MPI

from ..guides.proposal import Proposal
from ..runs import weights
from ..runs.particles import Particles
from ..runs.problem import Problem
from ..runtime.parallel import together
from ..runtime.random import Stream


class Sweep:
    """One pass through time. `lineage[j, p]` is the label that particle `p` had during interval `j`."""

    def __init__(
        self, problem: Problem, proposal: Proposal, stream: Stream, particles: int, members: MPI.Comm
    ) -> None:
        assert proposal.start is not None
        self.proposal, self.stream = proposal, stream
        self.start, self.source = proposal.start, proposal.stepper.source
        self.cloud = cloud = Particles(members, problem.space.comm, particles)
        self.log_weights, self.log_evidence = np.full(particles, -math.log(particles)), 0.0
        with together(members):
            cloud.arrays["state"] = self.start.base_states(stream.child("anchor"), cloud.labels)
        twist, parents = np.zeros(particles), []
        for j, interval in enumerate(proposal.intervals):
            gains, ahead = self._advance(j)
            with np.errstate(invalid="ignore"):
                after = np.nan_to_num(self.log_weights + gains + ahead - twist, nan=-np.inf, neginf=-np.inf)
            problem.ranks.check_survivors(self.log_weights, after, interval.times[-1])
            self.log_evidence += (evidence := weights.log_sum(after))
            self.log_weights, ancestors = after - evidence, np.arange(particles)
            if weights.ess(after) < particles / 2 and j + 1 < len(proposal.intervals):
                ancestors = weights.systematic(
                    weights.normalised(after), stream.child("resample", j).generator()
                )
                cloud.resample(ancestors)
                self.log_weights = np.full(particles, -math.log(particles))
            twist = ahead[ancestors]
            parents.append(ancestors)
            problem.ranks.collect_garbage()
        self.lineage, labels = np.empty((len(parents), particles), dtype=int), np.arange(particles)
        for j in reversed(range(len(parents))):
            self.lineage[j] = labels = parents[j][labels]

    def _leg_noise(self, j: int, labels: np.ndarray) -> np.ndarray:
        return self.source.draw(self.stream, labels, range(*self.proposal.offsets[j : j + 2]))

    def _advance(self, j: int) -> np.ndarray:
        """The interval's log weights, and `log g` at its end, of all the particles."""
        cloud, proposal = self.cloud, self.proposal
        states, found = cloud.arrays["state"], np.empty((len(cloud.labels), 2))
        for rows in cloud.chunks(4 * proposal.intervals[j].steps * self.source.size):
            initial = self.start.noise(self.stream, cloud.labels[rows] if j == 0 else cloud.labels[:0])
            trace = proposal.run(
                states[rows].T, initial, self._leg_noise(j, cloud.labels[rows]), range(j, j + 1)
            )
            states[rows], found[rows, 0] = trace.ends[0].T, trace.log_weights[0]
            found[rows, 1] = proposal.following[j].log_value(trace.ends[0], proposal.stepper.space)
        return cloud.gather(found).T

    def noise(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The base_states, the noise of X₀ and that of the steps, which give the whole paths of these
        particles."""
        lineage = self.lineage[:, labels]
        steps = np.concatenate([self._leg_noise(j, own) for j, own in enumerate(lineage)], axis=1)
        return (
            self.start.base_states(self.stream.child("anchor"), lineage[0]),
            self.start.noise(self.stream, lineage[0]),
            steps,
        )


def draw_noise(
    problem: Problem, proposal: Proposal, stream: Stream, particles: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """The noise of one path from about the posterior, for a chain to start from, and the log evidence."""
    sweep = Sweep(problem, proposal, stream, particles, MPI.COMM_SELF)
    chosen = stream.child("pick").generator().choice(particles, 1, p=weights.normalised(sweep.log_weights))
    return *sweep.noise(chosen)[1:], sweep.log_evidence
