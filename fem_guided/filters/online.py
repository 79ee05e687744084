"""The particle filter as users hold it: exact or localised, and fed as the data arrive."""

from collections import deque
from typing import Any, Literal

import numpy as np

from ..data.datum import Datum
from ..data.observations import AnyLikelihood, Observations
from ..equation.inputs import Inputs
from ..equation.sensors import Sensors
from ..equation.spde import SPDE
from ..guides.base import Guide
from ..guides.intervals import Interval
from ..guides.proposal import GUIDE_MEMORY
from ..runs import weights
from ..runs.blow_ups import explaining_blow_ups
from ..runs.problem import Keep, Setup
from ..runs.results import FilterResult, FilterStep, filter_result
from ..runs.samples import LastState
from ..runtime import checks
from ..runtime.parallel import together
from ..runtime.progress import track
from ..runtime.store import Arrays
from .exact import ExactFilter
from .localisation import checked_localisation
from .localised import LocalisedFilter
from .method import Method
from .predictions import predicted_sample
from .safeguards import DEFAULT, checked_inflation, checked_outliers, is_default
from .tempering import Tempering

_SUSPECTS = 10  # the latest observations, among which the cause of a blow-up is sought


class ParticleFilter:
    """The guided particle filter, one observation at a time, in memory that does not grow.

    Parameters
    ----------
    model, x0, dt, particles, seed, ensemble, guide, tempering, resampling, ess_threshold, lag, t0
        As for `particle_filter`.
    guide_memory, localisation, inflation, outliers
        Likewise.

    Attributes
    ----------
    time : float
        Of the last observation.
    log_evidence : float
        Of all the observations so far.
    settings : dict

    Notes
    -----
    The model's Constants and Functions may be changed between two updates. The new values hold from the last
    observation on, so the moves and the lag no longer reach back beyond it.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> model = fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0))
    >>> L = fg.point_values(V, [0.25, 0.75])
    >>> online = fg.ParticleFilter(model, 0.0, dt=0.25, seed=1)
    >>> for time, values in [(1.0, [0.1, 0.2]), (2.0, [0.3, 0.3])]:
    ...     step = online.update(time, values, L, covariance=0.001)
    >>> L(step.mean).round(1)
    array([0.3, 0.3])
    """

    def __init__(
        self,
        model: SPDE,
        x0: Any,
        *,
        dt: float,
        particles: int = 100,
        seed: int | None = None,
        ensemble: Any = None,
        guide: Guide | None = None,
        tempering: Tempering | Literal["auto"] | None = "auto",
        resampling: str = "systematic",
        ess_threshold: float = 0.5,
        lag: int | None = None,
        t0: float = 0.0,
        guide_memory: float = GUIDE_MEMORY,
        localisation: float | str | None = None,
        inflation: float | str | None = DEFAULT,
        outliers: str | None = DEFAULT,
    ) -> None:
        setup = Setup(
            "particle filter", model, x0, dt=dt, t0=t0, seed=seed, ensemble=ensemble, purpose="filter"
        )
        if tempering not in ("auto", None):
            checks.instance("tempering", tempering, Tempering, 'an fg.Tempering, "auto" or None')
        setup.record(
            particles=checks.count("particles", particles),
            resampling=checks.choice("resampling", resampling, weights.RESAMPLERS),
            ess_threshold=checks.fraction("ess_threshold", ess_threshold),
            localisation=checked_localisation(localisation),
        )
        usual = "auto" if localisation == "auto" else None
        setup.record(
            inflation=checked_inflation(usual if is_default(inflation) else inflation),
            outliers=checked_outliers(usual if is_default(outliers) else outliers),
        )
        if localisation is None and setup.settings["inflation"] != 1:
            raise ValueError('the exact filter takes no inflation: leave it out, or give localisation="auto"')
        self.settings = setup.settings
        self.time = setup.t0
        self.log_evidence = 0.0
        self._setup = setup
        self._inputs = Inputs(setup.stepper.assembler)
        self._count = 0  # of the observations taken in
        self._broken = False
        self._diagnosis: str | None = None
        self._latest_data: deque[Datum] = deque(maxlen=_SUSPECTS)
        memory = checks.positive("guide_memory", guide_memory)
        lag = None if lag is None else checks.count("lag", lag)
        self._method: Method
        if localisation is None:
            self._method = ExactFilter(setup, guide, tempering, lag, memory)
        elif tempering in ("auto", None) and lag in (None, 1):
            self._method = LocalisedFilter(setup, guide, memory)
        else:
            raise ValueError(
                "the localised filter has no tempering and no lag: leave them out, or localisation"
            )

    @property
    def particles(self) -> list[Any]:
        """This member's particles, as Functions."""
        if not self._count:
            raise RuntimeError("there are no particles before the first observation")
        return [self._setup.space.function(state, "particle") for state in self._method.sample().states]

    @property
    def weights(self) -> np.ndarray:
        """Of this member's particles. Over all the members they sum to 1."""
        return self._method.particles.own_weights

    def update(
        self,
        time: float,
        values: Any,
        L: Sensors,
        covariance: Any = None,
        *,
        likelihood: AnyLikelihood = None,
        extra_times: Any = None,
    ) -> FilterStep:
        """Take in one observation. One that is refused changes nothing.

        Parameters
        ----------
        time, values, L, covariance, likelihood
            As for one time of `Observations`.
        extra_times : array_like, optional
            Other times since the last observation, at which to give estimates.

        Returns
        -------
        FilterStep
            With `time`, `mean`, `variance`, `diagnostics`, `extra`, `mean_error`, `diagnosis` and `rejected`.
        """
        data = Observations([time], [values], L, covariance, likelihood=likelihood)
        (interval,) = self._prepare(data, extra_times, keep=0)
        return self._assimilate(interval)

    def run(
        self, data: Observations, *, extra_times: Any = None, keep: Keep = "auto", progress: bool = False
    ) -> FilterResult:
        """Take in several observations, and return a result as `particle_filter` does."""
        intervals = self._prepare(data, extra_times, keep)
        earlier_log_evidence = self.log_evidence
        numbers = track(range(len(intervals)), "filter", progress and self._setup.ranks.is_root)
        return self._result([self._assimilate(intervals[i]) for i in numbers], earlier_log_evidence)

    def _prepare(self, data: Observations, extra_times: Any, keep: Keep) -> list[Interval]:
        """The intervals up to these observations, once all is seen to be in order."""
        if self._broken:
            raise RuntimeError("this filter failed in the middle of an observation, and cannot go on")
        checks.instance("data", data, Observations, "an fg.Observations")
        if self._count and data.times[0] <= self.time:
            raise ValueError(f"times must be strictly increasing, but {data.times[0]} follows {self.time}")
        self._follow_changes()
        intervals = self._setup.cut(data, self.time, extra_times, forecasts=False)
        times = sum(1 + len(interval.extra_steps) for interval in intervals)
        self._setup.plan_draws(keep, times, self.settings["particles"])
        self._method.prepare(intervals, is_first=not self._count)
        return intervals

    def _follow_changes(self) -> None:
        """The model takes the present values of its Constants and Functions."""
        stepper, members = self._setup.stepper, self._setup.ranks.members
        changes = self._inputs.changes()
        if not members.allreduce(changes.exist):
            return
        with together(members):
            stepper.follow(changes, self.time)
        self._method.fix_past()
        self._inputs = Inputs(stepper.assembler)

    def _assimilate(self, interval: Interval) -> FilterStep:
        self._broken = True
        assert interval.datum is not None
        self._latest_data.append(interval.datum)
        with explaining_blow_ups(self._setup, self._latest_data):
            self._show(interval, is_prediction=True)
            step = self._method.assimilate(self._count, interval)
        self._show(interval, is_prediction=False)
        self._diagnosis = step.diagnosis
        self.time = interval.end
        self.log_evidence += step.diagnostics.log_evidence
        self._inputs.remember_calls()
        self._count += 1
        self._broken = False
        self._setup.ranks.collect_garbage()
        return step

    def _show(self, interval: Interval, is_prediction: bool) -> None:
        """To the watcher, if there is one and it wants this law."""
        setup = self._setup
        if setup.watcher is None or setup.watcher.wants_predictions != is_prediction:
            return
        assert interval.datum is not None
        if is_prediction:
            before = self._method.sample() if self._count else None
            law = predicted_sample(setup, before, interval, self._count, self._method.safeguards.noise.scale)
        else:
            law = self._method.sample()
        setup.watcher.see(setup.ranks, interval.datum, law)

    def _last_state(self) -> LastState:
        if self._broken or not self._count:
            raise ValueError("this filter has no particles: it has taken in no observation, or it failed")
        return LastState(self._method.sample())

    def _result(self, steps: list[FilterStep], earlier_log_evidence: float = 0.0) -> FilterResult:
        return filter_result(
            self._setup.ranks, steps, self.settings, self._last_state(), earlier_log_evidence
        )

    def _restore(self, done: list[Interval], steps: list[FilterStep], own: Arrays, shared: Arrays) -> None:
        self._count = len(done)
        self._latest_data.extend(interval.datum for interval in done if interval.datum is not None)
        self.time = done[-1].end
        self.log_evidence = sum(step.diagnostics.log_evidence for step in steps)
        self._method.restore(done, steps, own, shared)
