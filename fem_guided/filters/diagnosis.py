"""When not to trust the exact particle filter.

The weights do not tell, since resampling makes them equal. The genealogy does, with the states that its
families have reached (`standard_errors.py`), and so do the next data (`predictions.py`). `verdict.py` weighs
the two.
"""

import math
from dataclasses import replace

import numpy as np

from ..fem.space import coefficients
from ..guides.intervals import Interval
from ..runs.genealogy import Genealogy
from ..runs.problem import Setup
from ..runs.results import FilterStep
from ..runs.weights import normalised
from ..runtime.store import Arrays, prefixed, section
from .guided import GuidedFilter
from .predictions import Prediction, is_due, pilot_predictions
from .standard_errors import mean_error
from .verdict import Verdict

_OBSERVATIONS_BACK = 8  # for which the families are counted
_SWEEPS_OF_TEMPERING = 4  # roughly, the runs of each particle for an observation
_FLOOR_SHARE = (
    0.2  # of the error's floor in the verdict: the moves repair a brief collapse, not a lasting one
)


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
        self._verdict = Verdict()
        self._has_warned = False

    def predict(self, number: int, interval: Interval) -> Prediction | None:
        """Before the filter takes in the observation with this number."""
        method = self._method
        sweeps = max(len(method.window.intervals), 1) * (1 if method.moves is None else _SWEEPS_OF_TEMPERING)
        if not interval.sensors or not is_due(number, sweeps * self._particles.size):
            return None
        assert interval.datum is not None
        predicted = pilot_predictions(self._setup, self._particles, number, interval, method.sample().states)
        return Prediction(self._setup, number, interval.datum, predicted)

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

        verdict = self._verdict
        verdict.add_loss(step.time, max(error.relative / (1 + error.relative), _FLOOR_SHARE * floor), renewal)
        if coverage is not None:
            verdict.add_prediction(step.time, coverage)
        if verdict.has_collapsed:  # what was lost then can no longer be seen
            floor = max(floor, verdict.worst_loss / (1 - verdict.worst_loss))
        variance = np.maximum(error.variance, floor * coefficients(step.variance))
        errors = space.nodal.function(np.sqrt(variance), "mean_error")
        return replace(step, diagnostics=diagnostics, mean_error=errors, diagnosis=self._announce())

    def _announce(self) -> str | None:
        """The verdict, with a warning the first time that there is one."""
        message = self._verdict.message(self._particles.size)
        if message and not self._has_warned:
            self._has_warned = True
            self._setup.ranks.warn(message)
        return message

    def arrays(self, steps: list[FilterStep]) -> Arrays:
        """For a checkpoint after these steps. They are the same on every member."""
        errors = [coefficients(step.mean_error) for step in steps if step.mean_error is not None]
        own = {
            "generations": np.array(self._generations),
            "knows_evidence": np.array(self._knows_evidence),
            "mean_errors": np.array(errors).reshape(len(errors), self._setup.space.nodal.size),
        }
        genealogy = prefixed("genealogy", self._genealogy.arrays())
        return prefixed("diagnosis", own) | genealogy | prefixed("verdict", self._verdict.arrays())

    def restore(self, steps: list[FilterStep], shared: Arrays) -> None:
        """As it was after these steps, which get their errors back. It starts afresh if none was stored."""
        stored = section("diagnosis", shared)
        if not stored:
            self._knows_evidence = False
            return
        self._genealogy.restore(section("genealogy", shared))
        self._verdict = Verdict.from_arrays(section("verdict", shared))
        self._generations = stored["generations"].tolist()
        self._knows_evidence = stored["knows_evidence"].item()
        for i, errors in enumerate(stored["mean_errors"], len(steps) - len(stored["mean_errors"])):
            steps[i] = replace(steps[i], mean_error=self._setup.space.nodal.function(errors, "mean_error"))
        steps[-1] = replace(steps[-1], diagnosis=self._announce())


def _error_floor(families: float, renewal: float | None) -> float:
    """For the mean's variance over the particles', when one observation leaves too few families to compare.

    Two particles of one family are taken to be as alike as copies are after the moves. But that is measured
    against a spread that has itself shrunk, so their correlation is never put below the chance of being
    related.
    """
    related = 1 / families
    correlation = related if renewal is None else max(1 - renewal, related)
    return related * correlation
