"""The linearised guide as the default filter makes it: each interval of a window is fitted once."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..runtime.parallel import chunks
from ..stepping.start import Start
from ..stepping.stepper import Stepper
from .base import Guide
from .fit import Fit
from .intervals import Interval
from .linear import OrnsteinUhlenbeck
from .linearised import FIT_SHARE, Linearised, Score
from .pilot import Pilot, run_pilot
from .proposal import Proposal

_PILOT = 16  # paths; few are enough where a guide is good enough for a lag


class LinearisedOnce(Linearised):
    """It keeps the fit of a window's earlier intervals, and fits the newest along the paper's guide.

    So the window's factors are computed once, and the pilots cover one interval. If the new fit serves its
    pilot worse than the paper's guide did, that interval keeps the paper's guide.
    """

    def make_proposal(
        self,
        stepper: Stepper,
        start: Start | None,
        intervals: Sequence[Interval],
        pilot: Pilot,
        memory: float,
    ) -> Proposal:
        if pilot.newest_starts is None or not stepper.is_nonlinear:
            return super().make_proposal(stepper, start, intervals, pilot, memory)
        kept = self.pilot_fit.since(intervals[0].times[0])
        stand_ins = self.learnt_stand_ins(stepper, start, intervals, pilot)

        def proposal_with(fit: Fit) -> Proposal:
            whole = Fit(kept.steps | fit.steps, stand_ins, amplitudes=kept.amplitudes | fit.amplitudes)
            fitted = self.with_pilot_fit(whole, stepper)
            return Proposal(stepper, start, intervals, fitted, memory, team=pilot.team)

        newest = replace(pilot, starts=pilot.newest_starts, stand_ins=stand_ins)
        # The closed form gives the same factors, and sooner, but members cannot divide it.
        discrete = OrnsteinUhlenbeck(solver="discrete", rank=self.rank, tolerance=self.tolerance)
        unfitted = self if pilot.team.size == 1 else discrete
        papers = Guide.make_proposal(unfitted, stepper, None, intervals[-1:], newest, memory)
        run = run_pilot(papers, newest, _PILOT, FIT_SHARE * memory, fitting=True)
        papers_fit = papers.guide.pilot_fit
        del papers
        with suppress(np.linalg.LinAlgError):
            proposal = proposal_with(run.fit)
            score = Score.of(_newest_log_weights(proposal, newest, _PILOT))
            if score.gain_over(Score.of(run.log_weights)) >= 0:
                return proposal
            del proposal
        return proposal_with(papers_fit)


def _newest_log_weights(proposal: Proposal, pilot: Pilot, size: int) -> np.ndarray:
    """Over the last interval, with the noise that `run_pilot` gives to a proposal of that interval alone."""
    stepper = proposal.stepper
    last = len(proposal.intervals) - 1
    steps = range(proposal.intervals[last].steps)
    labels, states = pilot.own_starts(size)
    log_weights = np.empty(len(labels))
    for rows in chunks(len(labels), 4 * stepper.source.size * len(steps), stepper.space.comm):
        noise = stepper.source.draw(pilot.stream, labels[rows], steps)
        log_weights[rows] = proposal.run(states[rows].T, None, noise, range(last, last + 1)).log_weights[0]
    return pilot.team.joined(log_weights)
