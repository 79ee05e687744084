"""When not to trust the exact particle filter.

Particles that are worth `n` independent draws have lost the share `1/n` of the posterior's variance, and
their mean is off by as much. The weights do not show it, since resampling makes them equal. The genealogy
does, while the loss happens. What is lost in a direction that no sensor sees and no noise renews does not
come back, so the verdict rests on the worst stretch of the run.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..algebra.space import coefficients
from ..guides.intervals import Interval
from ..runs.genealogy import Genealogy
from ..runs.problem import Setup
from ..runs.results import Diagnostics, FilterStep
from ..runs.weights import normalised
from ..runtime.store import Arrays, prefixed, section
from .guided import GuidedFilter
from .predictions import Prediction, is_due
from .standard_errors import mean_error

_OBSERVATIONS_BACK = 8  # for which the families are counted
_SMOOTHING = 0.3  # the newest observation's share in the running mean of the loss
_FEWEST = 10.0  # effective particles, by that running mean
_ENOUGH = 30.0  # effective particles, for the advice
_POOR_RENEWAL = 0.3
# A cumulative sum test of 10 % of misses against 70 %. It holds however the sensors are correlated.
_MISSES_ALLOWED = 0.36
_MOST_EXCESS_MISSES = 2.5


@dataclass
class Verdict:
    """What the diagnostics so far amount to."""

    particles: int
    loss: float = 0.0  # the running mean of 1 / effective particles
    worst_loss: float = 0.0
    worst: Diagnostics | None = None
    excess_misses: float = 0.0
    mispredicted_by: float | None = None  # a time

    def add(self, entry: Diagnostics) -> None:
        if entry.effective_particles is not None:
            self.loss += _SMOOTHING * (1 / entry.effective_particles - self.loss)
            if self.loss > self.worst_loss:
                self.worst_loss = self.loss
                self.worst = entry
        if entry.predictive_coverage is not None:
            misses = 1 - entry.predictive_coverage
            self.excess_misses = max(self.excess_misses + misses - _MISSES_ALLOWED, 0.0)
            if self.excess_misses > _MOST_EXCESS_MISSES and self.mispredicted_by is None:
                self.mispredicted_by = entry.time

    @property
    def has_collapsed(self) -> bool:
        return self.worst_loss > 1 / _FEWEST

    @property
    def message(self) -> str | None:
        troubles = []
        if self.has_collapsed:
            troubles.append(self._collapse())
        if self.mispredicted_by is not None:
            troubles.append(
                f"by time {self.mispredicted_by:g} the data had kept falling outside their predicted 90 % "
                "intervals, so the filter has lost the state or the model does not fit. Check x0, Q and the "
                "sensors' noise"
            )
        return "; and ".join(troubles) or None

    def _collapse(self) -> str:
        assert self.worst is not None
        needed = self.particles * _ENOUGH * self.worst_loss
        unit = 10 ** math.floor(math.log10(needed))
        message = (
            f"around time {self.worst.time:g} the {self.particles} particles were worth about "
            f"{1 / self.worst_loss:.0f} independent ones, so the variances are too small and the means may "
            f'be far off. Use localisation="auto", or at least {math.ceil(needed / unit) * unit:,} particles'
        )
        if self.worst.renewal is not None and self.worst.renewal < _POOR_RENEWAL:
            message += ". More moves would help too, since copies of a particle stay alike"
        return message


class Diagnosis:
    """It watches a filter, and changes nothing in it."""

    def __init__(self, setup: Setup, method: GuidedFilter) -> None:
        self._setup = setup
        self._method = method
        self._particles = method.particles
        self._genealogy = Genealogy(method.particles.size)
        method.particles.genealogy = self._genealogy
        self._generations = [0]  # after each of the last few observations, the newest first
        self._knows_evidence = True  # not if it began in the middle of a run
        self._verdict = Verdict(method.particles.size)
        self._has_warned = False

    def predict(self, number: int, interval: Interval) -> Prediction | None:
        """Before the filter takes in the observation with this number."""
        method = self._method
        sweeps = max(len(method.window.intervals), 1) * (1 if method.moves is None else 2)
        if not interval.sensors or not is_due(number, sweeps * self._particles.size):
            return None
        stream = self._setup.stream.child(number, "prediction")
        return Prediction(self._setup, self._particles, method.sample().states, interval, stream)

    def examine(self, step: FilterStep, prediction: Prediction | None) -> FilterStep:
        """The step with its diagnosis, once the filter has taken in the observation."""
        space = self._setup.space
        particles = self._particles
        genealogy = self._genealogy
        states = self._method.sample().states
        weights = normalised(particles.log_weights)
        families = tuple(genealogy.families(generation, weights) for generation in self._generations)
        self._generations = [genealogy.generation, *self._generations][:_OBSERVATIONS_BACK]
        error = mean_error(space, particles, genealogy, states, coefficients(step.mean))
        renewal = None if self._method.moves is None else error.renewal
        unseen_loss = _unseen_loss(families[0], renewal)
        loss = max(error.relative / (1 + error.relative), unseen_loss, 1 / particles.size)
        evidence_error = math.sqrt(genealogy.log_evidence_variance(weights))
        diagnostics = replace(
            step.diagnostics,
            families=families,
            renewal=renewal,
            effective_particles=1 / loss,
            predictive_coverage=None if prediction is None else prediction.coverage(particles, states),
            log_evidence_error=evidence_error if self._knows_evidence and particles.size > 1 else None,
        )
        verdict = self._verdict
        verdict.add(diagnostics)
        if verdict.message and not self._has_warned:
            self._has_warned = True
            self._setup.ranks.warn(verdict.message)

        if verdict.has_collapsed:
            unseen_loss = max(unseen_loss, verdict.worst_loss)
        least = coefficients(step.variance) * unseen_loss / max(1 - unseen_loss, 0.1)
        errors = space.nodal.function(np.sqrt(np.maximum(error.variance, least)), "mean_error")
        return replace(step, diagnostics=diagnostics, mean_error=errors, diagnosis=verdict.message)

    def arrays(self, steps: list[FilterStep]) -> Arrays:
        """For a checkpoint after these steps. They are the same on every member."""
        errors = [coefficients(step.mean_error) for step in steps if step.mean_error is not None]
        own = {
            "generations": np.array(self._generations),
            "knows_evidence": np.array(self._knows_evidence),
            "mean_errors": np.array(errors).reshape(len(errors), self._setup.space.nodal.size),
        }
        return prefixed("diagnosis", own) | prefixed("genealogy", self._genealogy.arrays())

    def restore(self, steps: list[FilterStep], shared: Arrays) -> None:
        """As it was after these steps, which get their errors back. It starts afresh if none was stored."""
        stored = section("diagnosis", shared)
        if not stored:
            self._knows_evidence = False
            return
        self._genealogy.restore(section("genealogy", shared))
        self._generations = stored["generations"].tolist()
        self._knows_evidence = stored["knows_evidence"].item()
        for i, errors in enumerate(stored["mean_errors"], len(steps) - len(stored["mean_errors"])):
            self._verdict.add(steps[i].diagnostics)
            function = self._setup.space.nodal.function(errors, "mean_error")
            steps[i] = replace(steps[i], mean_error=function, diagnosis=self._verdict.message)
        if self._verdict.message:
            self._has_warned = True
            self._setup.ranks.warn(self._verdict.message)


def _unseen_loss(families: float, renewal: float | None) -> float:
    """A floor for when one observation leaves too few families to compare.

    Two particles of one family are taken to be as alike as copies are after the moves. But that is measured
    against a spread that has itself shrunk, so their correlation is never put below the chance of being
    related.
    """
    related = 1 / families
    correlation = related if renewal is None else max(1 - renewal, related)
    return related * correlation
