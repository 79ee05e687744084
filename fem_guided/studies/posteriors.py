"""Weighted samples of every level's posterior, by the cheapest method that serves."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

from ..guides import Guide, OrnsteinUhlenbeck
from ..guides.proposal import Proposal
from ..runs.problem import Problem
from .bridge import bridge
from .coupling import Hierarchy
from .estimates import Samples, importance_samples
from .guiding import given_proposals, linearised_proposals, uncompressed

# The ESS of such weights, as a share of the samples.
_COLLAPSED = 0.25
_NEARLY_EQUAL = 0.8
_EQUAL = 1 - 1e-6


@dataclass(frozen=True)
class Posteriors:
    """The samples from which the posterior means and the log evidences are taken."""

    method: str
    importance: Sequence[Samples]  # of each level
    neighbours: Sequence[tuple[Samples, Samples]]  # of each level and the next, from the same noise
    troubles: Sequence[str] = ()

    def level(self, k: int) -> Samples:
        return self.neighbours[k][0] if k < len(self.neighbours) else self.neighbours[-1][1]


def guided_samples(
    hierarchy: Hierarchy, guide: Guide | None, pairs: int
) -> tuple[list[Proposal], list[Samples]]:
    """Each level's proposal under the user's guide or the default one, and its samples."""
    proposals = given_proposals(hierarchy, guide or OrnsteinUhlenbeck(solver="discrete"))
    samples = importance_samples(hierarchy, proposals, pairs)
    if guide is None and _is_linear_and_gaussian(hierarchy.problems[0]) and _least_share(samples) < _EQUAL:
        proposals = [uncompressed(own) for own in proposals]
        samples = importance_samples(hierarchy, proposals, pairs)
    return proposals, samples


def estimate_posteriors(
    hierarchy: Hierarchy, proposals: list[Proposal], samples: list[Samples], pairs: int
) -> Posteriors:
    """From the proposals' own samples, or else from those of a linearised guide, or else from chains."""
    if _least_share(samples) >= _COLLAPSED:
        return Posteriors("importance", samples, list(itertools.pairwise(samples)))
    proposals = linearised_proposals(hierarchy, proposals)
    samples = importance_samples(hierarchy, proposals, pairs)
    neighbours = list(itertools.pairwise(samples))
    if _least_share(samples) >= _NEARLY_EQUAL:
        return Posteriors("linearised", samples, neighbours)
    troubles = []
    for k in range(len(neighbours)):
        found = bridge(hierarchy.neighbours(k), proposals[k : k + 2], pairs)
        if found is not None:
            neighbours[k] = (found.coarse, found.fine)
        trouble = "the chains moved too slowly" if found is None else found.trouble
        if trouble is not None:
            troubles.append(f"at levels {k} and {k + 1}, {trouble}")
    return Posteriors("bridge", samples, neighbours, troubles)


def _least_share(samples: Sequence[Samples]) -> float:
    return min(own.ess / len(own.log_weights) for own in samples)


def _is_linear_and_gaussian(problem: Problem) -> bool:
    """If so, only the compression of its factors keeps the default guide from giving equal weights."""
    start = problem.start
    data = [own.datum for own in problem.intervals if own.datum is not None]
    if start.is_sampled or start.log_density is not None or problem.stepper.is_nonlinear:
        return False
    return not any(datum.needs_stand_in for datum in data)
