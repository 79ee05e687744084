"""A guide for every level, such that the guides converge as the levels do."""

import copy
from dataclasses import replace

import numpy as np

from ..guides.base import Guide
from ..guides.factors import SPARE_RANK
from ..guides.fit import Affine, Fit
from ..guides.linearised import Linearised, Score
from ..guides.pilot import Pilot
from ..guides.proposal import GUIDE_MEMORY, Proposal
from .coupling import Hierarchy, Inputs, batches

_PILOT_PAIRS = 16
_MOST_FITS = 10
_LARGEST_RANK = 1000
_DAMPING = 0.3  # the share of the last fit that the next one keeps
_TOLERANCE = 1e-6  # a direction that one level drops and the next keeps would set their weights apart


def given_proposals(hierarchy: Hierarchy, guide: Guide) -> list[Proposal]:
    """Under the user's guide. All the levels follow the stand-ins of the coarsest."""
    proposals: list[Proposal] = []
    for problem in hierarchy.problems:
        pilot = Pilot.shared(problem.start, problem.stream.child("pilot"), problem.ranks.members)
        if proposals:
            pilot = replace(pilot, stand_ins=proposals[0].guide.pilot_fit.stand_ins)
        proposals.append(
            guide.make_proposal(problem.stepper, problem.start, problem.intervals, pilot, GUIDE_MEMORY)
        )
    return proposals


def uncompressed(proposal: Proposal) -> Proposal:
    """With a column of the guide's factors for every observed value, up to a limit."""
    guide = copy.copy(proposal.guide)
    sensors = max(len(own.datum.values) for own in proposal.intervals if own.datum is not None)
    guide.rank = max(_LARGEST_RANK, guide.rank or SPARE_RANK + sensors)
    return Proposal(proposal.stepper, proposal.start, proposal.intervals, guide)


def linearised_proposals(hierarchy: Hierarchy, proposals: list[Proposal]) -> list[Proposal]:
    """Under `Linearised` guides, fitted first along the paths of these proposals and then along their own.

    The levels' pilots have the same noise and are refitted equally often. With independent pilots, the
    guides would differ by the pilots' sampling error however fine the levels were.
    """
    best = proposals
    best_score = last_score = Score(-1.0, 0.0, np.inf)
    for attempt in range(_MOST_FITS + 1):
        pilots = [_PilotSums(proposal) for proposal in proposals]
        for labels in batches(_PILOT_PAIRS):
            for pilot, inputs in zip(
                pilots, hierarchy.draw(hierarchy.stream.child("fit"), labels), strict=True
            ):
                pilot.add(inputs)
        score = Score.of(np.mean([pilot.log_weights for pilot in pilots], axis=0))
        if score.gain_over(best_score) > 0:
            best = proposals
            best_score = score
        has_settled = abs(score.gain_over(last_score)) < 0.1 * score.spread + 0.01
        last_score = score
        if has_settled or not score.survivors or attempt == _MOST_FITS:
            break
        try:
            proposals = [pilot.refitted() for pilot in pilots]
        except np.linalg.LinAlgError:
            break
    # Where the fit is all but exact, compression is what is left of the weights' spread.
    return [uncompressed(own) for own in best] if 1e-3 < best_score.spread < 1 else best


class _PilotSums:
    """Sums over one level's pilot paths, at the start of each step."""

    def __init__(self, proposal: Proposal) -> None:
        self.proposal = proposal
        stepper = proposal.stepper
        self.times = [time for interval in proposal.intervals for time in interval.times[:-1].tolist()]
        self.log_weights: list[float] = []
        self.states = np.zeros((len(self.times), stepper.space.size))
        self.drifts = np.zeros_like(self.states)
        self.slopes = [np.zeros((len(self.times), term.slope_size())) for term in stepper.terms]
        self.amplitudes: list[np.ndarray] = []

    @np.errstate(all="ignore")
    def add(self, inputs: Inputs) -> None:
        stepper = self.proposal.stepper
        paths = inputs.paths(self.proposal, "all")
        log_weights = paths.log_weights.sum(axis=0)
        self.log_weights.extend(log_weights)
        path = np.ascontiguousarray(paths.recorded[:-1, : stepper.space.size, np.isfinite(log_weights)])
        if not path.shape[2]:
            return
        self.states += path.sum(axis=2)
        self.drifts += stepper.drift_sums(self.times, path)
        for term, slopes in zip(stepper.terms, self.slopes, strict=True):
            for k, time in enumerate(self.times):
                slopes[k] += term.slope(time, path[k])
        if stepper.stand_in_reads_state:
            self.amplitudes.append(stepper.assumption_sums(self.times, path))

    def refitted(self) -> Proposal:
        """Its guide has the mean Jacobian, the offset that matches the mean drift, and the mean of `G`."""
        old = self.proposal
        stepper = old.stepper
        count = np.isfinite(self.log_weights).sum()
        fit = Fit(stand_ins=old.guide.pilot_fit.stand_ins)
        for k, time in enumerate(self.times if stepper.terms else []):
            slopes = tuple(sums[k] / count for sums in self.slopes)
            offset = self.drifts[k, :, None] - stepper.jacobian(slopes, self.states[k, :, None])
            fit.steps[time] = Affine(slopes, offset / count)
        if self.amplitudes:
            fit.amplitudes.update(zip(self.times, np.sum(self.amplitudes, axis=0) / count, strict=True))
        guide = Linearised(rank=old.guide.rank, tolerance=_TOLERANCE)
        fitted = guide.with_pilot_fit(fit.blended(old.guide.pilot_fit, _DAMPING), stepper)
        return Proposal(stepper, old.start, old.intervals, fitted)
