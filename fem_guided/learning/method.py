"""What an ensemble filter adds to its driver's protocol in order to learn parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..guides.intervals import Interval
from ..runs.method import EnsembleMethod
from ..runs.problem import Setup
from ..runs.samples import LastState
from ..runtime.store import Arrays, section
from .learner import Learner


class LearningMethod(EnsembleMethod):
    """It has a `learner` if there are any priors. A subclass calls that where it takes in the data."""

    stored = {"parameters": "learner"}

    def __init__(
        self, setup: Setup, size: int, priors: Mapping[str, Any] | None, resampling: str = "systematic"
    ) -> None:
        super().__init__(setup, size, resampling)
        self.learner = None if priors is None or priors == {} else Learner(setup, self.particles, priors)
        if self.learner is not None:
            self.states = self.learner.base_states(self.states)

    def prepare(self, intervals: list[Interval], is_first: bool) -> None:
        if self.learner is not None:
            self.learner.check_data(intervals)

    def fix_past(self) -> None:
        if self.learner is not None:
            self.learner.rebuild()

    def forecast(self, number: int, interval: Interval) -> None:
        if self.learner is not None:
            self.learner.drift(number, interval)

    def with_biases(self, interval: Interval) -> Interval:
        return interval if self.learner is None else self.learner.with_biases(interval)

    def for_trials(self, states: np.ndarray) -> np.ndarray:
        """The forecast from which to choose a radius. An unknown scalar correlates the whole domain, and
        would make that far too wide for the time when the scalar is known."""
        return states if self.learner is None else self.learner.given_the_scalars(states)

    def parameter_draws(self) -> dict[str, np.ndarray]:
        return {} if self.learner is None else self.learner.draws()

    def with_parameters(self, last: LastState) -> LastState:
        return last if self.learner is None else self.learner.added_to(last)

    def resume(self, done: list[Interval], own: Arrays, shared: Arrays) -> None:
        if self.learner is None and section("parameters", shared):
            raise ValueError("the checkpoint is of a run that learns parameters: give the same priors")
        super().resume(done, own, shared)
