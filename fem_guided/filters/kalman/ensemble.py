"""The ensemble Kalman filters: with perturbed observations, and the LETKF."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...data.datum import Datum
from ...data.observations import Observations
from ...equation.spde import SPDE
from ...fem.places import DofPositions
from ...guides.intervals import Interval
from ...learning.method import LearningMethod
from ...localised.ensemble_updates import innovation_of, perturbed_update, sensor_errors, transform_update
from ...localised.free_forecast import free_forecast
from ...localised.neighbourhoods import Localisation, Neighbourhoods, checked_localisation
from ...localised.safeguards import Safeguards, checked_inflation, checked_outliers
from ...localised.tuner import Tuner
from ...runs import memory_estimates
from ...runs.checkpoints import Checkpoints, Location
from ...runs.driver import Driver
from ...runs.method import Observer
from ...runs.problem import Keep, Setup
from ...runs.ranks import BlowUp
from ...runs.results import Diagnostics, FilterResult, FilterStep
from ...runtime import checks
from ...runtime.parallel import total
from ...runtime.random import Stream
from ...runtime.store import Arrays
from .lag import LaggedStates

_EVERYWHERE = 1e6  # diameters of the domain: a radius within which nothing is tapered


def ensemble_kalman_filter(
    model: SPDE,
    data: Observations,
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
    extra_times: Any = None,
    keep: Keep = "auto",
    progress: bool = False,
    checkpoint: Location = None,
    checkpoint_every: float = 600.0,
    observers: Sequence[Observer] = (),
) -> FilterResult:
    """A Gaussian approximation of what `particle_filter` gives: `x ← x + P Lᵀ (L P Lᵀ + Σ)⁻¹ (y + ε − L x)`.

    `P` is the members' covariance. It is exact in the limit for a linear model alone. Likelihoods that are
    not Gaussian are replaced by their stand-ins.

    Parameters
    ----------
    model, data, x0, dt, seed, ensemble, t0, extra_times, keep, progress
        As for `particle_filter`.
    priors, checkpoint, checkpoint_every, observers
        Likewise.
    members : int
    inflation : float or "auto"
        A number multiplies the forecast's deviations from its mean before each update. "auto" widens them
        only where the state seems lost, adds noise for as long as the model seems to lack it, and says in
        `diagnosis` by what factor.
    outliers : "auto", optional
        As for `particle_filter`.
    localisation : float or "auto", optional
        The distance at which a Gaspari–Cohn taper cuts a sensor's influence to zero. "auto" takes the one
        that best predicts values that are held out.
    analysis : str
        "perturbed" is the update above, with `P` tapered. "transform" is the deterministic update of the
        LETKF, with `Σ⁻¹` tapered. An observation with a sensor that sees a region about as wide as the
        radius always takes the second.
    lag : int
        Each estimate also uses so many later observations, as far as there are any, which makes a reanalysis.
        The members' states are then held for as many intervals.

    Returns
    -------
    FilterResult

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> model = fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0))
    >>> L = fg.point_values(V, [0.25, 0.75])
    >>> data = fg.Observations([1.0], [[0.3, 0.3]], L, covariance=0.001)
    >>> result = fg.ensemble_kalman_filter(model, data, 0.0, dt=0.25, localisation=2.0, seed=1)
    >>> L(result.mean[-1]).round(1)
    array([0.3, 0.3])
    """
    checkpoints = Checkpoints(checkpoint, checkpoint_every, model, ensemble, EnsembleKalman.description)
    method = ensemble_method(
        model,
        x0,
        dt=dt,
        members=members,
        seed=checkpoints.setting("seed", seed),
        ensemble=ensemble,
        inflation=inflation,
        outliers=outliers,
        localisation=localisation,
        analysis=analysis,
        lag=lag,
        priors=priors,
        t0=t0,
    )
    return Driver(method, observers).run(data, extra_times, keep, progress, checkpoints)


def ensemble_method(
    model: SPDE,
    x0: Any,
    *,
    dt: float,
    members: int,
    seed: int | None,
    ensemble: Any,
    inflation: float | str | None,
    outliers: str | None,
    localisation: float | str | None,
    analysis: str,
    lag: int,
    priors: Mapping[str, Any] | None,
    t0: float,
) -> "EnsembleKalman":
    """Check and record the settings of `ensemble_kalman_filter`, and return the filter."""
    setup = Setup(EnsembleKalman.description, model, x0, dt=dt, t0=t0, seed=seed, ensemble=ensemble)
    size = checks.count("members", members, 2)
    settings: dict[str, Any] = {
        "inflation": checked_inflation(inflation),
        "outliers": checked_outliers(outliers),
        "localisation": checked_localisation(localisation),
        "analysis": checks.choice("analysis", analysis, ("perturbed", "transform")),
        "lag": checks.count("lag", lag, 0),
    }
    setup.record(members=size, **settings)
    return EnsembleKalman(setup, size, priors, **settings)


class EnsembleKalman(LearningMethod):
    """What users call its members are `particles` here, since `members` are those of a Firedrake ensemble.

    Particles that blow up lose their weight, and take no further part.
    """

    description = "ensemble Kalman filter"
    adaptive = ("tuner", "safeguards")
    stored = {"log_weights": "particles.log_weights", "tuner": "tuner", "safeguards": "safeguards"}

    _forecast: np.ndarray  # (time, row, particle), at the interval's extra times and at its end
    _noise_factor: float  # that the forecast was made with

    def __init__(
        self,
        setup: Setup,
        size: int,
        priors: Mapping[str, Any] | None,
        *,
        inflation: float | str,
        outliers: str | None,
        localisation: float | str | None,
        analysis: str,
        lag: int,
    ) -> None:
        if setup.start.log_density is not None:
            raise ValueError("an x0 with a log_density cannot be drawn from; give the ensemble a sampler")
        memory_estimates.check_ensemble(setup, [Interval(np.array([setup.t0]), None)], size)
        super().__init__(setup, size, priors)
        places = DofPositions(setup.space)
        is_tuned = localisation == "auto"
        self.localisation = Localisation(setup, places, size, localisation, widens=is_tuned)
        self.safeguards = Safeguards(setup, places, inflation, outliers)
        self.tuner = Tuner(self.localisation, self.particles) if is_tuned else None
        self._lagged = LaggedStates(lag, setup.space.size, len(self.particles.labels))
        self._revised: list[FilterStep] = []
        self._perturbs = analysis == "perturbed"
        self._last_time = setup.t0  # of the observations that are known to come

    def prepare(self, intervals: list[Interval], is_first: bool) -> None:
        super().prepare(intervals, is_first)
        for interval in intervals:
            if interval.datum is not None:
                interval.datum.require_stand_in(self.description)
        self.setup.record_extra_times(intervals)
        memory_estimates.check_ensemble(self.setup, intervals, self.particles.size)
        self._last_time = intervals[-1].end

    def forecast(self, number: int, interval: Interval) -> None:
        super().forecast(number, interval)
        particles, noise = self.particles, self.safeguards.noise
        self._noise_factor = noise.overall
        states, logs = free_forecast(
            self.setup, particles, number, interval, self.states, noise, centred=False
        )
        particles.reweigh(logs)
        if np.isfinite(particles.log_weights).sum() < 2:
            raise BlowUp(f"all the members but one blew up by time {interval.end:g}")
        if self.learner is not None:
            self.learner.replace_the_dead()
        self._forecast, self.states = states, states[-1]
        if interval.sensors:
            self._inflate_by_the_given_factor(states)

    def assimilate(self, number: int, interval: Interval) -> FilterStep:
        interval = self.with_biases(interval)
        assert interval.datum is not None
        lagged = self._lagged
        states = lagged.before(self._forecast)
        present = states[len(lagged.states) :]
        self.states = states[-1]
        del self._forecast
        diagnostics = Diagnostics(interval.datum.time, 0.0, noise_factor=self._noise_factor)
        if interval.sensors:
            predicted = self._predicted(interval.datum)
            interval, _, rejected = self.safeguards.screened(interval, self._of_the_living(predicted))
            diagnostics = replace(diagnostics, rejected=rejected)
            if interval.datum is not None and interval.sensors:
                predicted = self._predicted(interval.datum) if rejected else predicted
                diagnostics = self._update(number, states, interval.datum, predicted, diagnostics)
            for own, part in [*lagged.by_interval(states), (interval, present)]:
                self.setup.constrained(own, part)
        self.safeguards.warn_if_wrong(is_last=interval.end >= self._last_time)
        self._revised = [
            self.step(own, part, Diagnostics(own.end, 0.0)) for own, part in lagged.by_interval(states)
        ]
        lagged.keep([*lagged.intervals, interval], states)
        return self.step(interval, present, diagnostics)

    def revised_steps(self) -> list[FilterStep]:
        return self._revised

    def own_arrays(self) -> Arrays:
        return super().own_arrays() | {"lagged": self._lagged.states.transpose(2, 0, 1)}

    def diagnosis(self) -> str | None:
        return self.safeguards.diagnosis

    def resume(self, done: list[Interval], own: Arrays, shared: Arrays) -> None:
        super().resume(done, own, shared)
        self._lagged.keep(done, own["lagged"].transpose(1, 2, 0))
        self.safeguards.warn_if_wrong(is_last=True)

    def _inflate_by_the_given_factor(self, states: np.ndarray) -> None:
        """It also puts the particles that have blown up at the mean of the others."""
        particles = self.particles
        mean = total(particles.members, states @ particles.own_weights)[..., None]
        states -= mean
        states *= self.safeguards.given_factor * np.isfinite(particles.log_weights)[particles.labels]
        states += mean

    def _predicted(self, datum: Datum) -> np.ndarray:
        return datum.biased(self.particles.predicted(datum.rows, self.states))

    def _of_the_living(self, predicted: np.ndarray) -> np.ndarray:
        return predicted[:, np.isfinite(self.particles.log_weights)]

    def _neighbourhoods(self, datum: Datum, stream: Stream) -> Neighbourhoods | None:
        radius = self.localisation.given_radius
        if self.tuner is not None:
            trusts = self.safeguards.noise.is_as_given
            states = self.for_trials(self.states) if self.tuner.is_due else None
            self.tuner.observe(datum, states, stream, tries_weights=False, trusts_the_model=trusts)
            radius = self.tuner.radius
        return None if radius is None else self.localisation.around(datum, radius)

    def _update(
        self, number: int, states: np.ndarray, datum: Datum, predicted: np.ndarray, diagnostics: Diagnostics
    ) -> Diagnostics:
        """Update the states of every time in place, from all the predictions (sensor, particle)."""
        particles, safeguards = self.particles, self.safeguards
        stream = self.setup.stream.child(number)
        near = self._neighbourhoods(datum, stream)
        seen = self._of_the_living(predicted)
        innovation = innovation_of(seen, datum, near)
        diagnostics = replace(diagnostics, log_evidence=innovation.log_evidence(stream.child("evidence")))
        if near is not None:
            diagnostics = replace(diagnostics, radius=near.radius, kalman_share=1.0)
        if safeguards.adapts:
            around = near or self.localisation.around(datum, _EVERYWHERE * self.localisation.places.diameter)
            factor = safeguards.inflation.widen(
                states[len(self._lagged.states) :], predicted, datum, around, particles
            )
            diagnostics = replace(diagnostics, inflation=factor)
            safeguards.learn(datum, seen, around, stream)
            if factor > 1:
                predicted = self._predicted(datum)
                innovation = innovation_of(self._of_the_living(predicted), datum, near)
        # No taper of `P` both reaches all that a wide sensor sees and keeps `P` positive definite.
        perturbs = self._perturbs and not (near and near.has_wide_sensors)
        errors = sensor_errors(datum, particles.size, stream) if perturbs else None
        if self.learner is not None:
            self.learner.update(number, datum, predicted, near, errors=errors)
        if errors is not None:
            perturbed_update(states, predicted, datum, innovation, near, particles, errors)
        else:
            transform_update(states, predicted, datum, None if near is None else near.fine, particles)
        return diagnostics
