"""What the driver in `driver.py` asks of a filter.

A new filter is a subclass of `Method`, with a function that hands it to a `Driver`. The driver gives it its
time grid, its result, its checkpoints and its observers. A filter that carries an ensemble derives from
`EnsembleMethod`, and has only `assimilate` to write:

    class Bootstrap(EnsembleMethod):
        def assimilate(self, number, interval):
            ...  # move self.states, weigh self.particles, and resample
            return self.step(interval, states, Diagnostics(interval.end, log_evidence))

    setup = Setup("bootstrap", model, x0, dt=dt, t0=0.0, seed=seed, ensemble=None)
    result = Driver(Bootstrap(setup, 100)).run(data)

Whatever else the filter carries from one observation to the next, it declares in `stored`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Protocol, runtime_checkable

import numpy as np

from ..data.datum import Datum
from ..guides.intervals import Interval
from ..runtime.state import Stateful
from ..runtime.store import Arrays
from .particles import Particles
from .problem import Keep, Setup
from .ranks import Ranks
from .results import Diagnostics, FilterStep, filter_step
from .samples import LastState, Normal, Sample, kept_of

Law = Sample | Normal


@runtime_checkable
class Observer(Protocol):
    """An object that is shown a filter's law at each observation. It changes nothing in the filter."""

    wants_predictions: bool  # whether it is shown the law before each observation, or else that after it

    def see(self, ranks: Ranks, datum: Datum, law: Law) -> None:
        """Look at the law of the state at the observation's time. Every rank calls this."""


class Method(Stateful, ABC):
    """A way to filter. For each observation the driver calls `forecast` and then `assimilate`, on every rank.

    The state that is declared in `stored` must be the same on every ensemble member. What differs between
    them goes through `own_arrays`.
    """

    description = "filter"  # the label of the progress bar
    adaptive: tuple[str, ...] = ()  # the `Stateful` attributes that a run from its result takes over

    def __init__(self, setup: Setup) -> None:
        self.setup = setup

    @abstractmethod
    def plan_draws(self, keep: Keep, times: int) -> None:
        """Settle how many draws the result keeps at each of so many times."""

    def prepare(self, intervals: list[Interval], is_first: bool) -> None:
        """Settle what depends on the observations to come, and refuse those that the filter cannot take."""

    def fix_past(self) -> None:
        """Take note that the model has changed, so that the steps so far must not be taken again."""

    def forecast(self, number: int, interval: Interval) -> None:
        """Carry the law to the interval's end. A filter whose paths are guided by the observation cannot do
        that apart from it, and leaves all the work to `assimilate`."""

    def prediction(self, number: int, interval: Interval) -> Law:
        """Return the law at the interval's end, given the earlier observations. An observer may ask for it
        between `forecast` and `assimilate`."""
        return self.law()

    @abstractmethod
    def assimilate(self, number: int, interval: Interval) -> FilterStep:
        """Take in the observation with this number, and return the estimates over its interval."""

    @abstractmethod
    def law(self) -> Law:
        """Return the present law of the state. Of a sample, each ensemble member returns its own draws."""

    def revised_steps(self) -> list[FilterStep]:
        """Return new estimates for the last few observations before the latest, if the filter has a lag.
        They keep their diagnostics."""
        return []

    def parameter_draws(self) -> dict[str, np.ndarray]:
        """Return equally weighted draws of what the filter learns, as `FilterStep.parameters` has them."""
        return {}

    def with_parameters(self, last: LastState) -> LastState:
        """Add to the present law of the state the parameters that go with its draws."""
        return last

    def diagnosis(self) -> str | None:
        """Say why the estimates so far are not to be trusted, if there is a reason."""
        return None

    def own_arrays(self) -> Arrays:
        """Return the part of a checkpoint that belongs to this ensemble member."""
        return {}

    def own_share(self, stored: Iterable[Arrays]) -> Arrays:
        """Return this member's part of the `own_arrays` of the stored run, which had any number of members.
        It must not communicate."""
        return next(iter(stored))

    def resume(self, done: list[Interval], own: Arrays, shared: Arrays) -> None:
        """Become the filter as it was after these intervals."""
        self.restore(shared)


class ParticleMethod(Method):
    """A filter that shares particles among the ensemble members. Its `own_arrays` have a row for each of this
    member's particles, and their labels let any number of members take them up."""

    def __init__(self, setup: Setup, size: int, resampling: str = "systematic") -> None:
        super().__init__(setup)
        setup.particle_count = size
        self.particles = Particles(setup.ranks.members, setup.space.comm, size, resampling)

    def plan_draws(self, keep: Keep, times: int) -> None:
        self.setup.plan_draws(keep, times, self.particles.size)

    @abstractmethod
    def law(self) -> Sample: ...

    def own_arrays(self) -> Arrays:
        return {"labels": self.particles.labels}

    def own_share(self, stored: Iterable[Arrays]) -> Arrays:
        return self.particles.own_rows(stored)


class EnsembleMethod(ParticleMethod):
    """A filter whose particles are nothing but their present `states`, an array (row, particle).

    The particles that have any weight must have the same between two observations.
    """

    def __init__(self, setup: Setup, size: int, resampling: str = "systematic") -> None:
        super().__init__(setup, size, resampling)
        self.states = setup.base_states(setup.stream, self.particles.labels).T

    def law(self) -> Sample:
        return Sample(self.states.T, self.particles.own_weights, self.particles.labels)

    def step(self, interval: Interval, states: np.ndarray, diagnostics: Diagnostics) -> FilterStep:
        """Go on from these states (time, row, particle), which are at the interval's extra times and at its
        end, and return their estimates."""
        setup, particles = self.setup, self.particles
        self.states = states[-1]
        states = states[:, : setup.space.size]
        kept = kept_of(states, particles.labels, particles.own_weights, setup.kept, particles.members)
        mean, variance = particles.moments(setup.space, states, unbiased=True)
        return filter_step(setup.ranks, interval.extra_times, mean, variance, diagnostics, kept)

    def own_arrays(self) -> Arrays:
        return super().own_arrays() | {"states": self.states.T}

    def resume(self, done: list[Interval], own: Arrays, shared: Arrays) -> None:
        self.states = own["states"].T
        super().resume(done, own, shared)
