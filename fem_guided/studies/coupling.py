"""One problem at several resolutions, all driven by the noise of the finest."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..equation.covariances import Covariance
from ..guides.base import Guide, Unguided
from ..guides.fit import StandIn
from ..guides.pilot import Pilot
from ..guides.proposal import GUIDE_MEMORY, Proposal
from ..runs import weights
from ..runs.problem import Problem
from ..runtime.random import Stream
from .transfer import Transfer

_PAIRS_AT_ONCE = 4
_GROUPS = 8  # of pairs, for the jackknife


@dataclass(frozen=True)
class Level:
    """Fields are arrays (time, row, sample), at the observation times.

    `included[sample, k]` says whether a sample counts in estimate `k`. The first estimate has them all, and
    each other leaves out one group of pairs, for the jackknife. The log evidence has an entry for each
    estimate, and so has the posterior mean along its last axis.
    """

    fields: dict[str, np.ndarray]
    log_evidence: np.ndarray
    ess: float
    included: np.ndarray


def _nest(coarse: Problem, fine: Problem) -> int:
    """Make the fine steps by splitting each coarse one, and return into how many."""
    ratio = coarse.settings["dt"] / fine.settings["dt"]
    parts = max(round(ratio), 1)
    if abs(ratio - parts) > 1e-6:
        raise ValueError(
            "the time steps of successive levels must be nested: each dt must divide the one before"
        )
    fine.intervals = [
        replace(interval, times=np.linspace(interval.times[0], interval.times[-1], parts * other.steps + 1))
        for interval, other in zip(fine.intervals, coarse.intervals, strict=True)
    ]
    return parts


def _restricted(
    transfer: Transfer, covariance: Covariance, noise: np.ndarray, stream: Stream, labels: np.ndarray
) -> np.ndarray:
    """The fine noise (particle, step, entry), carried to the coarse space."""
    particles, steps, size = noise.shape
    rank = transfer.fine.comm.rank

    def normals(rows: int) -> np.ndarray:
        return stream.normals(labels, range(steps), rows, rank).reshape(particles * steps, rows).T

    block = transfer.restrict(covariance, noise.reshape(particles * steps, size).T.astype(float), normals)
    return block.T.reshape(particles, steps, len(block))


def _merged(noise: np.ndarray, parts: int) -> np.ndarray:
    """The noise of steps that are each `parts` of the given ones."""
    return sum(noise[:, part::parts].astype(float) for part in range(parts)) / np.sqrt(parts)


def _antithetic(noise: np.ndarray) -> np.ndarray:
    return np.concatenate([noise, -noise]).astype(np.float32, order="C")


@dataclass(frozen=True)
class _Batch:
    """Some of a level's samples, which run along the last axis."""

    free: np.ndarray
    guided: np.ndarray
    log_weights: np.ndarray
    pairs: np.ndarray  # the label of each sample's pair


class _Runner:
    """One level's free and guided paths."""

    def __init__(self, problem: Problem, guide: Guide, stand_ins: dict[float, StandIn] | None) -> None:
        self.problem = problem
        self.start = problem.start
        pilot = Pilot.shared(self.start, problem.stream.child("pilot"), problem.ranks.members)
        pilot = replace(pilot, stand_ins=stand_ins)
        self.guided = guide.make_proposal(problem.stepper, self.start, problem.intervals, pilot, GUIDE_MEMORY)
        self.free = Proposal(problem.stepper, self.start, problem.intervals, Unguided())
        self.batches: list[_Batch] = []

    def run(self, labels: np.ndarray, initial: np.ndarray, noise: np.ndarray) -> None:
        """With the noise and with its negative: for a linear model the pairs' mean is exact."""
        base_states = np.tile(self.start.base_states(self.problem.stream.child("anchor"), labels).T, 2)
        initial = _antithetic(initial)
        noise = _antithetic(noise)
        free = self.free.run(base_states, initial, noise)
        guided = self.guided.run(base_states, initial, noise)
        if np.isinf(guided.log_weights).any() or np.isinf(free.log_weights).any():
            raise FloatingPointError(
                f"a path blew up with dt = {self.problem.settings['dt']:g} and {self.problem.space.V.dim()} "
                "dofs"
            )
        self.batches.append(
            _Batch(free.ends, guided.ends, guided.log_weights.sum(axis=0), np.tile(labels, 2))
        )

    def level(self) -> Level:
        free = np.concatenate([batch.free for batch in self.batches], axis=-1)
        guided = np.concatenate([batch.guided for batch in self.batches], axis=-1)
        logs = np.concatenate([batch.log_weights for batch in self.batches])
        g = self.guided.first
        space = self.problem.space
        x0 = self.start.base_states(self.problem.stream.child("anchor"), np.zeros(1, dtype=int))[0]
        gradient = self.problem.stepper.operators.riesz @ (g.Z @ (g.z - space.inner(g.Z, x0)))
        included = _jackknife(np.concatenate([batch.pairs for batch in self.batches]))
        own_logs = np.where(included.T, logs, -np.inf)
        mean = guided @ weights.normalised(own_logs).T
        fields = {
            "path": free,
            "guided path": guided,
            "guide": gradient[None, :, None],
            "posterior mean": mean,
        }
        log_evidence = np.array(list(map(weights.log_sum, own_logs))) - np.log(included.sum(axis=0))
        return Level(fields, log_evidence, weights.ess(logs), included)


def _jackknife(pairs: np.ndarray) -> np.ndarray:
    """`Level.included`, from the label of each sample's pair. A single pair cannot be left out."""
    groups = min(pairs.max() + 1, _GROUPS)
    return (pairs % groups)[:, None] != np.arange(-1, groups if groups > 1 else 0)


def coupled(problems: Sequence[Problem], guide: Guide, pairs: int) -> tuple[list[Level], list[Transfer]]:
    """The levels, from coarse to fine, and the transfers between them."""
    splits = [_nest(*pair) for pair in itertools.pairwise(problems)]
    transfers = [Transfer(coarse.space, fine.space) for coarse, fine in itertools.pairwise(problems)]
    coarsest = _Runner(problems[0], guide, stand_ins=None)
    stand_ins = coarsest.guided.guide.pilot_fit.stand_ins  # guides converge only if they share them
    runners = [coarsest, *(_Runner(problem, guide, stand_ins) for problem in problems[1:])]
    finest = problems[-1]
    for labels in np.array_split(np.arange(pairs), -(-pairs // _PAIRS_AT_ONCE)):
        initial = finest.start.noise(finest.stream, labels)
        noise = finest.stepper.source.draw(
            finest.stream, labels, range(sum(interval.steps for interval in finest.intervals))
        )
        runners[-1].run(labels, initial, noise)
        for k in reversed(range(len(transfers))):
            problem = problems[k]
            stream = finest.stream.child("level", k)
            noise = _merged(noise, splits[k])
            noise = _restricted(transfers[k], problem.stepper.model.Q, noise, stream, labels)
            if problem.start.source is not None:
                initial = _restricted(
                    transfers[k], problem.start.x0.covariance, initial, stream.child("x0"), labels
                )
            runners[k].run(labels, initial, noise)
    return [runner.level() for runner in runners], transfers
