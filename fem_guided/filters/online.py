"""The particle filter as users hold it: exact or localised, and fed as the data arrive."""

from typing import Any, Literal

import numpy as np

from ..data.observations import AnyLikelihood, Observations
from ..equation.sensors import Sensors
from ..equation.spde import SPDE
from ..guides.base import Guide
from ..guides.proposal import GUIDE_MEMORY
from ..runs.driver import Driver
from ..runs.problem import Keep
from ..runs.results import FilterResult, FilterStep
from .particle_filter import DEFAULT, particle_method
from .tempering import Tempering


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
        self._method = particle_method(
            model,
            x0,
            dt=dt,
            particles=particles,
            seed=seed,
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
        )
        self._driver = Driver(self._method)
        self.settings = self._driver.setup.settings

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
        return [space.function(state[: space.size], "particle") for state in self._method.law().states]

    @property
    def weights(self) -> np.ndarray:
        """The weights of this member's particles. Over all the members they sum to 1."""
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
        (interval,) = self._driver.prepare(data, extra_times, keep=0)
        return self._driver.assimilate(interval)

    def run(
        self, data: Observations, *, extra_times: Any = None, keep: Keep = "auto", progress: bool = False
    ) -> FilterResult:
        """Take in several observations, and return a result as `particle_filter` does."""
        return self._driver.run(data, extra_times, keep, progress)
