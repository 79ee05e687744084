"""What the user gave, checked and discretised: the one way in which every method starts."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np

from ..data.clock import Clock
from ..data.datum import Datum
from ..data.observations import Observations, each_datum, fingerprint
from ..equation.spde import SPDE
from ..guides import Guide, Linearised, OrnsteinUhlenbeck
from ..guides.intervals import Interval, checked_extra_times, cut, with_averages
from ..guides.proposal import reread
from ..runtime import checks, memory
from ..runtime.parallel import together
from ..runtime.random import Stream
from ..stepping.footprint import Footprint, footprint
from ..stepping.start import Start
from ..stepping.stepper import Stepper
from ..stepping.well_posed import check_constraints
from .continuation import EarlierDraws, as_x0, start_time
from .growth import GrowthCheck
from .moments import Moments
from .origin import Origin, is_result
from .ranks import Ranks
from .results import Estimates, estimates
from .samples import Sample, affordable

Keep = int | Literal["auto"]


class Setup:
    """A model and its start, the ranks that share the work, the seed and the settings. It has no data yet.

    The random numbers are named after `purpose`, by default the method. Each step takes the average of a
    `TimeSeries`, unless a checkpoint of an earlier release turns `averages_series` off.
    """

    def __init__(
        self,
        method: str,
        model: SPDE,
        x0: Any,
        *,
        dt: float,
        t0: float,
        seed: int | None,
        ensemble: Any,
        purpose: str | None = None,
        averages_series: bool = True,
    ) -> None:
        self.origin = Origin.of(x0) if is_result(x0) else None
        self.t0 = checks.number("t0", t0)
        if self.origin is not None:
            self.t0 = start_time(self.origin, self.t0)
        self.stepper = Stepper(model, self.t0)
        self.space = self.stepper.space
        self.ranks = Ranks(self.space, ensemble)
        self.stepper.assembler.failure.is_deferred = self.ranks.members.size > 1
        self.ranks.failure = self.stepper.assembler.failure if model.step is not None else None
        self.dt = checks.positive("dt", dt)
        self.stepper.check_times([self.t0])
        check_constraints(self.stepper, self.t0)
        self.start = Start(x0 if self.origin is None else as_x0(self.origin, self.space), self.stepper)
        memory.release(self.space.comm, self.space.size)
        self.settings: dict[str, Any] = {}
        self.record(method=method, seed=self.ranks.seed(seed), dt=self.dt, t0=self.t0)
        self.stream = Stream(f"{self.settings['seed']}/{purpose or method}")
        if self.origin is not None:  # with the same seed, each run must still get new noise
            self.stream = self.stream.child("from", repr(self.t0))
        self.particle_count = 0  # of a filter that has particles
        self.fields = 0  # the averages over time that extend each state
        self.growth = GrowthCheck(self.stepper, self.start, self.ranks, self.t0, self.dt)
        self.kept = 0  # draws at each time, over all the members
        self.kept_bytes = 0.0  # on this rank
        self._averages_series = averages_series
        if self.stepper.may_read_series:
            self.record(averages_series=averages_series)

    @cached_property
    def footprint(self) -> Footprint:
        return footprint(self.stepper, self.dt)

    def record(self, **settings: Any) -> None:
        """Add to the settings that results and checkpoints hold."""
        self.ranks.agree("the settings", settings)
        self.settings |= settings

    def record_extra_times(self, intervals: Sequence[Interval]) -> None:
        self.record(extra_times=[time for interval in intervals for time in interval.extra_times.tolist()])

    def plan_draws(self, keep: Keep, times: int, available: int, is_limit: bool = True) -> None:
        """Settle how many of the `available` draws to keep at so many times. Unless that `is_limit`, it
        bounds only "auto". It is no part of the settings, since it changes no estimate."""
        if isinstance(keep, str):
            checks.choice("keep, unless it is a number of draws,", keep, ["auto"])
            self.kept = affordable(self.space.V.dim(), times, available)
        else:
            count = checks.count("keep", keep, 0)
            self.kept = min(count, available) if is_limit else count
        self.ranks.agree("keep", self.kept)
        self.kept_bytes = 8.0 * self.space.size * times * self.kept / self.ranks.members.size

    def _warn_of_dropped_parameters(self, origin: Origin) -> None:
        dropped = sorted({*origin.last.scalars, *origin.last.fields} - set(self.settings.get("learnt", ())))
        if dropped:
            self.ranks.warn(
                f"x0 holds draws of {dropped}, which this run does not use. To go on from them, give their "
                "priors to the localised filter or to the ensemble Kalman filter"
            )

    def cut(self, data: Observations, begin: float, extra_times: Any, forecasts: bool) -> list[Interval]:
        """The time grid from `begin`. With `forecasts`, extra times may follow the last observation."""
        if self.space.mesh_snapshot.has_moved():
            raise ValueError("the mesh has moved since this run began; move it first, and start a new run")
        if self.origin is not None and isinstance(data, Observations):
            _check_follows(data, self.origin)
            self._warn_of_dropped_parameters(self.origin)
        observations = list(each_datum(data, self.space.V, begin))
        clock = None if data.clock is None else data.clock.to_json()
        self.ranks.agree("the observations", [clock, *map(fingerprint, observations)])
        last = np.inf if forecasts else observations[-1].time
        shortest_step = np.diff(data.times, prepend=begin).min(initial=self.dt)
        extra_times = checked_extra_times(extra_times, begin, last, shortest_step)
        intervals = cut(begin, observations, self.dt, extra_times)
        intervals = with_averages(intervals, self.fields)
        self.fields = intervals[-1].fields
        self.stepper.check_times([interval.end for interval in intervals[-1:]])
        if self._averages_series:
            self.stepper.plan_steps([interval.times for interval in intervals])
        if clock is not None:
            self.record(clock=clock)
        return intervals

    def constrained(self, interval: Interval, states: np.ndarray) -> np.ndarray:
        """States (time, row, particle) at an interval's extra times and end, made to meet the constraints
        and the bounds, in place."""
        if not self.stepper.restricts_states:
            return states
        times = [*interval.extra_times, interval.end]
        size = self.space.size
        for time, block in zip(times, states, strict=True):
            block[:size] = (self.stepper.own or self.stepper).constrained(time, block[:size])
        return states

    def choose_guide(self, guide: Guide | None, intervals: Sequence[Interval]) -> Guide:
        """The user's guide, or else the default for these observations."""
        if guide is not None:
            checks.instance("guide", guide, Guide, "a guide, such as fg.guides.OrnsteinUhlenbeck()")
            return guide
        gaussian = all(interval.datum is None or interval.datum.has_gaussian_noise for interval in intervals)
        return OrnsteinUhlenbeck() if gaussian and not self.stepper.is_nonlinear else Linearised()

    def base_states(self, stream: Stream, labels: np.ndarray) -> np.ndarray:
        """These particles before any noise, one to a row. An error in a user's sampler reaches every
        member."""
        earlier = self.start.x0
        if isinstance(earlier, EarlierDraws) and self.particle_count:
            return self.start.conformed(earlier.states[self.first_ancestors()[labels]].T).T.copy()
        with together(self.ranks.members):
            return self.start.base_states(stream.child("anchor"), labels)

    def first_ancestors(self) -> np.ndarray:
        """The draw of an earlier result that each particle of a filter starts from."""
        return self.start.x0.ancestors(self.particle_count, self.stream)


