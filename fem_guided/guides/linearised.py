"""The guide that knows the drift."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ..data.datum import Datum
from ..equation.spde import SPDE
from ..runtime import checks
from ..runtime.store import Arrays
from ..stepping.start import Start
from ..stepping.stepper import Stepper
from .base import Guide
from .factors import Factors
from .intervals import Interval
from .linear import OrnsteinUhlenbeck
from .pilot import Fit, Pilot, PilotPaths
from .proposal import Proposal
from .recursion import recursion

_FIT_SHARE = 0.04  # of the guide's memory, for one fit; up to four exist at a time
_KEPT_SHARE = 0.25  # a larger guide is dropped while the next is tried, and built again if it was the best


class Linearised(Guide):
    """The guide of the model with `F` replaced by an affine fit at each step.

    The fit's Jacobian is that of `F`, averaged over a pilot ensemble of guided paths, and its offset matches
    their mean drift. Starting from the paper's guide, pilot and fit alternate until the mean log weight stops
    rising, and the best guide is kept. The Gaussian stand-ins of other likelihoods are fitted along with it.

    pilot: the number of paths; a filter uses at most as many as it has particles.
    refits: the most fits to try; by default 8, and 1 in a filter that can start from its last fit.
    """

    def __init__(
        self, *, pilot: int = 32, refits: int | None = None, rank: int | None = None, tolerance: float = 0.1
    ) -> None:
        super().__init__(rank=rank, tolerance=tolerance)
        self.pilot = checks.count("pilot", pilot, 2)
        self.refits = None if refits is None else checks.count("refits", refits, 0)

    def pull_back(self, stepper: Stepper, end: Factors, times: np.ndarray) -> Iterable[Factors]:
        raise TypeError("a Linearised guide has factors only once a filter or a sampler has fitted it")


class Fitted(Guide):
    """A `Linearised` guide with its fit, fixed. Where the fit is silent, it is the paper's guide."""

    def __init__(self, settings: Guide, fit: Fit, stepper: Stepper) -> None:
        super().__init__(rank=settings.rank, tolerance=settings.tolerance)
        self.fit, self._stepper = fit, stepper  # its Jacobians stay those of the fit when parameters move

    def pull_back(self, stepper: Stepper, end: Factors, times: np.ndarray) -> Iterable[Factors]:
        if not self.fit.steps and stepper.terms and stepper.schemes.rate is not None:
            return OrnsteinUhlenbeck().pull_back(stepper, end, times)

        def drift(time: float, Z: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
            if (affine := self.fit.steps.get(time)) is None:
                return None
            return self._stepper.jacobian(affine.slopes, Z, transposed=True), affine.offset

        return recursion(stepper, end, times, drift)

    def _stand_in(self, datum: Datum) -> Datum:
        if datum.time not in self.fit.stand_ins:
            return datum
        target, variances = self.fit.stand_ins[datum.time]
        return replace(datum, target=target, covariance=variances)

    def _shift(self, stepper: Stepper) -> np.ndarray:
        return np.array(
            [float(stepper.model.parameters[name]) - value for name, value in self.fit.reference.items()]
        )


def chosen_guide(guide: Guide | None, model: SPDE, data: Sequence[Datum] = ()) -> Guide:
    if guide is None:
        return Linearised() if model.F or any(datum.likelihood for datum in data) else OrnsteinUhlenbeck()
    checks.instance("guide", guide, Guide, "a guide, such as fg.guides.OrnsteinUhlenbeck()")
    return guide


def fit_arrays(guide: Guide) -> Arrays:
    return guide.fit.arrays() if isinstance(guide, Fitted) else {}


def with_fit(guide: Guide, arrays: Arrays, stepper: Stepper) -> Guide:
    """The inverse of `fit_arrays`, given the stepper that the fit was made with."""
    return Fitted(guide, Fit.from_arrays(arrays), stepper) if arrays else guide


def _merit(log_weights: np.ndarray) -> tuple[float, float]:
    """The share of survivors, and their mean log weight: the log evidence less the divergence from the
    posterior."""
    alive = np.isfinite(log_weights)
    return alive.mean(), log_weights[alive].mean() if alive.any() else -math.inf


def propose(
    guide: Guide,
    stepper: Stepper,
    start: Start | None,
    intervals: Sequence[Interval],
    pilot: Pilot,
    memory: float,
    previous: Guide | None = None,
    refits: int = 8,
) -> Proposal:
    """The proposal of any guide. A linearised one is fitted first, starting from the `previous` fit if there
    is one."""
    if not isinstance(guide, Linearised):
        return Proposal(stepper, start, intervals, guide, memory)
    fit = previous.fit if isinstance(previous, Fitted) else Fit()
    best: Proposal | Guide | None = None
    top, spread, damping = (-1.0, 0.0), math.inf, 0.0
    refits = refits if guide.refits is None else guide.refits
    for attempt in range(refits + 1):
        if isinstance(best, Proposal) and best.bytes > _KEPT_SHARE * memory:
            best = best.guide
        try:
            proposal = Proposal(stepper, start, intervals, Fitted(guide, fit, stepper), memory)
        except np.linalg.LinAlgError:
            if best is None:
                raise
            break
        flight = PilotPaths(proposal, pilot, guide.pilot, _FIT_SHARE * memory, fitting=attempt < refits)
        merit, alive = _merit(flight.log_weights), flight.log_weights[np.isfinite(flight.log_weights)]
        gain = merit[1] - top[1] if merit[0] == top[0] > 0 else math.copysign(math.inf, merit[0] - top[0])
        if merit > top:
            best, top, spread = proposal, merit, alive.std() if len(alive) else 0.0
        found = flight.fit
        del proposal, flight
        # A change within the weights' spread hardly affects their ESS. A fit that does harm is damped more.
        if abs(gain) < spread + 0.1 or not merit[0] or not (found.steps or found.stand_ins):
            break
        damping = 0.0 if not attempt else 0.2 if gain > 0 else (1 + damping) / 2
        fit = found.blended(fit, damping)
    assert best is not None
    return best if isinstance(best, Proposal) else Proposal(stepper, start, intervals, best, memory)
