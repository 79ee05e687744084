"""The filters as users hold them, to feed them as the data arrive."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal, cast

import numpy as np

from ..data.observations import AnyLikelihood, Observations
from ..equation.sensors import Sensors
from ..equation.spde import SPDE
from ..guides.base import Guide
from ..guides.proposal import GUIDE_MEMORY
from ..runs.driver import Driver
from ..runs.method import ParticleMethod
from ..runs.origin import Origin, Running
from ..runs.problem import Keep
from ..runs.results import Estimates, FilterResult, FilterStep
from ..runs.samples import Sample
from ..runtime import checks
from .history import History
from .kalman.ensemble import ensemble_method
from .particle_filter import DEFAULT, particle_method
from .tempering import Tempering


class OnlineFilter(Running):
    """What the online filters share. `method` makes the filter from its `seed`."""

    def __init__(self, method: Callable[..., ParticleMethod], seed: int | None, history: int) -> None:
        self._driver = Driver(method(seed=seed))
        seed = self.settings["seed"]
        self._history = History(checks.count("history", history, 0), lambda: Driver(method(seed=seed)))

    @property
    def settings(self) -> dict[str, Any]:
        return self._driver.setup.settings

    @property
    def time(self) -> float:
        return self._driver.time

    @property
    def log_evidence(self) -> float:
        return self._driver.log_evidence

    @property
    def particles(self) -> list[Any]:
        """This member's particles, as Functions."""
        if not self._driver.count:
            raise RuntimeError("there are no particles before the first observation")
        space = self._driver.setup.space
        return [space.function(state[: space.size], "particle") for state in self._sample().states]

    @property
    def weights(self) -> np.ndarray:
        """The weights of this member's particles. Over all the members they sum to 1."""
        return cast(ParticleMethod, self._driver.method).particles.own_weights

    def _sample(self) -> Sample:
        return cast(ParticleMethod, self._driver.method).law()

    def _origin(self) -> Origin:
        driver = self._driver
        return Origin(driver.time, driver.last_state(), driver.setup.ranks, self.settings, driver.diagnosis)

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
            As for one time of `Observations`. The time may be that of the last observation, for a second
            batch of values. It may be earlier if the filter's `history` reaches back to it.
        extra_times : array_like, optional
            Other times since the last observation, at which to give estimates.

        Returns
        -------
        FilterStep
            That of the latest time, with `time`, `mean`, `variance`, `diagnostics`, `extra`, `mean_error`,
            `diagnosis`, `rejected` and `parameters`.
        """
        data = Observations([time], [values], L, covariance, likelihood=likelihood)
        driver = self._driver
        is_behind = driver.count and data.times[0] <= driver.time
        if is_behind and self._history.reaches(driver, data.times[0]):
            self._driver, step = self._history.take_again(data, extra_times)
            return step
        (interval,) = driver.prepare(data, extra_times, keep=0)
        self._history.note(driver, data)
        return driver.assimilate(interval)

    def run(
        self, data: Observations, *, extra_times: Any = None, keep: Keep = "auto", progress: bool = False
    ) -> FilterResult:
        """Take in several observations, and return a result as `particle_filter` does."""
        driver = self._driver
        intervals = driver.prepare(data, extra_times, keep)
        return driver.run_over(intervals, progress, before_each=partial(self._note, data))

    def _note(self, data: Observations, i: int) -> None:
        if len(data) - i <= self._history.length:
            self._history.note(self._driver, data[i : i + 1])


class ParticleFilter(OnlineFilter):
    """The guided particle filter, one observation at a time, in memory that does not grow.

    Parameters
    ----------
    model, x0, dt, particles, seed, ensemble, guide, tempering, resampling, ess_threshold, lag, t0
        As for `particle_filter`.
    guide_memory, localisation, inflation, outliers, priors
        Likewise.
    history : int
        How many observations the filter can go back, to take in a value that comes late. It keeps a copy of
        its particles for each. A change of the model's Constants or Functions empties the history.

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
        priors: Mapping[str, Any] | None = None,
        history: int = 0,
    ) -> None:
        begin = partial(
            particle_method,
            model,
            x0,
            dt=dt,
            particles=particles,
            ensemble=ensemble,
            guide=guide,
            tempering=tempering,
            resampling=resampling,
            ess_threshold=ess_threshold,
            lag=lag,
            t0=t0,
            guide_memory=guide_memory,
            localisation=localisation,
            inflation=inflation,
            outliers=outliers,
            priors=priors,
        )
        super().__init__(begin, seed, history)


class EnsembleKalmanFilter(OnlineFilter):
    """The ensemble Kalman filter, one observation at a time. It is used as `ParticleFilter` is.

    Parameters
    ----------
    model, x0, dt, members, seed, ensemble, inflation, outliers, localisation, analysis, lag, priors, t0
        As for `ensemble_kalman_filter`.
    history : int
        As for `ParticleFilter`.

    Examples
    --------
    The second value comes late, and the filter goes back to take it in at its own time:

    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> model = fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0))
    >>> L = fg.point_values(V, [0.25, 0.75])
    >>> online = fg.EnsembleKalmanFilter(model, 0.0, dt=0.25, seed=1, history=2)
    >>> step = online.update(2.0, [0.3, 0.3], L, covariance=0.001)
    >>> online.update(1.0, [0.1, 0.2], L, covariance=0.001).time
    2.0
    """

    def __init__(
        self,
        model: SPDE,
        x0: Any,
        *,
        dt: float,
        members: int = 100,
        seed: int | None = None,
        ensemble: Any = None,
        inflation: float | str | None = 1.0,
        outliers: str | None = None,
        localisation: float | str | None = None,
        analysis: str = "perturbed",
        lag: int = 0,
        priors: Mapping[str, Any] | None = None,
        t0: float = 0.0,
        history: int = 0,
    ) -> None:
        begin = partial(
            ensemble_method,
            model,
            x0,
            dt=dt,
            members=members,
            ensemble=ensemble,
            inflation=inflation,
            outliers=outliers,
            localisation=localisation,
            analysis=analysis,
            priors=priors,
            lag=lag,
            t0=t0,
        )
        super().__init__(begin, seed, history)

    @property
    def reanalysis(self) -> Estimates:
        """The estimates at the last `lag` observations before the latest, given all the data so far."""
        steps = self._driver.method.revised_steps()
        means, variances = [step.mean for step in steps], [step.variance for step in steps]
        return Estimates(np.array([step.time for step in steps]), means, variances)
