"""Forecasts: the model's own paths, from the law at a result's last time."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..data.clock import Clock
from ..equation.spde import SPDE
from ..fem.fields import coefficients
from ..fem.space import Space
from ..filters import kalman
from ..guides.free import FreePath
from ..guides.intervals import Interval
from ..guides.model_at import ModelAt
from ..runs import memory_estimates
from ..runs.moments import Moments
from ..runs.origin import Origin
from ..runs.problem import Keep, Setup
from ..runs.ranks import SMALLER_DT, BlowUp
from ..runs.results import Diagnostics, FilterResult, filter_result, filter_step
from ..runs.samples import LastState, PrioritySampler, in_label_order
from ..runtime import checks
from ..runtime.parallel import chunks, together, total
from ..stepping.grid import slack
from ..stepping.own_parameters import OwnParameters
from ..stepping.stepper import Stepper
from .particles import particles_of, usual_count


def forecast(
    model: SPDE,
    result: Any,
    times: Any,
    *,
    dt: float,
    particles: int | None = None,
    seed: int | None = None,
    ensemble: Any = None,
    keep: Keep = "auto",
) -> FilterResult:
    """The law of the state at later times, given the data behind a result.

    Each of the result's draws at its last time goes on under the model. From a posterior or a filter that
    learns, each has the parameters that were drawn with it, and the model's own are left as they are. From a
    Kalman filter, the forecast of a linear model is exact.

    Parameters
    ----------
    model : SPDE
        Usually that of the result. It must have the same function space, on the same mesh or a copy of it.
    result
        From any filter, smoother, sampler or forecast, or from `load`; or a `ParticleFilter`.
    times : array_like
        Increasing, and not before the result's last time. They may be dates, if the data had dates.
    dt : float
        The longest step. The steps land on each of `times`.
    particles : int, optional
        The number of paths. By default there is one for each of the result's draws, or 400 from a Gaussian.
    seed : int, optional
        It fixes the forecast, to rounding, for any number of ensemble members.
    ensemble : firedrake.Ensemble, optional
        Its members share the paths. By default it is the result's.
    keep : int or "auto"
        As for `particle_filter`.

    Returns
    -------
    FilterResult
        With `mean[i]` and `variance[i]` at `times[i]`, and `quantile`, `exceedance` and `draws`. It has seen
        no data, so its `log_evidence` is 0.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> model = fg.SPDE(V, F=lambda t, x: 1.0, Q=fg.Matern(V, 0.1, 2.0))
    >>> L = fg.point_values(V, [0.5])
    >>> result = fg.particle_filter(model, fg.Observations([1.0], [[1.0]], L, 0.01), 0.0, dt=0.25, seed=1)
    >>> ahead = fg.forecast(model, result, [2.0, 3.0], dt=0.25, seed=1)
    >>> ahead.draws(L).quantile(0.5).round(1)
    array([[2.],
           [3.]])
    """
    origin = Origin.of(result)
    count = None if particles is None else checks.count("particles", particles)
    ensemble = origin.ranks.ensemble if ensemble is None else ensemble
    setup = Setup("forecast", model, 0.0, dt=dt, t0=origin.time, seed=seed, ensemble=ensemble)
    setup.stream = setup.stream.child(repr(setup.t0))  # a forecast of this forecast needs new noise
    clock = Clock.of(origin.settings)
    intervals = _intervals(setup, _model_times(times, clock), clock)
    setup.record(origin=origin.settings["method"], particles=count)
    if "clock" in origin.settings:
        setup.record(clock=origin.settings["clock"])
    if origin.last.normal is not None and count is None:
        with suppress(kalman.NotLinearError):
            return _exact(setup, origin, intervals, keep)
    count = count or usual_count(origin)
    setup.record(method="forecast", particles=count)
    setup.plan_draws(keep, len(intervals), count)
    memory_estimates.check_forecast(setup, intervals, count)
    priors = origin.settings.get("learnt", {})
    biases = [name for name, prior in priors.items() if prior["bias_of"]]
    scalars = {name: draws for name, draws in origin.last.scalars.items() if name not in biases}
    start = particles_of(replace(origin, last=replace(origin.last, scalars=scalars)), setup, count)
    if priors and (start.scalars or start.fields):
        setup.stepper.own = _own_parameters(setup, start)
    ahead = _sampled(setup, start, intervals)
    ahead.diagnosis = origin.diagnosis
    ahead._is_forecast = True
    return ahead


def _model_times(times: Any, clock: Clock | None) -> np.ndarray:
    if clock is not None:
        times = clock.times(times)
    elif any(isinstance(time, str) or hasattr(time, "year") for time in np.ravel(times)[:1]):
        raise TypeError("times must be numbers in the model's unit of time, since the data had no dates")
    times = checks.increasing("times", times)
    if not len(times):
        raise ValueError("there must be at least one time to forecast")
    return times


def _intervals(setup: Setup, times: np.ndarray, clock: Clock | None) -> list[Interval]:
    setup.ranks.agree("times", times.tolist())
    begin = setup.t0
    if times[0] < begin - slack(begin, setup.dt):
        last, first = (f"{time:g}" if clock is None else clock.dates(time) for time in (begin, times[0]))
        raise ValueError(f"a forecast starts at the result's last time, {last}, but times begins at {first}")
    setup.stepper.check_times([times[-1].item()])
    is_now = times[0] <= begin + slack(begin, setup.dt)
    pairs = itertools.pairwise([times[0].item() if is_now else begin, *times.tolist()])
    intervals = [Interval.between(start, end, None, setup.dt, np.zeros(0)) for start, end in pairs]
    setup.stepper.plan_steps([interval.times for interval in intervals])
    return intervals


def _exact(setup: Setup, origin: Origin, intervals: list[Interval], keep: Keep) -> FilterResult:
    """Every member computes the laws for itself, and keeps its share of the draws."""
    setup.record(method="Kalman forecast")
    setup.plan_draws(keep, len(intervals), kalman.DRAWS, is_limit=False)
    start = origin.normal(setup.space)
    setup.growth.start_from(start.mean)
    return kalman.exact_forecast(setup, intervals, start)


def _own_parameters(setup: Setup, start: LastState) -> OwnParameters:
    """Those of a filter's particles, which all differ."""
    draws = start.scalars | {name: own.values for name, own in start.fields.items()}
    values = {
        name: in_label_order(start.sample.labels, own, setup.ranks.members).T for name, own in draws.items()
    }
    return OwnParameters(setup.stepper, values, {name: Space(own.V) for name, own in start.fields.items()})


