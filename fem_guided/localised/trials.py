"""Trials of a Kalman update's radius, and of the particles' share, on values that the update is not given.

A trial makes the analysis of one observation at a few places only, and predicts two kinds of held-out value:

- A measured value is predicted from the other sensors. That is the judge of whether the model's correlations
  are real, but there are few such values, and they say nothing of places without a sensor.
- A particle of the forecast stands in for the truth, and its value at a dof is predicted from what the
  sensors would have read, by the other particles. That shows the ensemble's sampling error, everywhere and
  precisely.

Sensors are measured in units of their noise, whose correlations are ignored.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..data.datum import Datum
from ..fem.geometry import search_tree
from ..runs.particles import Particles
from ..runs.weights import normalised
from ..runtime.parallel import total
from . import patch_weights
from .neighbourhoods import SensorPlaces

_DOF_PROBES = 32
_SENSOR_PROBES = 32
_HELD_OUT_PARTICLES = 32  # at each probe, in a trial of the share
_MOST_PARTICLES = 200  # that a trial of the share uses
_MOST_SENSORS = 24  # the nearest, likewise
_SHARPEST = 1e8  # the predicted variance over the noise's; sharper sensors would make the systems singular


class Losses(NamedTuple):
    """The losses have a column for each candidate. Lower is better, and only differences count."""

    of_particles: np.ndarray  # the logarithm of the error, averaged over the domain
    of_data: np.ndarray  # a row for each held-out value: its error, in units of the forecast's


@dataclass(frozen=True)
class Forecast:
    """An unguided ensemble at an observation."""

    datum: Datum
    sensors: SensorPlaces
    particles: Particles
    states: np.ndarray  # this member's (row, particle)

    def of_all(self, own: np.ndarray) -> np.ndarray:
        """Given columns for this member's particles, return those of all that have not blown up."""
        return self.particles.gather_columns(own)[:, np.isfinite(self.particles.log_weights)]


class Trial:
    """Its probes are drawn for radii around `radius`. Making one is collective, and using it is not."""

    def __init__(self, forecast: Forecast, radius: float, generator: np.random.Generator) -> None:
        self._sensors = forecast.sensors
        self._generator = generator
        datum = forecast.datum
        seen = total(self._sensors.places.comm, datum.rows @ forecast.states)
        predicted = forecast.of_all(datum.biased(seen, forecast.particles.labels))
        units = np.sqrt(np.maximum(datum.variances, predicted.var(axis=1) / _SHARPEST))
        mean = predicted.mean(axis=1)
        self._seen = (predicted - mean[:, None]) / units[:, None]
        self._innovations = (datum.target - mean) / units
        self._places, self._values, self._areas = _probes(forecast, radius, generator)
        self._held_out = generator.permutation(len(mean))[:_SENSOR_PROBES]

    def of_radii(self, radii: np.ndarray) -> Losses:
        """The squared errors of the LETKF's mean."""
        of_particles = np.zeros(len(radii))
        tapers = np.stack([self._sensors.tapers_at(self._places, radius) for radius in radii], axis=1)
        for values, area, own_tapers in zip(self._values, self._areas, tapers, strict=True):
            gains, errors = _regression(self._seen, values, own_tapers)
            of_particles += area * np.log(np.mean(errors**2, axis=1) + np.sum(gains**2, axis=1))
        of_data = []
        tapers = np.stack([self._tapers_of_the_others(radius) for radius in radii], axis=1)
        for j, own_tapers in zip(self._held_out, tapers, strict=True):
            errors = self._innovations[j] - _mean_shifts(
                self._seen, self._seen[j], own_tapers, self._innovations
            )
            of_data.append(errors**2 / (1 + self._seen[j].var()))
        return Losses(of_particles, np.array(of_data))

    def of_shares(self, radius: float, particles: "ParticleStep") -> Losses:
        """The absolute errors of the mean without this step of the particles, and with it."""
        seen = self._seen[:, :_MOST_PARTICLES]
        size = seen.shape[1]
        radii = radius, particles.reach * radius
        of_particles = np.zeros(2)
        tapers = np.stack([self._sensors.tapers_at(self._places, each) for each in radii], axis=1)
        for values, area, own_tapers in zip(self._values[:, :size], self._areas, tapers, strict=True):
            near = _nearest(own_tapers[0])
            if len(near):
                held_out = self._generator.permutation(size)[:_HELD_OUT_PARTICLES]
                readings = seen[near].T[held_out] + self._generator.normal(size=(len(held_out), len(near)))
                is_used = held_out[:, None] != np.arange(size)
                means = particles.means(seen[near], values, readings, own_tapers[:, near], is_used)
                of_particles += area * np.log(abs(means - values[held_out]).mean(axis=1) + 1e-12)
        of_data = np.zeros((len(self._held_out), 2))
        tapers = np.stack([self._tapers_of_the_others(each) for each in radii], axis=1)
        for errors, j, own_tapers in zip(of_data, self._held_out, tapers, strict=True):
            near = _nearest(own_tapers[0])
            if len(near):
                readings, is_used = self._innovations[None, near], np.ones((1, size), dtype=bool)
                means = particles.means(seen[near], seen[j], readings, own_tapers[:, near], is_used)
                errors[:] = abs(means[:, 0] - self._innovations[j]) / np.sqrt(1 + seen[j].var())
        return Losses(of_particles, of_data)

    def _tapers_of_the_others(self, radius: float) -> np.ndarray:
        tapers = self._sensors.tapers_at(self._sensors.centres[self._held_out], radius)
        tapers[np.arange(len(tapers)), self._held_out] = 0
        return tapers


