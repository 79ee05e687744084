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
from ..target import Parameters, TargetDensity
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


@dataclass(frozen=True)
class FittedGuide:
    """A guide that learnt from a pilot at these `values` of the scalars and this `field_noise`, and the
    weight of paths under it."""

    guide: Guide
    weight: PathWeight
    values: np.ndarray
    field_noise: np.ndarray

    @classmethod
    def of(cls, parameters: Parameters) -> "FittedGuide":
        with parameters.model.in_force():  # steps that are not stored are computed again
            weight = PathWeight(parameters.proposal)
        return cls(
            parameters.proposal.guide, weight, parameters.guide_fitted_at, parameters.guide_field_noise
        )

    def solved_at(self, target: TargetDensity, values: np.ndarray, field_noise: np.ndarray) -> "FittedGuide":
        """The same fit, with the guide solved for other parameters."""
        return self.of(target.with_guide(values, self.guide, self.values, field_noise, self.field_noise))


@dataclass(frozen=True, eq=False)
class Group:
    """The chains with these `numbers`, and what they share."""

    numbers: Numbers
    fitted: FittedGuide
    metric: Metric

    def arrays(self) -> Arrays:
        own = {
            "numbers": np.array(self.numbers),
            "fitted_at": self.fitted.values,
            "field_noise": self.fitted.field_noise,
            "root": self.metric.root,
            "duration": np.array(self.metric.duration),
        }
        return prefixed("group", own) | prefixed("fit", self.fitted.guide.pilot_fit.arrays())

    @classmethod
    def from_arrays(cls, arrays: Arrays, target: TargetDensity, unfitted: Guide) -> "Group":
        own = section("group", arrays)
        values, field_noise = own["fitted_at"], own["field_noise"]
        guide = target.restored_guide(unfitted, section("fit", arrays), values, field_noise)
        fitted = FittedGuide.of(target.with_guide(values, guide, values, field_noise, field_noise))
        return cls(cls.numbers_in(arrays), fitted, Metric(own["root"], own["duration"].item()))

    @staticmethod
    def numbers_in(arrays: Arrays) -> Numbers:
        return tuple(arrays["group.numbers"].tolist())