def _check_follows(data: Observations, origin: Origin) -> None:
    earlier = Clock.of(origin.settings)
    if earlier is not None and data.clock is not None and earlier.to_json() != data.clock.to_json():
        raise ValueError(
            "the data count their times from another origin, or in another unit, than the result x0 does. "
            f"Read them with origin={earlier.origin.isoformat()!r} and unit={earlier.unit!r}"
        )
    if data.times[0] < origin.time:
        raise ValueError(
            f"x0 is a result that ends at time {origin.time:g}, but the data begin at {data.times[0]:g}. "
            "Give only those that it has not seen, as in data[data.times > result.times[-1]]"
        )


class Problem(Setup):
    """A set-up with all its observations."""

    _intervals: list[Interval]
    _may_change: bool  # whether their observations depend on Constants

    def __init__(
        self,
        method: str,
        model: SPDE,
        data: Observations,
        x0: Any,
        *,
        dt: float,
        t0: float,
        seed: int | None,
        ensemble: Any,
        extra_times: Any = None,
        forecasts: bool = True,
        averages_series: bool = True,
    ) -> None:
        super().__init__(
            method, model, x0, dt=dt, t0=t0, seed=seed, ensemble=ensemble, averages_series=averages_series
        )
        self.intervals = self.cut(data, self.t0, extra_times, forecasts)
        self.times = data.times.copy()
        self.extra_times = np.concatenate([interval.extra_times for interval in self.intervals])
        self.record_extra_times(self.intervals)

    @property
    def intervals(self) -> list[Interval]:
        """The intervals, with the observations' laws at the present values of their Constants."""
        if self._may_change:
            self._intervals = list(reread(self._intervals))
        return self._intervals

    @intervals.setter
    def intervals(self, intervals: list[Interval]) -> None:
        self._intervals = intervals
        self._may_change = any(interval.datum and interval.datum.dependence for interval in intervals)

    @property
    def data(self) -> list[Datum]:
        return [interval.datum for interval in self.intervals if interval.datum is not None]

    @property
    def estimates_shape(self) -> tuple[int, int]:
        """The shape of a field at the observation times and then at the extra times."""
        return len(self.times) + len(self.extra_times), self.space.size

    def moments(self) -> Moments:
        """Return empty moments, at the observation times and then at the extra times."""
        return Moments(self.space, len(self.times) + len(self.extra_times))

    def guide(self, guide: Guide | None, memory: float) -> Guide:
        """The guide of the whole path."""
        guide = self.choose_guide(guide, self.intervals)
        checks.positive("guide_memory", memory)
        self.record(guide=repr(guide))
        return guide

    def estimates(
        self, mean: np.ndarray, variance: np.ndarray, kept: Sequence[Sample | None]
    ) -> tuple[Estimates, Estimates]:
        """Return the estimates at the observation times and at the extra times, from arrays as `Moments`
        gives them."""
        self.ranks.raise_failure()
        data = self.data
        for time, state in zip(self.times.tolist(), mean, strict=False):
            self.growth.see(time, state, data)
            data = []
        count = len(self.times)
        return (
            estimates(self.ranks, self.times, mean[:count], variance[:count], kept[:count]),
            estimates(self.ranks, self.extra_times, mean[count:], variance[count:], kept[count:]),
        )
