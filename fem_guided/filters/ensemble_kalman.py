"""The ensemble Kalman filters: with perturbed observations, and the LETKF."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..data.datum import Datum
from ..data.observations import Observations
from ..equation.spde import SPDE
from ..runs import memory_estimates
from ..runs.blow_ups import explaining_blow_ups
from ..runs.particles import Particles
from ..runs.problem import Keep, Problem
from ..runs.ranks import BlowUp
from ..runs.results import Diagnostics, FilterResult, FilterStep, filter_result, filter_step
from ..runs.samples import LastState, Sample, kept_of
from ..runtime import checks
from ..runtime.parallel import total
from ..runtime.progress import track
from .ensemble_updates import innovation_of, perturbed_update, transform_update
from .free_forecast import free_forecast
from .localisation import Localisation, Neighbourhoods, checked_localisation
from .safeguards import Safeguards, checked_inflation, checked_outliers
from .tuner import Tuner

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
    t0: float = 0.0,
    extra_times: Any = None,
    keep: Keep = "auto",
    progress: bool = False,
) -> FilterResult:
    """A Gaussian approximation of what `particle_filter` gives: `x ← x + P Lᵀ (L P Lᵀ + Σ)⁻¹ (y + ε − L x)`.

    `P` is the members' covariance. It is exact in the limit for a linear model alone. Likelihoods that are
    not Gaussian are replaced by their stand-ins.

    Parameters
    ----------
    model, data, x0, dt, seed, ensemble, t0, extra_times, keep, progress
        As for `particle_filter`.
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
    problem = Problem(
        "ensemble Kalman filter",
        model,
        data,
        x0,
        dt=dt,
        t0=t0,
        seed=seed,
        ensemble=ensemble,
        extra_times=extra_times,
        forecasts=False,
    )
    if problem.start.log_density is not None:
        raise ValueError("an x0 with a log_density cannot be drawn from; give the ensemble a sampler")
    for datum in problem.data:
        datum.require_stand_in("ensemble Kalman filter")
    radius = checked_localisation(localisation)
    problem.record(
        members=checks.count("members", members, 2),
        inflation=checked_inflation(inflation),
        outliers=checked_outliers(outliers),
        localisation=radius,
        analysis=checks.choice("analysis", analysis, ("perturbed", "transform")),
    )
    problem.plan_draws(keep, problem.estimates_shape[0], members)
    memory_estimates.check_ensemble(problem, members)
    ranks = problem.ranks
    method = _EnsembleFilter(problem)
    numbers = track(range(len(problem.data)), "ensemble Kalman filter", progress and ranks.is_root)
    steps: list[FilterStep] = []
    met: list[Datum] = []
    with explaining_blow_ups(problem, met):
        for i, datum in zip(numbers, problem.data, strict=True):
            met.append(datum)
            steps.append(method.assimilate(i))
    return filter_result(ranks, steps, problem.settings, LastState(method.sample()))


