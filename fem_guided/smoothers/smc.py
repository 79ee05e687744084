"""Sequential Monte Carlo over the whole path, with a guide that sees all the observations.

Every few steps the particles are resampled on their weights times `g`, which looks ahead to the data to come.
Only the ancestry is kept: noise is named by label and time, so any path can be drawn again from it.

Weights that fall on a few particles have missed the paths that carry most of the evidence. Other seeds miss
them too, so the spread over seeds does not show it. `evidence_trouble` and `paths_trouble` judge a pass by
the ESS before each resampling, and by the genealogy.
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
from ..runs.tails import heavy_tail, heavy_tail_message
from ..runs.weights import normalised
from ..runtime.parallel import together
from ..runtime.random import Stream
from ..stepping.averages import extended

_STEPS_BETWEEN_CHECKS = 10  # of the ESS
_FEWEST_WEIGHTS = 2.5  # an ESS
_FEWEST_PATHS = 10.0  # effective ones
_SHARE = 0.25  # of the particles: the most that is asked of a small ensemble
_LARGEST_ERROR = 2.0  # of the log evidence, whose bias is then as large as its standard error


def pieces_of(intervals: Sequence[Interval]) -> list[Interval]:
    """The time grid, cut wherever the particles may be resampled."""
    return [piece for interval in intervals for piece in interval.pieces(_STEPS_BETWEEN_CHECKS)]


@dataclass(frozen=True)
class ParticleInputs:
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
        states = np.ascontiguousarray(extended(states.T, self.proposal.rows).T)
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
            if self.proposal.stepper.noise_acts_unevenly and (index := heavy_tail(particles.log_weights)):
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
        """Advance the states in place. Return all the particles' log weights, and `log g` at the end."""
        particles = self.particles
        proposal = self.proposal
        own = np.empty((len(particles.labels), 2))
        for rows in particles.chunks(4 * proposal.intervals[j].steps * self.source.size):
            paths = proposal.draw(j, states[rows].T, self.stream, particles.labels[rows])
            states[rows] = paths.ends[0].T
            own[rows, 0] = paths.log_weights[0]
            own[rows, 1] = proposal.log_g(j, paths.ends[0])
        log_weights, log_g = particles.gather(own).T
        return log_weights, log_g

    def inputs(self, labels: np.ndarray) -> ParticleInputs:
        """What determines the whole paths of the particles with these labels."""
        lineage = self.lineage[:, labels]
        noises = [
            self.source.draw(self.stream, own, self.proposal.steps_of(j)) for j, own in enumerate(lineage)
        ]
        return ParticleInputs(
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


def evidence_trouble(smc: PathSmc) -> str | None:
    """Why its log evidence is not to be trusted, with the remedy."""
    size = smc.particles.size
    worst = int(np.argmin(smc.ess))
    if smc.ess[worst] < min(_FEWEST_WEIGHTS, _SHARE * size):
        cause = (
            f"the weights collapsed: at time {smc.proposal.intervals[worst].end:g} the {size} particles had "
            f"an ESS of {smc.ess[worst]:.2g}"
        )
    elif size > 1 and smc.log_evidence_error > _LARGEST_ERROR:
        cause = (
            f"the weights of the {size} particles were so uneven that the log evidence is uncertain by at "
            f"least {smc.log_evidence_error:.2g}"
        )
    elif smc.heavy_tails:
        time, index = max(smc.heavy_tails.items(), key=lambda item: item[1])
        return heavy_tail_message(index, time)
    else:
        return None
    return (
        f"{cause}, so the log evidence may be far too low, even if other seeds agree. Use more particles, or "
        'on a large domain particle_filter with localisation="auto"'
    )


def effective_paths(smc: PathSmc, correlations: np.ndarray) -> np.ndarray:
    """For each interval, the number of independent draws that would give as good a mean at its end.

    Particles with one ancestor there were copies until the moves. `correlations` has, for each particle,
    that of its noise after the moves with its noise before them.
    """
    weights = normalised(smc.particles.log_weights)
    renewed = np.square(weights) @ (1 - np.square(correlations))
    shared = [np.square(np.bincount(labels, weights * correlations)).sum() for labels in smc.lineage]
    return 1 / (renewed + np.array(shared))


def paths_trouble(smc: PathSmc, correlations: np.ndarray) -> str | None:
    """Why the smoother's estimates are not to be trusted, with the remedy."""
    size = smc.particles.size
    intervals = smc.proposal.intervals
    effective = effective_paths(smc, correlations)
    least = min(_FEWEST_PATHS, _SHARE * size)
    poor = [j for j, interval in enumerate(intervals) if interval.datum is not None and effective[j] < least]
    if not poor:
        return None
    return (
        f"the paths have collapsed onto a few ancestors: up to time {intervals[poor[-1]].end:g} the {size} "
        f"particles were worth as few as {effective[poor].min():.2g} independent ones, so the variances may "
        "be too small, and the means and the evidence far off. Use smooth, or more particles and more moves"
    )
