"""Chains that have met, and so share a guide and a metric.

No one guide serves parameters that are far apart. So a chain has its own until its draws overlap with those
of others, and chains that stay in separate modes keep separate guides.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from ...gradients.weight import PathWeight
from ...guides.base import Guide
from ...runtime.store import Arrays, prefixed, section
from ..target import Parameters, Target
from .tuning import Metric

_OVERLAP = 2.0  # the most by which two chains' means differ, in the sum of their standard deviations

Numbers = tuple[int, ...]  # of chains, among those of all the members


def overlapping(draws: np.ndarray) -> list[Numbers]:
    """The chains that have met, from draws (chain, iteration, parameter)."""
    means = draws.mean(axis=1)
    spreads = draws.std(axis=1)
    have_met = np.all(abs(means[:, None] - means) <= _OVERLAP * (spreads[:, None] + spreads), axis=2)
    count, labels = connected_components(have_met, directed=False)
    return [tuple(np.flatnonzero(labels == label).tolist()) for label in range(count)]


def path_weight(parameters: Parameters) -> PathWeight:
    """The weight of paths under these parameters' guide, whose steps may have to be computed again."""
    with parameters.model.in_force():
        return PathWeight(parameters.proposal)


@dataclass(eq=False)
class Group:
    """Its guide learnt from a pilot with the scalars at `fitted_at`, and the fields' at `field_noise`."""

    numbers: Numbers
    guide: Guide
    weight: PathWeight
    fitted_at: np.ndarray
    field_noise: np.ndarray
    metric: Metric

    @classmethod
    def under(cls, parameters: Parameters, numbers: Numbers, metric: Metric) -> "Group":
        proposal = parameters.proposal
        return cls(
            numbers,
            proposal.guide,
            path_weight(parameters),
            parameters.values,
            parameters.field_noise,
            metric,
        )

    def arrays(self) -> Arrays:
        own = {
            "numbers": np.array(self.numbers),
            "fitted_at": self.fitted_at,
            "field_noise": self.field_noise,
            "root": self.metric.root,
            "duration": np.array(self.metric.duration),
        }
        return prefixed("group", own) | prefixed("fit", self.guide.pilot_fit.arrays())

    @classmethod
    def from_arrays(cls, arrays: Arrays, target: Target, unfitted: Guide) -> "Group":
        own = section("group", arrays)
        values = own["fitted_at"]
        field_noise = own["field_noise"]
        guide = target.restored_guide(unfitted, section("fit", arrays), values, field_noise)
        parameters = target.with_guide(values, guide, values, field_noise, field_noise)
        return cls.under(parameters, cls.numbers_in(arrays), Metric(own["root"], own["duration"].item()))

    @staticmethod
    def numbers_in(arrays: Arrays) -> Numbers:
        return tuple(arrays["group.numbers"].tolist())
