"""The exact filter as a `Method`: Algorithm 1 with its defaults, its memory check and its diagnosis."""

from dataclasses import replace
from typing import Literal

import numpy as np

from ..fem.places import Places
from ..guides.base import Guide, Unguided
from ..guides.intervals import Interval
from ..runs import memory_estimates
from ..runs.particles import Particles
from ..runs.problem import Setup
from ..runs.results import FilterStep, Rejection, filter_step
from ..runs.samples import Sample
from ..runtime.store import Arrays
from .diagnosis import Diagnosis
from .guided import GuidedFilter
from .local_choices import PILOT_PATHS
from .predictions import pilot_predictions
from .safeguards import Safeguards, without
from .tempering import Tempering
from .window import LONGEST_AT_X0

ADAPTIVE = Tempering(moves=1, beta=None, ess=0.5)
_LINEARISED_LAG = 3
_MOST_DOFS_FOR_A_LAG = 20_000  # on a rank; the guide's memory grows as the lag squared


class ExactFilter:
    def __init__(
        self,
        setup: Setup,
        guide: Guide | None,
        tempering: Tempering | Literal["auto"] | None,
        lag: int | None,
        memory: float,
    ) -> None:
        tuned = tempering == "auto" and guide is None and lag is None
        self._setup = setup
        self._guide = guide
        self._tempering = ADAPTIVE if tempering == "auto" else tempering
        self._lag = lag
        self._memory = memory
        self._checked_steps = 0  # an interval this long is known to fit in memory
        setup.record(tempering="auto" if tuned else repr(self._tempering))
        no_data = [Interval(np.array([setup.t0]), None)]
        self._settle_defaults(no_data)
        self._check_memory(no_data)
        settings = setup.settings
        self.particles = Particles(
            setup.ranks.members, setup.space.comm, settings["particles"], settings["resampling"]
        )
        self._filter = GuidedFilter(
            setup,
            self.particles,
            lag=settings["lag"],
            tempering=self._tempering,
            least_ess=settings["ess_threshold"] * settings["particles"],
            memory=memory,
            tuned=tuned,
        )
        self._diagnosis = Diagnosis(setup, self._filter)
        self.safeguards = Safeguards(setup, Places(setup.space))

    def prepare(self, intervals: list[Interval], is_first: bool) -> None:
        if is_first:
            self._settle_defaults(intervals[:1])
            self._filter.window.lag = self._setup.settings["lag"]
            self._filter.window.longest = self._longest_window()
        if is_first or len(intervals) > 1 or intervals[0].steps > self._checked_steps:
            self._check_memory(intervals)

    def fix_past(self) -> None:
        self._filter.window.is_closed = True

    def _settle_defaults(self, first: list[Interval]) -> None:
        """Those that depend on the first observation's likelihood."""
        guide = self._setup.choose_guide(self._guide, first)
        lag_pays = guide.learns_drift and self._affords_a_lag()
        self._setup.record(guide=repr(guide), lag=self._lag or (_LINEARISED_LAG if lag_pays else 1))

    def _affords_a_lag(self) -> bool:
        space = self._setup.space
        return space.V.dim() <= _MOST_DOFS_FOR_A_LAG * space.comm.size

    def _longest_window(self) -> int:
        """Under a vague `X₀`. A lag that the user gave is never exceeded."""
        if self._lag or isinstance(self._guide, Unguided) or not self._affords_a_lag():
            return self._setup.settings["lag"]
        return LONGEST_AT_X0

    def _check_memory(self, intervals: list[Interval]) -> None:
        settings = self._setup.settings
        memory_estimates.check_filter(
            self._setup,
            self._setup.choose_guide(self._guide, intervals),
            intervals,
            self._memory,
            particles=settings["particles"],
            lag=settings["lag"],
            keeps_noise=settings["lag"] > 1 or self._tempering is not None,
        )
        self._checked_steps = intervals[-1].steps

    def assimilate(self, number: int, interval: Interval) -> FilterStep:
        interval, rejected = self._screened(number, interval)
        guide = self._setup.choose_guide(self._guide, [interval])
        prediction = self._diagnosis.predict(number, interval)
        diagnostics = replace(self._filter.assimilate(number, interval, guide), rejected=rejected)
        mean, variance, kept = self._filter.window.estimates(self._setup.kept)
        step = filter_step(self._setup.ranks, interval.extra_times, mean, variance, diagnostics, kept)
        return self._diagnosis.examine(step, prediction)

    def _screened(self, number: int, interval: Interval) -> tuple[Interval, tuple[Rejection, ...]]:
        if not self.safeguards.screens or not interval.sensors:
            return interval, ()
        setup, particles = self._setup, self.particles
        states = self.sample().states if number else setup.base_states(setup.stream, particles.labels)
        predicted = pilot_predictions(setup, particles, number, interval, states, PILOT_PATHS)
        interval, _, rejected = self.safeguards.screened(interval, predicted)
        return interval, rejected

    def sample(self) -> Sample:
        return self._filter.sample()

    def own_arrays(self) -> Arrays:
        return self._filter.own_arrays()

    def shared_arrays(self, steps: list[FilterStep]) -> Arrays:
        return self._filter.shared_arrays() | self._diagnosis.arrays(steps) | self.safeguards.arrays()

    def restore(self, done: list[Interval], steps: list[FilterStep], own: Arrays, shared: Arrays) -> None:
        done = [without(each, step.diagnostics.rejected) for each, step in zip(done, steps, strict=True)]
        self.safeguards.restore(shared)
        self._filter.restore(done, self._setup.choose_guide(self._guide, done[-1:]), own, shared)
        self._diagnosis.restore(steps, shared)
