"""Adaptive local inflation: where the data lie far outside a forecast, its spread is widened at once.

That lets the Kalman step move a stretch of the domain that was lost. With each sensor's innovation `d`, the
forecast's variance `v` there, `t = v + Σ`, and a patch's taper `w`, the variance is multiplied by

    λ = 1 + (Σ w h (d² / t − 1) − 10 standard errors of that sum) / (1 + Σ w h²),      h = v / t,

kept within [1, 9]. The threshold is high because forecast errors have heavy tails, and because a spread that
is only somewhat too small is mostly mended by `noise_inflation.py`. But an error in the drift lies along the
ensemble's own directions, which added noise does not favour. So `λ` is also at least a power of that factor.

Only the part of the spread that the patch's sensors see is widened. The data could never narrow the rest
again, so it would grow with every inflation until the model blew up.
"""

import numpy as np

from ..data.datum import Datum
from ..runs.particles import Particles
from ..runtime.parallel import total
from .ensemble_updates import Transform, transform_by_patch
from .neighbourhoods import Neighbourhoods
from .noise_inflation import NoiseInflation
from .patches import entries

_LARGEST = 9.0
_POWER_OF_THE_NOISE_FACTOR = 0.7
_REACH = 0.5  # of the radius: a lost stretch may be narrower than a patch
_SIGNIFICANCE = 10.0  # standard errors
_MEMORY = 0.6  # the share of λ − 1 that is left at the next observation; without it, lost stretches stay lost
_NEGLIGIBLE = 0.02  # of λ − 1
_FAINT = 0.05  # a direction is half seen if it has this share of the variance of the best seen one


class Inflation:
    """It remembers `λ − 1` at this rank's dofs, since the patches change with the sensors and the radius."""

    def __init__(self, size: int, noise: NoiseInflation) -> None:
        self._noise = noise
        self.excess = np.zeros(size)

    def widen(
        self,
        states: np.ndarray,
        predicted: np.ndarray,
        datum: Datum,
        near: Neighbourhoods,
        particles: Particles,
    ) -> float:
        """Widen the states in place, with arguments as for `transform_update`, and return the mean `√λ`."""
        seen = predicted[:, np.isfinite(particles.log_weights)]
        factors = np.maximum(_factors(seen, datum, near), 1 + _MEMORY * self._remembered(near))
        self.excess = near.patches.unity_by_dof @ (factors - 1)
        factors = np.maximum(factors, self._noise.overall**_POWER_OF_THE_NOISE_FACTOR)
        factors[factors < 1 + _NEGLIGIBLE] = 1
        if (factors == 1).all():
            return 1.0
        deviations = seen - seen.mean(axis=1, keepdims=True)
        deviations /= np.sqrt(deviations.var(axis=1) + datum.variances)[:, None]

        def widening(patch: int) -> Transform | None:
            sensors, taper = entries(near.patches_to_sensors, patch)
            if factors[patch] == 1 or not deviations[sensors].any():
                return None
            _, sizes, directions = np.linalg.svd(
                np.sqrt(taper)[:, None] * deviations[sensors], full_matrices=False
            )
            visibility = sizes**2 / (sizes**2 + _FAINT * sizes[0] ** 2)
            return directions, (np.sqrt(factors[patch]) - 1) * visibility[:, None] * directions

        transform_by_patch(states, near.patches, widening, particles)
        return float(np.sqrt(factors).mean())

    def _remembered(self, near: Neighbourhoods) -> np.ndarray:
        unity = near.patches.unity
        sums, areas = total(near.places.comm, np.array([unity @ self.excess, unity.sum(axis=1)]))
        return sums / np.where(areas > 0, areas, 1)


def _factors(predicted: np.ndarray, datum: Datum, near: Neighbourhoods) -> np.ndarray:
    tapers = near.sensors.sparse_tapers_at(near.patches.centres, _REACH * near.radius)
    variances = predicted.var(axis=1, ddof=1)
    totals = variances + datum.variances
    shares = variances / totals
    excess = tapers @ (shares * ((datum.target - predicted.mean(axis=1)) ** 2 / totals - 1))
    excess -= _SIGNIFICANCE * np.sqrt(2 * (tapers * tapers) @ shares**2)
    return np.clip(1 + excess / (1 + tapers @ shares**2), 1, _LARGEST)
