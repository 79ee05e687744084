"""The ensemble Kalman filter, with perturbed observations."""

from typing import Any

import numpy as np

from ..algebra.localisation import Taper
from ..data.datum import Datum
from ..data.observations import Observations
from ..equation.spde import SPDE
from ..guides.free import FreePath
from ..guides.intervals import Interval
from ..runs import memory_estimates
from ..runs.moments import Moments
from ..runs.particles import Particles
from ..runs.problem import Problem
from ..runs.results import Diagnostics, FilterResult, filter_step, gathered
from ..runtime import checks
from ..runtime.parallel import together, total
from ..runtime.progress import track
from ..runtime.random import Stream
from .innovation import Innovation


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
    localisation: float | None = None,
    t0: float = 0.0,
    extra_times: Any = None,
    progress: bool = False,
) -> FilterResult:
    """A Gaussian approximation of what `particle_filter` gives, exact in the limit for a linear model alone.

    inflation: multiplies the forecast's deviations from its mean before each update.
    localisation: the distance at which a Gaspari–Cohn taper cuts a sensor's influence to zero.
    Likelihoods that are not Gaussian are replaced by their stand-ins.
    """
    problem = Problem(
        "ensemble Kalman filter", model, data, x0, dt=dt, t0=t0, seed=seed, ensemble=ensemble,
        extra_times=extra_times, forecasts=False,
    )  # fmt: skip
    ranks, space, start = problem.ranks, problem.space, problem.start
    if start.log_density is not None:
        raise ValueError("an x0 with a log_density cannot be drawn from; give the ensemble a sampler")
    radius = None if localisation is None else checks.positive("localisation", localisation)
    problem.record(
        members=checks.count("members", members, 2),
        inflation=checks.positive("inflation", inflation),
        localisation=radius,
    )
    memory_estimates.check_ensemble(ranks, problem.stepper, problem.intervals, members // ranks.members.size)
    cloud, taper = (
        Particles(ranks.members, space.comm, members),
        None if radius is None else Taper(space, radius),
    )
    with together(ranks.members):
        x = start.base_states(problem.stream.child("anchor"), cloud.labels).T
    steps, alive = [], np.ones(members, dtype=bool)
    for i in track(range(len(problem.intervals)), "ensemble Kalman filter", progress and ranks.is_root):
        interval, stream = problem.intervals[i], problem.stream.child(i)
        states, logs = _forecast(problem, cloud, interval, x, i == 0, stream)
        before, alive = alive, alive & np.isfinite(logs)
        ranks.check_survivors(np.where(before, 0, -np.inf), np.where(alive, 0, -np.inf), interval.times[-1])
        if alive.sum() < 2:
            raise FloatingPointError(
                f"one member alone is left at time {interval.times[-1]:g}: try a smaller dt"
            )
        assert interval.datum is not None
        evidence = (
            _update(problem, cloud, states, alive, interval.datum, taper, stream)
            if len(interval.datum.values)
            else 0.0
        )
        moments, x = Moments(states.shape[:2]), states[-1]
        moments.add(states, alive[cloud.labels].astype(float))
        mean, variance = moments.pooled(ranks.members)
        variance *= alive.sum() / (alive.sum() - 1)
        steps.append(
            filter_step(ranks, interval.extra, mean, variance, Diagnostics(interval.datum.time, evidence))
        )
        ranks.collect_garbage()
    particles = [space.function(column, "particle") for column in x.T]
    return gathered(
        ranks, steps, problem.settings, particles, (alive / alive.sum())[cloud.labels], cloud.labels
    )


def _forecast(
    problem: Problem, cloud: Particles, interval: Interval, x: np.ndarray, first: bool, stream: Stream
) -> tuple[np.ndarray, np.ndarray]:
    """This member's states (time, row, member) at the marks and the end, and a log weight for all the
    members."""
    states, logs = np.empty((len(interval.marks) + 1, *x.shape)), np.empty(x.shape[1])
    path = FreePath(problem.stepper, problem.start if first else None, interval)
    for rows in cloud.chunks(4 * path.longest * problem.stepper.source.size):
        states[..., rows], logs[rows] = path.run(x[:, rows], stream, cloud.labels[rows])
    return states, cloud.gather(logs)


def _update(
    problem: Problem, cloud: Particles, states: np.ndarray, alive: np.ndarray, datum: Datum, taper: Taper | None,
    stream: Stream,
) -> float:  # fmt: skip
    """In place, for the earlier states too; it returns the observation's log evidence."""
    count, own = alive.sum(), alive[cloud.labels]
    mean = total(cloud.comm, states @ (own / count))[..., None]
    deviations = problem.settings["inflation"] * (states - mean) * own
    states[...] = mean + deviations
    predicted = cloud.gather(total(problem.space.comm, datum.rows @ states[-1]).T).T
    centre = predicted @ (alive / count)
    spread = (predicted - centre[:, None]) * alive
    cross = total(cloud.comm, deviations @ spread[:, cloud.labels].T) / (count - 1)
    covariance = spread @ spread.T / (count - 1)
    if taper is not None:
        to_nodes, between = taper(datum.rows)
        cross, covariance = cross * to_nodes, covariance * between
    innovation = Innovation(datum, centre, covariance)
    errors = np.linalg.cholesky(datum.dense_covariance()) @ stream.generator().normal(size=predicted.shape)
    gaps = (datum.target - errors @ (alive / count))[:, None] + errors - predicted
    states += cross @ innovation.solve(gaps[:, cloud.labels])
    return innovation.log_evidence(stream.child("evidence"))