class _EnsembleFilter:
    """Members that blow up lose their weight, and take no further part."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.particles = Particles(problem.ranks.members, problem.space.comm, problem.settings["members"])
        self.localisation = Localisation(problem, self.particles.size)
        self.safeguards = Safeguards(problem, self.localisation.places)
        self.tuner = Tuner(self.localisation, self.particles)
        self.x = problem.base_states(problem.stream, self.particles.labels).T  # (row, member)

    def sample(self) -> Sample:
        return Sample(self.x.T, self.particles.own_weights, self.particles.labels)

    def assimilate(self, i: int) -> FilterStep:
        problem, particles = self.problem, self.particles
        interval = problem.intervals[i]
        datum = interval.datum
        assert datum is not None
        diagnostics = Diagnostics(datum.time, 0.0, noise_factor=self.safeguards.noise.overall)
        states = self._forecast(i)
        if interval.sensors:
            self._inflate_by_the_given_factor(states)
            self._show(datum, is_prediction=True)
            seen = self._predicted(datum)[:, np.isfinite(particles.log_weights)]
            interval, seen, rejected = self.safeguards.screened(interval, seen)
            diagnostics = replace(diagnostics, rejected=rejected)
            if interval.datum is not None and interval.sensors:
                diagnostics = self._update(i, states, interval.datum, seen, diagnostics)
            states = problem.constrained(interval, states)
            self.x = states[-1]
        self.safeguards.warn_if_wrong(is_last=i + 1 == len(problem.intervals))
        self._show(datum, is_prediction=False)
        kept = kept_of(states, particles.labels, particles.own_weights, problem.kept, particles.members)
        mean, variance = particles.moments(problem.space, states, unbiased=True)
        step = filter_step(problem.ranks, interval.extra_times, mean, variance, diagnostics, kept)
        problem.ranks.collect_garbage()
        return replace(step, diagnosis=self.safeguards.diagnosis)

    def _show(self, datum: Datum, is_prediction: bool) -> None:
        """To the watcher, if there is one and it wants this law."""
        watcher = self.problem.watcher
        if watcher is not None and watcher.wants_predictions == is_prediction:
            watcher.see(self.problem.ranks, datum, self.sample())

    def _forecast(self, i: int) -> np.ndarray:
        """This rank's states (time, row, member) at the extra times and the end of interval `i`."""
        interval = self.problem.intervals[i]
        states, logs = free_forecast(
            self.problem, self.particles, i, interval, self.x, self.safeguards.noise, centred=False
        )
        self.x = states[-1]
        self.particles.reweigh(logs)
        if np.isfinite(self.particles.log_weights).sum() < 2:
            raise BlowUp(f"all the members but one blew up by time {interval.end:g}")
        return states

    def _inflate_by_the_given_factor(self, states: np.ndarray) -> None:
        particles = self.particles
        factor = 1.0 if self.safeguards.adapts else self.problem.settings["inflation"]
        mean = total(particles.members, states @ particles.own_weights)[..., None]
        states -= mean
        states *= factor * np.isfinite(particles.log_weights)[particles.labels]
        states += mean

    def _predicted(self, datum: Datum) -> np.ndarray:
        return self.particles.predicted(datum.rows, self.x)

    def _neighbourhoods(self, i: int, datum: Datum) -> Neighbourhoods | None:
        radius = self.problem.settings["localisation"]
        if radius == "auto":
            stream, trusts = self.problem.stream.child(i), self.safeguards.noise.is_as_given
            self.tuner.observe(datum, self.x, stream, tries_weights=False, trusts_the_model=trusts)
            radius = self.tuner.radius
        return None if radius is None else self.localisation.around(datum, radius)

    def _update(
        self, i: int, states: np.ndarray, datum: Datum, seen: np.ndarray, diagnostics: Diagnostics
    ) -> Diagnostics:
        """In place, for the earlier states too. `seen` are the predictions of the members that are left."""
        particles, safeguards = self.particles, self.safeguards
        stream = self.problem.stream.child(i)
        near = self._neighbourhoods(i, datum)
        innovation = innovation_of(seen, datum, near)
        diagnostics = replace(diagnostics, log_evidence=innovation.log_evidence(stream.child("evidence")))
        if near is not None:
            diagnostics = replace(diagnostics, radius=near.radius, kalman_share=1.0)
        predicted = self._predicted(datum)
        if safeguards.adapts:
            around = near or self.localisation.around(datum, _EVERYWHERE * self.localisation.places.diameter)
            factor = safeguards.inflation.widen(states, predicted, datum, around, particles)
            diagnostics = replace(diagnostics, inflation=factor)
            safeguards.learn(datum, seen, around, stream)
            if factor > 1:
                predicted = self._predicted(datum)
                innovation = innovation_of(predicted[:, np.isfinite(particles.log_weights)], datum, near)
        # No taper of `P` both reaches all that a wide sensor sees and keeps `P` positive definite.
        if self.problem.settings["analysis"] == "perturbed" and not (near and near.has_wide_sensors):
            perturbed_update(states, predicted, datum, innovation, near, particles, stream)
        else:
            transform_update(states, predicted, datum, None if near is None else near.fine, particles)
        return diagnostics