@dataclass(frozen=True)
class ParticleStep:
    """How much of the data the particles' weights take, before a Kalman step takes the rest."""

    share: float  # the largest power of the likelihood
    least_ess: float  # as a share of the particles; the power is lowered until so much is left
    reach: float  # the weights' radius over the Kalman step's

    def shares(self, log_weights: np.ndarray) -> np.ndarray:
        """The power that each row can bear of its log weights (row, particle), which are for all the data."""
        least_ess = self.least_ess * np.isfinite(log_weights[0]).sum()
        return self.share * patch_weights.flattening_powers(self.share * log_weights, least_ess)

    def means(
        self,
        seen: np.ndarray,
        values: np.ndarray,
        readings: np.ndarray,
        tapers: np.ndarray,
        is_used: np.ndarray,
    ) -> np.ndarray:
        """The posterior means (2, case) of `values` (particle), without the weights and with them.

        Each case has its own `readings` (case, sensor) and particles (case, particle). `seen` are the
        particles' predictions (sensor, particle), and `tapers` those of the Kalman step and of the weights.
        """
        log_weights = (readings * tapers[1]) @ seen - tapers[1] @ seen**2 / 2
        log_weights[~is_used] = -np.inf
        shares = self.shares(log_weights)
        weights = np.stack([is_used / is_used[0].sum(), normalised(shares[:, None] * log_weights)])
        taken = np.stack([0 * shares, shares])
        roots = np.sqrt(np.maximum(tapers[0] - taken[..., None] * tapers[1], 0))
        centres = weights @ seen.T
        deviations = (seen - centres[..., None]) * roots[..., None]
        weighted = deviations * (weights / (1 - (weights**2).sum(axis=2, keepdims=True)))[:, :, None]
        covariances = weighted @ deviations.swapaxes(2, 3) + np.eye(len(seen))
        pulls = np.linalg.solve(covariances, (roots * (readings - centres))[..., None])[..., 0]
        return weights @ values + np.sum((weighted @ values) * pulls, axis=2)


def _nearest(tapers: np.ndarray) -> np.ndarray:
    sensors = np.argsort(-tapers, kind="stable")[:_MOST_SENSORS]
    return sensors[tapers[sensors] > 0]


def _mean_shifts(
    seen: np.ndarray, values: np.ndarray, tapers: np.ndarray, innovations: np.ndarray
) -> np.ndarray:
    """How far the LETKF moves the mean of one value, for each row of `tapers` (radius, sensor)."""
    size = len(values)
    near = np.flatnonzero(tapers.any(axis=0))
    if len(near) > size:
        return _regression(seen, values, tapers)[0] @ innovations
    seen, roots = seen[near], np.sqrt(tapers[:, near])
    matrices = roots[:, :, None] * (seen @ seen.T) * roots[:, None] + (size - 1) * np.eye(len(near))
    pulls = np.linalg.solve(matrices, (roots * innovations[near])[..., None])[..., 0]
    return (roots * pulls) @ (seen @ values)


def _regression(seen: np.ndarray, values: np.ndarray, tapers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The LETKF's gains (radius, sensor) for one value, and its errors (radius, particle) without noise.

    The gain is a ridge regression over the particles. So the error for a particle that is left out of it is
    that particle's residual over one less its leverage.
    """
    size = len(values)
    near = np.flatnonzero(tapers.any(axis=0))
    roots = np.sqrt(tapers[:, near])
    scaled = roots[..., None] * seen[near]
    if len(near) <= size:
        solved = np.linalg.inv(scaled @ scaled.swapaxes(1, 2) + (size - 1) * np.eye(len(near))) @ scaled
    else:
        solved = scaled @ np.linalg.inv(scaled.swapaxes(1, 2) @ scaled + (size - 1) * np.eye(size))
    gains = np.zeros(tapers.shape)
    gains[:, near] = roots * (solved @ values)
    leverages = 1 / size + np.einsum("rsm,rsm->rm", solved, scaled)
    return gains, (values - gains[:, near] @ seen[near]) / np.maximum(1 - leverages, 1e-9)


def _probes(
    forecast: Forecast, radius: float, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The places of some dofs, the particles' standardised values there, and the share of the domain that
    each stands for. Dofs near a sensor are drawn more often, since the rest may not feel the data at all."""
    places = forecast.sensors.places
    comm = places.comm
    distances = search_tree(forecast.sensors.centres).query(places.dofs)[0]
    chances = (1 + 4 * distances / radius) ** -(places.dimension + 1.0)
    bounds = np.cumsum([0.0, *comm.allgather(chances.sum())])
    draws = bounds[-1] * (np.arange(_DOF_PROBES) + generator.random(_DOF_PROBES)) / _DOF_PROBES
    own = np.flatnonzero((bounds[comm.rank] <= draws) & (draws < bounds[comm.rank + 1]))
    rows = np.minimum(np.searchsorted(np.cumsum(chances), draws[own] - bounds[comm.rank]), len(chances) - 1)

    def gathered(block: np.ndarray) -> np.ndarray:
        result = np.zeros((_DOF_PROBES, *block.shape[1:]))
        result[own] = block[rows]
        return total(comm, result)

    values = forecast.of_all(gathered(forecast.states))
    areas = bounds[-1] / (gathered(chances) * _DOF_PROBES * places.space.V.dim())
    deviations = values.std(axis=1)
    varies = deviations > 1e-10 * abs(values).max(axis=1)
    standardised = (values - values.mean(axis=1, keepdims=True))[varies] / deviations[varies, None]
    return gathered(places.dofs)[varies], standardised, areas[varies]
