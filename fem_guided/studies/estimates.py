"""A level's weighted samples, and the estimates of a jackknife over them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..fem.space import Space
from ..guides.proposal import Proposal
from ..runs import weights
from .coupling import Hierarchy, batches

_GROUPS = 8  # of pairs, for the jackknife


@dataclass(frozen=True)
class Samples:
    """One level's states (time, row, sample) at the observation times, with their weights.

    Each method gives several estimates along its last axis. The first has all the samples, and each other
    leaves out one group of pairs, for the jackknife.
    """

    states: np.ndarray
    log_weights: np.ndarray
    pairs: np.ndarray  # the label of each sample's pair

    @classmethod
    def joined(cls, parts: Sequence["Samples"]) -> "Samples":
        return cls(
            np.concatenate([part.states for part in parts], axis=-1),
            np.concatenate([part.log_weights for part in parts]),
            np.concatenate([part.pairs for part in parts]),
        )

    @property
    def ess(self) -> float:
        return weights.ess(self.log_weights)

    @property
    def included(self) -> np.ndarray:
        """Whether each sample counts in each estimate. A single pair cannot be left out."""
        groups = min(self.pairs.max() + 1, _GROUPS)
        return (self.pairs % groups)[:, None] != np.arange(-1, groups if groups > 1 else 0)

    def mean(self) -> np.ndarray:
        return self.states @ weights.normalised(self._log_weights_by_estimate()).T

    def log_mean_weight(self) -> np.ndarray:
        sums = [weights.log_sum(own) for own in self._log_weights_by_estimate()]
        return np.array(sums) - np.log(self.included.sum(axis=0))

    def _log_weights_by_estimate(self) -> np.ndarray:
        return np.where(self.included.T, self.log_weights, -np.inf)


def importance_samples(hierarchy: Hierarchy, proposals: Sequence[Proposal], pairs: int) -> list[Samples]:
    """The paths of each level's proposal, all from the same noise."""
    parts: list[list[Samples]] = [[] for _ in proposals]
    for labels in batches(pairs):
        drawn = hierarchy.draw(hierarchy.stream, labels)
        for problem, proposal, inputs, own in zip(hierarchy.problems, proposals, drawn, parts, strict=True):
            paths = inputs.paths(proposal)
            if np.isinf(paths.log_weights).any():
                raise FloatingPointError(
                    f"a path blew up with dt = {problem.settings['dt']:g} and {problem.space.V.dim()} dofs"
                )
            own.append(Samples(paths.states(slice(None)), paths.log_weights.sum(axis=0), np.tile(labels, 2)))
    return [Samples.joined(own) for own in parts]


def jackknife_error(estimates: np.ndarray) -> np.ndarray:
    """The standard error of the first of the estimates, which run along the first axis."""
    if len(estimates) == 1:
        return np.full(estimates.shape[1:], np.nan)
    return np.sqrt((len(estimates) - 2) * estimates[1:].var(axis=0))


def sampling_variances(space: Space, means: np.ndarray) -> np.ndarray:
    """What sampling adds to the squared norm of each estimate in an array (time, row, estimate).

    Each is found from the groups that the estimate itself has. Fewer than three groups give zeros.
    """
    groups = means.shape[-1] - 1
    if groups < 3:
        return np.zeros(groups + 1)
    left_out = means[..., 1:]
    squares = squared_norms(space, (groups - 1) * (left_out - left_out.mean(axis=-1, keepdims=True)))
    without_each = (squares.sum() - groups / (groups - 1) * squares) / ((groups - 1) * (groups - 2))
    return np.array([squares.sum() / (groups * (groups - 1)), *without_each])


def squared_norms(space: Space, fields: np.ndarray) -> np.ndarray:
    """In L², of each column of an array (time, row, column), in the mean over the times."""
    mass = space.mass()
    return space.comm.allreduce(np.mean([(block * (mass @ block)).sum(axis=0) for block in fields], axis=0))
