"""The guide that knows the drift."""

import copy
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..runtime import checks
from ..stepping.start import Start
from ..stepping.stepper import Stepper
from .auxiliary import AuxiliaryDrift
from .base import Guide
from .factors import Factors
from .fit import Fit
from .intervals import Interval
from .linear import OrnsteinUhlenbeck
from .pilot import Pilot, run_pilot
from .proposal import Proposal
from .recursion import recursion

FIT_SHARE = 0.04  # of the guide's memory, for one fit; up to four exist at a time
_KEPT_SHARE = 0.25  # a larger guide is dropped while the next is tried, and built again if it was the best


class Linearised(Guide):
    """The guide of the model with `F(t, x)` replaced by an affine fit `J x + b` at each step.

    `J` is the Jacobian of `F`, averaged over a pilot ensemble of guided paths, and `b` matches their mean
    drift. Starting from the paper's guide, pilot and fit alternate until the mean log weight stops rising,
    and the best guide is kept. One fit serves one mode of the posterior. `G` is averaged over the same paths.

    Parameters
    ----------
    pilot : int
        The number of paths; a filter uses at most as many as it has particles.
    refits : int, optional
        The most fits to try; by default 8, and 1 in a filter that can start from its last fit.
    rank, tolerance
        As for `Guide`.

    Examples
    --------
    >>> fg.guides.Linearised(pilot=16, rank=40)
    Linearised(rank=40, tolerance=0.1, pilot=16)
    """

    learns_drift = True
    _fitted_with: Stepper | None = None  # its Jacobians stay those of the fit when parameters move

    def __init__(
        self, *, pilot: int = 32, refits: int | None = None, rank: int | None = None, tolerance: float = 0.1
    ) -> None:
        super().__init__(rank=rank, tolerance=tolerance)
        self.pilot = checks.count("pilot", pilot, 2)
        self.refits = None if refits is None else checks.count("refits", refits, 0)

    @property
    def pilot_paths(self) -> int:
        return self.pilot

    def with_pilot_fit(self, fit: Fit, stepper: Stepper) -> Guide:
        if fit.steps:
            first = next(iter(fit.steps.values()))
            for term, slope in zip(stepper.terms, first.slopes, strict=True):
                term.keep_layout_of(slope)
        fitted = copy.copy(self)
        fitted.pilot_fit = fit
        fitted._fitted_with = stepper
        return fitted

    def pull_back(self, stepper: Stepper, end: Factors, times: np.ndarray) -> Iterable[Factors]:
        """Where the fit is silent, and before there is one, this is the paper's guide."""
        has_closed_form = stepper.operators.is_exponential and stepper.amplitude is None
        if not self.pilot_fit.steps and stepper.terms and has_closed_form:
            return OrnsteinUhlenbeck().pull_back(stepper, end, times)
        return recursion(stepper, end, times, self.auxiliary_drift(stepper))

    def auxiliary_drift(self, stepper: Stepper) -> AuxiliaryDrift:
        return AuxiliaryDrift(
            self._fitted_with or stepper, self.pilot_fit.steps, amplitudes=self.pilot_fit.amplitudes
        )

    def make_proposal(
        self,
        stepper: Stepper,
        start: Start | None,
        intervals: Sequence[Interval],
        pilot: Pilot,
        memory: float,
    ) -> Proposal:
        if not stepper.is_nonlinear:
            return super().make_proposal(stepper, start, intervals, pilot, memory)
        refits = pilot.refits if self.refits is None else self.refits
        known = self.pilot_fit.since(intervals[0].times[0]).amplitudes
        fit = replace(
            self.pilot_fit,
            stand_ins=self.learnt_stand_ins(stepper, start, intervals, pilot),
            amplitudes=self.learnt_amplitudes(stepper, start, intervals, pilot) | known,
        )

        def proposal_with(fit: Fit) -> Proposal:
            fitted = self.with_pilot_fit(fit, stepper)
            return Proposal(stepper, start, intervals, fitted, memory, team=pilot.team)

        best_fit = fit
        best_proposal = None
        best_score = Score(-1.0, 0.0, math.inf)
        damping = 0.0
        for attempt in range(refits + 1):
            if best_proposal is not None and best_proposal.bytes > _KEPT_SHARE * memory:
                best_proposal = None
            try:
                proposal = proposal_with(fit)
            except np.linalg.LinAlgError:
                if attempt == 0:
                    raise
                break
            run = run_pilot(proposal, pilot, self.pilot, FIT_SHARE * memory, fitting=attempt < refits)
            score = Score.of(run.log_weights)
            gain = score.gain_over(best_score)
            if gain > 0:
                best_fit = fit
                best_proposal = proposal
                best_score = score
            del proposal
            # A change within the weights' spread hardly affects their ESS.
            has_fit = run.fit.steps or run.fit.amplitudes
            if abs(gain) < best_score.spread + 0.1 or not score.survivors or not has_fit:
                break
            if attempt > 0:
                damping = 0.2 if gain > 0 else (1 + damping) / 2  # a fit that does harm is damped more
            fit = run.fit.blended(fit, damping)
        if best_proposal is None:
            return proposal_with(best_fit)
        return best_proposal


@dataclass(frozen=True)
class Score:
    """How well a guide served its pilot."""

    survivors: float  # the share of the paths that did not blow up
    mean: float  # of their log weights: the log evidence less the divergence from the posterior
    spread: float

    @classmethod
    def of(cls, log_weights: np.ndarray) -> "Score":
        alive = log_weights[np.isfinite(log_weights)]
        if not len(alive):
            return cls(0.0, -math.inf, 0.0)
        return cls(len(alive) / len(log_weights), alive.mean(), alive.std())

    def gain_over(self, other: "Score") -> float:
        if self.survivors == other.survivors > 0:
            return self.mean - other.mean
        return math.copysign(math.inf, self.survivors - other.survivors)
