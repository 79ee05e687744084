"""One problem at several resolutions, all driven by the noise of the finest."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..equation.covariances import Covariance
from ..guides.proposal import Paths, Proposal, Record
from ..runs.problem import Problem
from ..runtime.random import Stream
from .transfer import Transfer

_PAIRS_AT_ONCE = 4


@dataclass(frozen=True)
class Inputs:
    """All that is random in some paths of one level. The samples run along the first axis."""

    base_states: np.ndarray
    initial: np.ndarray  # the noise of a Gaussian X₀
    noise: np.ndarray

    def paths(self, proposal: Proposal, record: Record = "ends") -> Paths:
        return proposal.run(self.base_states.T.copy(), self.initial, self.noise, record=record)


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
    single = np.ascontiguousarray(noise, dtype=np.float32)
    return np.concatenate([single, -single])


def batches(pairs: int) -> list[np.ndarray]:
    """The labels of the pairs of samples, in portions whose noise is held at one time."""
    return np.array_split(np.arange(pairs), -(-pairs // _PAIRS_AT_ONCE))


@dataclass(frozen=True)
class Hierarchy:
    """The levels from coarse to fine, with the transfers between them and the ratios of their steps."""

    problems: Sequence[Problem]
    transfers: Sequence[Transfer]
    splits: Sequence[int]

    @classmethod
    def of(cls, problems: Sequence[Problem]) -> "Hierarchy":
        splits = [_nest(*pair) for pair in itertools.pairwise(problems)]
        transfers = [Transfer(coarse.space, fine.space) for coarse, fine in itertools.pairwise(problems)]
        return cls(problems, transfers, splits)

    @property
    def stream(self) -> Stream:
        return self.problems[-1].stream

    def neighbours(self, k: int) -> "Hierarchy":
        """Level `k` and the next."""
        return Hierarchy(self.problems[k : k + 2], self.transfers[k : k + 1], self.splits[k : k + 1])

    def draw(self, stream: Stream, labels: np.ndarray) -> list[Inputs]:
        """For each level, the same noise and then its negative: for a linear model a pair's mean is exact."""
        finest = self.problems[-1]
        initial = finest.start.noise(stream, labels)
        steps = range(sum(interval.steps for interval in finest.intervals))
        noise = finest.stepper.source.draw(stream, labels, steps)
        inputs = []
        for k, problem in reversed(list(enumerate(self.problems))):
            if k < len(self.transfers):
                transfer = self.transfers[k]
                own = stream.child("level", k)
                noise = _restricted(
                    transfer, problem.stepper.model.Q, _merged(noise, self.splits[k]), own, labels
                )
                if problem.start.source is not None:
                    initial = _restricted(
                        transfer, problem.start.x0.covariance, initial, own.child("x0"), labels
                    )
            base_states = np.tile(problem.start.base_states(stream.child("anchor"), labels), (2, 1))
            inputs.append(Inputs(base_states, _antithetic(initial), _antithetic(noise)))
        return inputs[::-1]
