"""Sequential Monte Carlo over the whole path, with a guide that sees all the observations.

Every few steps the particles are resampled on their weights times `g`, which looks ahead to the data to come. Only
the ancestry is kept: noise is named by label and time, so any path can be drawn again from it.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from mpi4py import MPI

from ..data.observations import Observations
from ..guides.base import Guide
from ..guides.linearised import Pilot, propose
from ..guides.proposal import GUIDE_MEMORY, Proposal
from ..operators.model import SPDE
from ..runtime import checks
from ..runtime.parallel import together
from ..runtime.random import Stream
from . import weights
from .cloud import Cloud
from .moments import Moments
from .problem import Problem
from .results import Estimates

_STEPS_BETWEEN_CHECKS = 10


class Sweep:
    """One pass through time. `lineage[j, p]` is the label that particle `p` had during leg `j`."""

    def __init__(
        self, problem: Problem, proposal: Proposal, stream: Stream, particles: int, members: MPI.Comm
    ) -> None:
        assert proposal.start is not None
        self.proposal, self.start, self.stream, self.source = (
            proposal,
            proposal.start,
            stream,
            proposal.stepper.source,
        )
        self.cloud = cloud = Cloud(members, problem.space.comm, particles)
        self.log_weights, self.log_evidence, self.resamplings = (
            np.full(particles, -math.log(particles)),
            0.0,
            0,
        )
        with together(members):
            cloud.arrays["state"] = self.start.anchors(stream.child("anchor"), cloud.labels)
        twist, parents = np.zeros(particles), []
        for j, leg in enumerate(proposal.legs):
            gains, ahead = self._advance(j)
            with np.errstate(invalid="ignore"):
                after = np.nan_to_num(self.log_weights + gains + ahead - twist, nan=-np.inf, neginf=-np.inf)
            problem.team.check_survivors(self.log_weights, after, leg.times[-1])
            self.log_evidence += (evidence := weights.log_sum(after))
            self.log_weights, ancestors = after - evidence, np.arange(particles)
            if weights.ess(after) < particles / 2 and j + 1 < len(proposal.legs):
                ancestors = weights.systematic(
                    weights.normalised(after), stream.child("resample", j).generator()
                )
                cloud.resample(ancestors)
                self.log_weights, self.resamplings = (
                    np.full(particles, -math.log(particles)),
                    self.resamplings + 1,
                )
            twist = ahead[ancestors]
            parents.append(ancestors)
            problem.team.collect_garbage()
        self.lineage, labels = np.empty((len(parents), particles), dtype=int), np.arange(particles)
        for j in reversed(range(len(parents))):
            self.lineage[j] = labels = parents[j][labels]

    def _leg_noise(self, j: int, labels: np.ndarray) -> np.ndarray:
        return self.source.draw(self.stream, labels, range(*self.proposal.offsets[j : j + 2]))

    def _advance(self, j: int) -> np.ndarray:
        """The leg's log weights, and `log g` at its end, of all the particles."""
        cloud, proposal = self.cloud, self.proposal
        states, found = cloud.arrays["state"], np.empty((len(cloud.labels), 2))
        for rows in cloud.chunks(4 * proposal.legs[j].steps * self.source.size):
            initial = self.start.noise(self.stream, cloud.labels[rows] if j == 0 else cloud.labels[:0])
            trace = proposal.run(
                states[rows].T, initial, self._leg_noise(j, cloud.labels[rows]), range(j, j + 1)
            )
            states[rows], found[rows, 0] = trace.ends[0].T, trace.log_weights[0]
            found[rows, 1] = proposal.following[j].log_value(trace.ends[0], proposal.stepper.space)
        return cloud.gather(found).T

    def noise(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The anchors, the noise of X₀ and that of the steps, which give the whole paths of these particles."""
        lineage = self.lineage[:, labels]
        steps = np.concatenate([self._leg_noise(j, own) for j, own in enumerate(lineage)], axis=1)
        return (
            self.start.anchors(self.stream.child("anchor"), lineage[0]),
            self.start.noise(self.stream, lineage[0]),
            steps,
        )


def draw_noise(
    problem: Problem, proposal: Proposal, stream: Stream, particles: int
) -> tuple[np.ndarray, np.ndarray]:
    """The noise of one path from about the posterior, for a chain to start from."""
    sweep = Sweep(problem, proposal, stream, particles, MPI.COMM_SELF)
    return sweep.noise(
        stream.child("pick").generator().choice(particles, 1, p=weights.normalised(sweep.log_weights))
    )[1:]


def _sweep(problem: Problem, particles: int, guide: Guide | None, memory: float) -> Sweep:
    problem.record(particles=checks.count("particles", particles))
    legs = [piece for leg in problem.legs for piece in leg.pieces(_STEPS_BETWEEN_CHECKS)]
    members = problem.team.members
    pilot = Pilot.shared(problem.start, problem.stream.child("pilot"), members)
    proposal = propose(problem.guide(guide, memory), problem.stepper, problem.start, legs, pilot, memory)
    return Sweep(problem, proposal, problem.stream, particles, members)


def log_evidence(
    model: SPDE,
    data: Observations,
    x0: Any,
    *,
    dt: float,
    particles: int = 100,
    seed: int | None = None,
    ensemble: Any = None,
    guide: Guide | None = None,
    t0: float = 0.0,
    guide_memory: float = GUIDE_MEMORY,
) -> float:
    """`log p(y)`, constants included, for comparing models. Its exponential is unbiased; repeat it with other
    seeds to see its error. The arguments are those of `particle_filter` and `smooth`."""
    problem = Problem("particle smoother", model, data, x0, dt=dt, t0=t0, seed=seed, ensemble=ensemble)
    return _sweep(problem, particles, guide, guide_memory).log_evidence


@dataclass(repr=False)
class SmootherResult(Estimates):
    """Estimates at the observation times given all the data, and in `extra` at the extra times.

    log_weight_sd: of whole paths drawn from the guide, with no resampling: the smaller, the better the guide.
    ancestors: the starting particles that have descendants; when there are few, early times rest on the moves.
    acceptance: of the moves.
    """

    log_evidence: float
    log_weight_sd: float
    ancestors: int
    acceptance: float
    extra: Estimates
    settings: dict[str, Any]
    _ensemble: Any = field(default=None, compare=False)

    def summary(self) -> str:
        return (
            f"{self.settings['method']}, seed {self.settings.get('seed')}: log evidence {self.log_evidence:.3f}\n"
            f"sd of the log weight {self.log_weight_sd:.3g}, {self.ancestors} ancestors, acceptance {self.acceptance:.2f}"
        )

    def __repr__(self) -> str:
        return self.summary()


def particle_smoother(
    model: SPDE,
    data: Observations,
    x0: Any,
    *,
    dt: float,
    particles: int = 100,
    moves: int = 10,
    seed: int | None = None,
    ensemble: Any = None,
    guide: Guide | None = None,
    t0: float = 0.0,
    extra_times: Any = None,
    guide_memory: float = GUIDE_MEMORY,
) -> SmootherResult:
    """The SMC of `log_evidence`, followed by `moves` pCN steps on each whole path, which restore the variety that
    resampling took from early times. For fixed parameters; the arguments are those of `smooth`."""
    problem = Problem(
        "particle smoother",
        model,
        data,
        x0,
        dt=dt,
        t0=t0,
        seed=seed,
        ensemble=ensemble,
        extra_times=extra_times,
    )
    problem.record(moves=checks.count("moves", moves, 0))
    sweep, count = (
        _sweep(problem, particles, guide, guide_memory),
        len(problem.times) + len(problem.extra_times),
    )
    cloud, proposal, stream = sweep.cloud, sweep.proposal, problem.stream.child("move")
    steps, observed = (
        range(proposal.offsets[-1]),
        [j for j, leg in enumerate(proposal.legs) if leg.datum is not None],
    )
    chunks = list(
        cloud.chunks(
            4 * len(steps) * sweep.source.size + 8 * (count + len(proposal.legs)) * problem.space.size
        )
    )
    free = np.empty(len(cloud.labels))
    for rows in chunks:
        labels = cloud.labels[rows]
        anchors, initial = sweep.start.anchors(stream, labels), sweep.start.noise(stream, labels)
        free[rows] = proposal.run(
            anchors.T, initial, sweep.source.draw(stream, labels, steps)
        ).log_weights.sum(axis=0)
    free = cloud.gather(free)
    spread = float(free[np.isfinite(free)].std())
    beta, moments, accepted = min(1.0, 2 / max(spread, 1)), Moments((count, problem.space.size)), 0
    for rows in chunks:
        labels = cloud.labels[rows]
        anchors, initial, noise = sweep.noise(labels)
        trace = proposal.run(anchors.T, initial, noise, record="marks")
        states, logs = trace.states(observed), trace.log_weights.sum(axis=0)
        for move in map(stream.child, range(moves)):
            new = (
                sweep.start.noise(move, labels, initial, beta),
                sweep.source.draw(move, labels, steps, noise, beta),
            )
            trace = proposal.run(anchors.T, *new, record="marks")
            take = (
                trace.log_weights.sum(axis=0)
                > logs - move.generator().standard_exponential(particles)[labels]
            )
            initial[take], noise[take], logs[take] = (
                new[0][take],
                new[1][take],
                trace.log_weights.sum(axis=0)[take],
            )
            states[..., take], accepted = trace.states(observed)[..., take], accepted + int(take.sum())
        moments.add(states, weights.normalised(sweep.log_weights)[labels])
    estimates, extra = problem.estimates(*moments.pooled(cloud.comm))
    return SmootherResult(
        estimates.times, estimates.mean, estimates.variance, sweep.log_evidence, spread, len(set(sweep.lineage[0])),
        cloud.comm.allreduce(accepted) / max(moves * particles, 1), extra, problem.settings, problem.team.ensemble,
    )  # fmt: skip
