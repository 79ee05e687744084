"""The ensemble Kalman filters: with perturbed observations, and the LETKF."""

from typing import Any

import numpy as np

from ..data.datum import Datum
from ..data.observations import Observations
from ..equation.spde import SPDE
from ..guides.free import FreePath
from ..runs import memory_estimates
from ..runs.moments import Moments
from ..runs.particles import Particles
from ..runs.problem import Keep, Problem
from ..runs.results import Diagnostics, FilterResult, filter_result, filter_step
from ..runs.samples import LastState, Sample, kept_of
from ..runtime import checks
from ..runtime.parallel import total
from ..runtime.progress import track
from ..runtime.random import Stream
from .ensemble_updates import innovation_of, perturbed_update, transform_update
from .localisation import KALMAN_REACH, Localisation, checked_localisation

_RUNAWAY = 1e4  # times the lower quartile of the members' norms


def ensemble_kalman_filter(
    model: SPDE,
    data: Observations,
    x0: Any,
    *,
    dt: float,
    members: int = 100,
    seed: int | None = None,
    ensemble: Any = None,
    inflation: float = 1.0,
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
    inflation : float
        It multiplies the forecast's deviations from its mean before each update.
    localisation : float or "auto", optional
        The distance at which a Gaspari–Cohn taper cuts a sensor's influence to zero. "auto" takes it from the
        sensors' spacing and the noise's range.
    analysis : str
        "perturbed" is the update above, with `P` tapered. "transform" is the deterministic update of the
        LETKF, with `Σ⁻¹` tapered.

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
        inflation=checks.positive("inflation", inflation),
        localisation=radius,
        analysis=checks.choice("analysis", analysis, ("perturbed", "transform")),
    )
    problem.plan_draws(keep, problem.estimates_shape[0], members)
    memory_estimates.check_ensemble(problem, members)
    ranks = problem.ranks
    particles = Particles(ranks.members, problem.space.comm, members)
    local = None if radius is None else Localisation(problem, radius, members, KALMAN_REACH)
    x = problem.base_states(problem.stream, particles.labels).T
    steps = []
    for i in track(range(len(problem.data)), "ensemble Kalman filter", progress and ranks.is_root):
        datum = problem.data[i]
        states = _forecast(problem, particles, i, x)
        del x  # so that the update has its memory
        log_evidence = 0.0
        if len(datum.values):
            log_evidence = _update(problem, particles, states, datum, local, problem.stream.child(i))
            states = problem.constrained(problem.intervals[i], states)
        x = states[-1]
        mean, variance = _moments(problem, particles, states)
        _show(problem, particles, datum, x, is_prediction=False)
        kept = kept_of(states, particles.labels, particles.own_weights, problem.kept, ranks.members)
        diagnostics = Diagnostics(datum.time, log_evidence)
        steps.append(filter_step(ranks, problem.intervals[i].extra_times, mean, variance, diagnostics, kept))
        ranks.collect_garbage()
    last = LastState(Sample(x.T, particles.own_weights, particles.labels))
    return filter_result(ranks, steps, problem.settings, last)


def _show(problem: Problem, particles: Particles, datum: Datum, x: np.ndarray, is_prediction: bool) -> None:
    """To the watcher, if there is one and it wants this law."""
    if problem.watcher is not None and problem.watcher.wants_predictions == is_prediction:
        problem.watcher.see(problem.ranks, datum, Sample(x.T, particles.own_weights, particles.labels))


def _forecast(problem: Problem, particles: Particles, i: int, x: np.ndarray) -> np.ndarray:
    """This rank's states (time, row, member) at the extra times and the end of interval `i`. Members that
    blow up lose their weight, and so do those that have begun to: one would swamp the covariance."""
    interval = problem.intervals[i]
    path = FreePath(problem.stepper, problem.start if i == 0 else None, interval)
    states = np.empty((len(interval.extra_steps) + 1, *x.shape))
    own_logs = np.empty(x.shape[1])
    for rows in particles.chunks(path.noise_bytes + 8 * len(x) * (1 + 3 * len(states))):
        states[..., rows], own_logs[rows] = path.run(
            x[:, rows], problem.stream.child(i), particles.labels[rows]
        )
    logs = particles.gather(own_logs)
    sizes = particles.gather(total(problem.space.comm, np.einsum("ip,ip->p", states[-1], states[-1])))
    alive = np.isfinite(particles.log_weights + logs)
    typical = np.quantile(sizes[alive], 0.25) if alive.any() else 0
    if typical > 0:
        logs[sizes > _RUNAWAY**2 * typical] = -np.inf
        states[..., np.isinf(logs[particles.labels])] = 0
    problem.ranks.check_survivors(particles.log_weights, particles.log_weights + logs, interval.end)
    particles.reweigh(logs)
    if np.isfinite(particles.log_weights).sum() < 2:
        raise FloatingPointError(f"one member alone is left at time {interval.end:g}: try a smaller dt")
    return states


def _update(
    problem: Problem,
    particles: Particles,
    states: np.ndarray,
    datum: Datum,
    local: Localisation | None,
    stream: Stream,
) -> float:
    """In place, for the earlier states too. It returns the observation's log evidence."""
    alive = np.isfinite(particles.log_weights)
    mean = total(particles.members, states @ particles.own_weights)[..., None]
    states -= mean
    states *= problem.settings["inflation"] * alive[particles.labels]
    states += mean
    _show(problem, particles, datum, states[-1], is_prediction=True)
    predicted = particles.gather_columns(total(problem.space.comm, datum.rows @ states[-1]))
    near = None if local is None else local.around(datum)
    innovation = innovation_of(predicted[:, alive], datum, near)
    if problem.settings["analysis"] == "perturbed":
        perturbed_update(states, predicted, datum, innovation, near, particles, stream)
    else:
        transform_update(states, predicted, datum, None if near is None else near.fine, particles)
    return innovation.log_evidence(stream.child("evidence"))


def _moments(problem: Problem, particles: Particles, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the unbiased variance."""
    moments = Moments(problem.space, len(states))
    moments.add(states, particles.own_weights)
    mean, variance = moments.pooled(particles.members)
    count = np.isfinite(particles.log_weights).sum()
    return mean, variance * count / (count - 1)
