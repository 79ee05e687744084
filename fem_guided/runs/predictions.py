"""How well a filter predicts the next data: a check that needs no truth, and serves any particle filter."""

import math

import numpy as np

from ..data.datum import Datum
from ..guides.base import Unguided
from ..guides.free import FreePath
from ..guides.intervals import Interval
from ..guides.proposal import NoiseScale, Proposal
from ..runtime.parallel import chunks, total
from ..runtime.team import Team
from .particles import Particles
from .problem import Setup
from .ranks import BlowUp
from .samples import Sample
from .weights import normalised

PATHS = 19  # a further draw falls within their range with probability 0.9
PILOT_PATHS = 24  # from which a filter makes its choices, and judges whether a value is nonsense
_LEAST_WORK = 20 * PATHS  # in paths of the filter's own, from one prediction to the next


def is_due(number: int, paths_per_observation: int) -> bool:
    """Whether to predict the observation with this number. A cheap filter predicts only some of them."""
    return number > 0 and number % math.ceil(_LEAST_WORK / paths_per_observation) == 0


def predicted_sample(
    setup: Setup,
    particles: Particles,
    before: Sample | None,
    interval: Interval,
    number: int,
    scale: NoiseScale,
) -> Sample:
    """The model's own paths to the end of an interval, from all the particles, or else from `X₀`."""
    members = setup.ranks.members
    stream = setup.stream.child(number, "one step")
    start = setup.start if before is None else None
    if before is None:
        labels = np.arange(particles.size)[members.rank :: members.size]
        before = Sample(setup.base_states(stream, labels), np.ones(len(labels)), labels)
    path = FreePath(setup.stepper, start, interval)
    states = np.empty((len(before.states), path.rows))
    logs = np.empty(len(states))
    for rows in chunks(len(states), path.noise_bytes + 24 * setup.space.size, setup.space.comm):
        recorded, logs[rows] = path.run(before.states[rows].T, stream, before.labels[rows], scale)
        states[rows] = recorded[-1].T
    top = max(members.allgather(logs.max(initial=-np.inf)))
    if top == -np.inf:
        raise BlowUp(f"every prediction blew up by time {interval.end:g}")
    return Sample(states, before.weights * np.exp(logs - top), before.labels)


def pilot_predictions(
    setup: Setup,
    particles: Particles,
    number: int,
    interval: Interval,
    states: np.ndarray,
    count: int = PATHS,
    scale: NoiseScale = 1.0,
) -> np.ndarray:
    """What the sensors would see at the observation with this number, along unguided paths from some of the
    particles. It has a column for each of the `count` paths that did not blow up.

    `states` are this member's particles at the interval's start, one to a row.
    """
    assert interval.datum is not None
    comm = setup.space.comm
    stream = setup.stream.child(number, "prediction")
    generator = stream.child("starts").generator()
    starts = generator.choice(particles.size, count, p=normalised(particles.log_weights))
    paths, rows = np.nonzero(starts[:, None] == particles.labels)
    paths, states = Team(particles.members).dealt(paths, states[rows])
    start = setup.start if number == 0 else None
    free = Proposal(setup.stepper, start, [interval.free()], Unguided())
    seen = np.zeros((interval.sensors, count))
    for chunk in chunks(len(paths), 4 * interval.steps * setup.stepper.source.size, comm):
        run = free.draw(0, states[chunk].T, stream, paths[chunk], scale=scale)
        blown_up = np.isinf(run.log_weights[0])
        seen[:, paths[chunk]] = np.where(blown_up, np.nan, total(comm, interval.datum.rows @ run.ends[0]))
    seen = total(particles.members, seen)
    return seen[:, ~np.isnan(seen).any(axis=0)]


class Prediction:
    """The prediction of the observation with this number, from values (sensor, path) along unguided paths."""

    def __init__(self, setup: Setup, number: int, datum: Datum, predicted: np.ndarray) -> None:
        self._datum = datum
        self._comm = setup.space.comm
        self._stream = setup.stream.child(number, "prediction")
        self._predicted = predicted[:, :PATHS]

    def _seen(self, block: np.ndarray) -> np.ndarray:
        return total(self._comm, self._datum.rows @ block)

    def coverage(self, particles: Particles, states: np.ndarray) -> float | None:
        """The share of the values inside their 90 % intervals, given the particles that have taken them in.

        Noise that is not Gaussian cannot always be drawn. Then those particles stand in for the data: on
        average over the data, the posterior is the prediction. It is None if there is nothing to compare.
        """
        datum = self._datum
        if not self._predicted.size or self._predicted.shape[1] < PATHS:
            return None
        if datum.has_gaussian_noise:
            deviations = np.sqrt(
                datum.covariance if datum.covariance.ndim == 1 else datum.covariance.diagonal()
            )
            noise = self._stream.child("data").generator().standard_normal(self._predicted.shape)
            return float(_inside(datum.values[:, None], self._predicted + deviations[:, None] * noise).mean())
        inside = _inside(self._seen(states.T), self._predicted)
        return float(particles.members.allreduce(inside.mean(axis=0) @ particles.own_weights))


def _inside(values: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Both have a row for each sensor. The margin is for a sensor that sees a fixed value, to rounding."""
    margin = 1e-12 * abs(draws).max(axis=1, keepdims=True)
    lowest = draws.min(axis=1, keepdims=True) - margin
    highest = draws.max(axis=1, keepdims=True) + margin
    return (lowest <= values) & (values <= highest)