def _models(setup: Setup, start: LastState) -> Iterator[tuple[slice, ModelAt]]:
    """This member's particles in groups that have the same parameters, each with the model at these."""
    model = ModelAt(setup.stepper)
    count = len(start.sample.labels)
    if setup.stepper.own is not None or not (start.scalars or start.fields):
        yield slice(0, count), model
        return
    draws = start.scalars | {name: own.values for name, own in start.fields.items()}
    differs = np.zeros(max(count - 1, 0), dtype=int)
    for values in draws.values():
        differs += (values[1:] != values[:-1]).any(axis=tuple(range(1, values.ndim)))
    firsts = 1 + np.flatnonzero(setup.space.comm.allreduce(differs))
    for first, stop in itertools.pairwise([0, *firsts.tolist(), count] if count else []):
        yield slice(first, stop), model.at({name: values[first] for name, values in draws.items()})
        setup.ranks.collect_garbage()


def _sampled(setup: Setup, start: LastState, intervals: list[Interval]) -> FilterResult:
    """The states of `start` go on in place."""
    space = setup.space
    members = setup.ranks.members
    states, weights, labels = start.sample.states, start.sample.weights, start.sample.labels
    setup.growth.start_from(total(members, start.sample.shares(members) @ states))
    moments = [Moments(space, 1) for _ in intervals]
    thinning = PrioritySampler(members, labels, weights, setup.kept, len(intervals), space.size)
    alive = np.tile(weights > 0, (len(intervals), 1))

    def advance(group: slice, stepper: Stepper) -> None:
        for i, interval in enumerate(intervals):
            path = FreePath(stepper, None, interval)
            for chunk in chunks(group.stop - group.start, path.noise_bytes + 32 * space.size, space.comm):
                rows = slice(group.start + chunk.start, min(group.start + chunk.stop, group.stop))
                ends, logs = path.run(states[rows].T, setup.stream.child(i), labels[rows])
                alive[i:, rows] &= np.isfinite(logs)
                ends[..., ~alive[i, rows]] = 0
                states[rows] = ends[0].T
                moments[i].add(ends, weights[rows] * alive[i, rows])
                thinning.add(rows, ends, slice(i, i + 1))

    with together(members):
        for group, model in _models(setup, start):
            with model.in_force():
                advance(group, model.stepper)
    setup.ranks.raise_failure()
    _check_survivors(setup, intervals, in_label_order(labels, np.vstack([weights > 0, alive]).T, members).T)
    steps = [
        filter_step(setup.ranks, np.zeros(0), *own.pooled(members), Diagnostics(interval.end, 0.0), [kept])
        for interval, own, kept in zip(intervals, moments, thinning.samples(alive), strict=True)
    ]
    for step in steps:
        setup.growth.see(step.time, coefficients(step.mean))
    last = replace(start.sample, weights=weights * alive[-1])
    last = replace(last, weights=last.shares(members))
    return filter_result(setup.ranks, steps, setup.settings, replace(start, sample=last))


def _check_survivors(setup: Setup, intervals: list[Interval], alive: np.ndarray) -> None:
    """`alive` (time, particle) begins at the start. There is one warning, for the last loss."""
    losses = np.flatnonzero((alive[1:] != alive[:-1]).any(axis=1))
    if len(losses):
        before, after = np.where(alive[[0, -1]], 0.0, -np.inf)
        try:
            setup.ranks.check_survivors(before, after, intervals[losses[-1]].end)
        except BlowUp as error:  # these are free runs
            raise FloatingPointError(f"{error}. {SMALLER_DT}") from None
