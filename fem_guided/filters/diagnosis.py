"""When not to trust the exact particle filter.

The weights do not tell, since resampling makes them equal. The genealogy does, with the states that its
families have reached (`standard_errors.py`), and so do the next data (`runs/predictions.py`).
`runs/verdict.py` weighs the two.
"""

import math
from dataclasses import replace

import numpy as np

from ..fem.fields import coefficients
from ..guides.intervals import Interval
from ..runs.genealogy import Genealogy
from ..runs.predictions import Prediction, is_due, pilot_predictions
from ..runs.problem import Setup
from ..runs.results import FilterStep
from ..runs.verdict import Verdict
from ..runs.weights import normalised
from ..runtime.state import Stateful
from .guided import GuidedFilter
from .standard_errors import mean_error

_OBSERVATIONS_BACK = 8  # for which the families are counted
_SWEEPS_OF_TEMPERING = 4  # roughly, the runs of each particle for an observation
_FLOOR_SHARE = (
    0.2  # of the error's floor in the verdict: the moves repair a brief collapse, not a lasting one
)


class Diagnosis(Stateful):
    """It watches a filter, and changes nothing in it."""

    stored = {"generations": "_generations", "knows_evidence": "_knows_evidence"}

    def __init__(self, setup: Setup, method: GuidedFilter) -> None:
        self._setup = setup
        self._method = method
        self._particles = method.particles
        self.genealogy = Genealogy(method.particles.size)
        method.particles.genealogy = self.genealogy
        self._generations = [0]  # after each of the last few observations, the newest first
        self._knows_evidence = True  # not if it began in the middle of a run
        self.verdict = Verdict()
        self._has_warned = False

    def predict(self, number: int, interval: Interval) -> Prediction | None:
        """Predict the observation with this number, if that is due, before the filter takes it in."""
        method = self._method
        sweeps = max(len(method.window.intervals), 1) * (1 if method.moves is None else _SWEEPS_OF_TEMPERING)
        if not interval.sensors or not is_due(number, sweeps * self._particles.size):
            return None
        assert interval.datum is not None
        predicted = pilot_predictions(self._setup, self._particles, number, interval, method.sample().states)
        return Prediction(self._setup, number, interval.datum, predicted)

    def examine(self, step: FilterStep, prediction: Prediction | None) -> FilterStep:
        """Return the step with its Monte Carlo errors, once the filter has taken in the observation."""
        space = self._setup.space
        particles = self._particles
        genealogy = self.genealogy
        states = self._method.sample().states
        weights = normalised(particles.log_weights)
        families = tuple(genealogy.families(generation, weights) for generation in self._generations)
        self._generations = [genealogy.generation, *self._generations][:_OBSERVATIONS_BACK]
        error = mean_error(space, particles, genealogy, states[:, : space.size], coefficients(step.mean))
        renewal = None if self._method.moves is None else error.renewal
        floor = _error_floor(families[0], renewal)
        coverage = None if prediction is None else prediction.coverage(particles, states)
        evidence_error = math.sqrt(genealogy.log_evidence_variance(weights))
        diagnostics = replace(
            step.diagnostics,
            families=families,
            renewal=renewal,
            effective_particles=min(1 + 1 / max(error.relative, floor), float(particles.size)),
            predictive_coverage=coverage,
            log_evidence_error=evidence_error if self._knows_evidence and particles.size > 1 else None,
        )

        verdict = self.verdict
        verdict.add_loss(step.time, max(error.relative / (1 + error.relative), _FLOOR_SHARE * floor), renewal)
        if coverage is not None:
            verdict.add_prediction(step.time, coverage)
        if verdict.has_collapsed:  # what was lost then can no longer be seen
            floor = max(floor, verdict.worst_loss / (1 - verdict.worst_loss))
        variance = np.maximum(error.variance, floor * coefficients(step.variance))
        errors = space.nodal.function(np.sqrt(variance), "mean_error")
        return replace(step, diagnostics=diagnostics, mean_error=errors)

    def announce(self) -> str | None:
        """Return the verdict, with a warning the first time that there is one."""
        message = self.verdict.message(self._particles.size)
        if message and not self._has_warned:
            self._has_warned = True
            self._setup.ranks.warn(message)
        return message


def _error_floor(families: float, renewal: float | None) -> float:
    """Return a lower bound of the mean's variance over the particles' variance. It serves when one
    observation leaves too few families to compare.

    Two particles of one family are taken to be as alike as copies are after the moves. But that is measured
    against a spread that has itself shrunk, so their correlation is never put below the chance of being
    related.
    """
    related = 1 / families
    correlation = related if renewal is None else max(1 - renewal, related)
    return related * correlation
