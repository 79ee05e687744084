"""The exact filter as a `Method`: Algorithm 1 with its defaults, its memory check and its diagnosis."""

from dataclasses import replace
from typing import Literal

import numpy as np

from ..fem.places import DofPositions
from ..guides.base import Guide, Unguided
from ..guides.intervals import Interval
from ..localised.safeguards import Safeguards
from ..runs import memory_estimates
from ..runs.method import ParticleMethod
from ..runs.predictions import PILOT_PATHS, pilot_predictions, predicted_sample
from ..runs.problem import Setup
from ..runs.results import FilterStep, Rejection, filter_step
from ..runs.samples import Sample
from ..runtime.store import Arrays
from .diagnosis import Diagnosis
from .guided import GuidedFilter
from .tempering import Tempering
from .window import LONGEST_AT_X0

ADAPTIVE = Tempering(moves=1, beta=None, ess=0.5)
_LINEARISED_LAG = 3
_MOST_DOFS_FOR_A_LAG = 20_000  # on a rank; the guide's memory grows as the lag squared


class ExactFilter(ParticleMethod):
    adaptive = ("safeguards",)
    stored = {
        "": "_filter",
        "diagnosis": "_diagnosis",
        "genealogy": "_diagnosis.genealogy",
        "verdict": "_diagnosis.verdict",
        "safeguards": "safeguards",
    }

    def __init__(
        self,
        setup: Setup,
        size: int,
        *,
        resampling: str,
        ess_threshold: float,
        guide: Guide | None,
        tempering: Tempering | Literal["auto"] | None,
        lag: int | None,
        memory: float,
        outliers: str | None,
    ) -> None:
        tuned = tempering == "auto" and guide is None and lag is None
        self.setup = setup
        self._size = size
        self._guide = guide
        self._tempering = ADAPTIVE if tempering == "auto" else tempering
        self._given_lag = lag
        self._memory = memory
        self._checked_steps = 0  # an interval this long is known to fit in memory
        setup.record(tempering="auto" if tuned else repr(self._tempering))
        no_data = [Interval(np.array([setup.t0]), None)]
        self._settle_defaults(no_data)
        self._check_memory(no_data)
        super().__init__(setup, size, resampling)
        self._filter = GuidedFilter(
            setup, self.particles, self._lag, self._tempering, ess_threshold * size, memory, tuned
        )
        self._diagnosis = Diagnosis(setup, self._filter)
        self.safeguards = Safeguards(setup, DofPositions(setup.space), inflation=1.0, outliers=outliers)

    def prepare(self, intervals: list[Interval], is_first: bool) -> None:
        if is_first:
            self._settle_defaults(intervals[:1])
            self._filter.window.lag = self._lag
            self._filter.window.longest = self._longest_window()
        if is_first or len(intervals) > 1 or intervals[0].steps > self._checked_steps:
            self._check_memory(intervals)

    def fix_past(self) -> None:
        self._filter.window.is_closed = True

    def _settle_defaults(self, first: list[Interval]) -> None:
        """Choose the guide and the lag, which depend on the first observation's likelihood."""
        guide = self.setup.choose_guide(self._guide, first)
        lag_pays = guide.learns_drift and self._affords_a_lag()
        self._lag = self._given_lag or (_LINEARISED_LAG if lag_pays else 1)
        self.setup.record(guide=repr(guide), lag=self._lag)

    def _affords_a_lag(self) -> bool:
        space = self.setup.space
        return space.V.dim() <= _MOST_DOFS_FOR_A_LAG * space.comm.size

    def _longest_window(self) -> int:
        """How far the window may grow under a vague `X₀`. A lag that the user gave is never exceeded."""
        if self._given_lag or isinstance(self._guide, Unguided) or not self._affords_a_lag():
            return self._lag
        return LONGEST_AT_X0

    def _check_memory(self, intervals: list[Interval]) -> None:
        memory_estimates.check_filter(
            self.setup,
            self.setup.choose_guide(self._guide, intervals),
            intervals,
            self._memory,
            particles=self._size,
            lag=self._lag,
            keeps_noise=self._lag > 1 or self._tempering is not None,
        )
        self._checked_steps = intervals[-1].steps

    def prediction(self, number: int, interval: Interval) -> Sample:
        return predicted_sample(
            self.setup, self.particles, self.law() if number else None, interval, number, 1.0
        )

    def assimilate(self, number: int, interval: Interval) -> FilterStep:
        interval, rejected = self._screened(number, interval)
        guide = self.setup.choose_guide(self._guide, [interval])
        prediction = self._diagnosis.predict(number, interval)
        diagnostics = replace(self._filter.assimilate(number, interval, guide), rejected=rejected)
        mean, variance, kept = self._filter.window.estimates(self.setup.kept)
        step = filter_step(self.setup.ranks, interval.extra_times, mean, variance, diagnostics, kept)
        return self._diagnosis.examine(step, prediction)

    def _screened(self, number: int, interval: Interval) -> tuple[Interval, tuple[Rejection, ...]]:
        if not self.safeguards.screens or not interval.sensors:
            return interval, ()
        setup, particles = self.setup, self.particles
        states = self.law().states if number else setup.base_states(setup.stream, particles.labels)
        predicted = pilot_predictions(setup, particles, number, interval, states, PILOT_PATHS)
        interval, _, rejected = self.safeguards.screened(interval, predicted)
        return interval, rejected

    def law(self) -> Sample:
        return self._filter.sample()

    def diagnosis(self) -> str | None:
        return self._diagnosis.announce()

    def own_arrays(self) -> Arrays:
        return super().own_arrays() | self._filter.window.paths.stored()

    def resume(self, done: list[Interval], own: Arrays, shared: Arrays) -> None:
        self.restore(shared)
        self._filter.resume(done, self.setup.choose_guide(self._guide, done[-1:]), own, shared)
