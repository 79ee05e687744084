"""From the figures of each observation to a verdict on the run, with its remedy.

Particles that are worth `n` independent draws have lost the share `1/n` of the posterior's variance, and
their mean is off by as much. The genealogy shows that loss only while it happens. What is lost in a direction
that no sensor sees and no noise renews does not come back, so the verdict rests on the run's worst stretch.
"""

import math
from dataclasses import dataclass

from ..runtime.state import Stateful

_SMOOTHING = 0.3  # the newest observation's share in the running mean of the loss
_FEWEST = 10  # effective particles, by that running mean
_ENOUGH = 30  # effective particles, for the advice
_POOR_RENEWAL = 0.3
# A cumulative sum test of 10 % of misses against 70 %. It holds however the sensors are correlated.
_MISSES_ALLOWED = 0.36
_MOST_EXCESS_MISSES = 2.5


@dataclass
class Verdict(Stateful):
    stored = {
        "loss": "loss",
        "worst_loss": "worst_loss",
        "worst_time": "worst_time",
        "renewal_at_worst": "renewal_at_worst",
        "excess_misses": "excess_misses",
        "mispredicted_by": "mispredicted_by",
    }

    loss: float = 0.0  # its running mean
    worst_loss: float = 0.0
    worst_time: float = 0.0
    renewal_at_worst: float = 1.0
    excess_misses: float = 0.0
    mispredicted_by: float = math.inf  # a time

    def add_loss(self, time: float, loss: float, renewal: float | None) -> None:
        self.loss += _SMOOTHING * (loss - self.loss)
        if self.loss > self.worst_loss:
            self.worst_loss = self.loss
            self.worst_time = time
            self.renewal_at_worst = 1.0 if renewal is None else renewal

    def add_prediction(self, time: float, coverage: float) -> None:
        self.excess_misses = max(self.excess_misses + (1 - coverage) - _MISSES_ALLOWED, 0.0)
        if self.excess_misses > _MOST_EXCESS_MISSES:
            self.mispredicted_by = min(self.mispredicted_by, time)

    @property
    def has_collapsed(self) -> bool:
        return self.worst_loss > 1 / _FEWEST

    def message(self, particles: int) -> str | None:
        troubles = []
        if self.has_collapsed:
            troubles.append(self._collapse(particles))
        if self.mispredicted_by < math.inf:
            troubles.append(
                f"by time {self.mispredicted_by:g} the data had kept falling outside their predicted 90 % "
                "intervals, so the filter has lost the state or the model does not fit. Check x0, Q and the "
                "sensors' noise"
            )
        return ". Also, ".join(troubles) or None

    def _collapse(self, particles: int) -> str:
        needed = max(particles * self.worst_loss, 1) * _ENOUGH
        unit = 10 ** math.floor(math.log10(needed))
        message = (
            f"around time {self.worst_time:g} the {particles} particles were worth fewer than {_FEWEST} "
            "independent ones, so the variances may be too small, and the means and the evidence far off. "
            f'Use localisation="auto", or at least {math.ceil(needed / unit) * unit:,} particles'
        )
        if self.renewal_at_worst < _POOR_RENEWAL:
            message += ". More moves would help too, since copies of a particle stay alike"
        return message
