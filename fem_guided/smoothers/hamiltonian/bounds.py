"""The coordinates in which parameters with bounded priors move.

A bound at which the prior is level, as a uniform one is, becomes a wall that trajectories bounce off. Sending
it to infinity would bend the posterior's ridges and force short steps. Any other bound is sent to infinity
by `FreeCoordinates`.
"""

from typing import Any

import numpy as np

from ...learning.priors import Priors
from ..coordinates import FreeCoordinates

_INSIDE = 1e-3  # of the parameter's ordinary range: how far from a bound a chain starts at least
_NUDGE = 1e-5
_LEVEL = 5.0  # the most by which the prior's densities at a wall and in its middle differ, as a factor
_MOST_BOUNCES = 100  # in one step


class Bounds(FreeCoordinates):
    """The free coordinates of parameters with these priors, and the walls that remain in them."""

    def __init__(self, priors: Priors) -> None:
        self._priors = priors
        laws = priors.laws.values()
        bounds = priors.supports
        self.lower, self.upper = bounds.T
        is_wall = np.array(list(map(_are_walls, laws, bounds, priors.extents)), dtype=bool).reshape(-1, 2)
        no_bounds = [[-np.inf], [np.inf]]
        super().__init__(*np.where(is_wall.T, no_bounds, bounds.T))
        self._walls = np.where(is_wall.T, super().free(bounds.T), no_bounds)
        low, high = self.free(priors.ranges.T)
        self.widths = high - low
        self.middles = (low + high) / 2
        low, high = self.free(priors.extents.T)
        self.prior_widths = high - low  # more than `widths` under a prior that is far wider than the start

    def free(self, values: np.ndarray) -> np.ndarray:
        """A value that lies on a bound is first moved a little inside."""
        margin = _INSIDE * self._priors.widths
        values = np.where(values <= self.lower, self.lower + margin, values)
        values = np.where(values >= self.upper, self.upper - margin, values)
        return super().free(values)

    @np.errstate(all="ignore")
    def drift(
        self, free: np.ndarray, momentum: np.ndarray, root: np.ndarray, duration: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates and the momentum after moving with the velocity `root @ momentum`. A bounce keeps
        the kinetic energy. After too many the coordinates are NaN, where the density is zero."""
        for _ in range(_MOST_BOUNCES):
            velocity = root @ momentum
            ahead = np.where(velocity > 0, self._walls[1], self._walls[0])
            arrivals = abs((ahead - free) / velocity)
            if not np.any(arrivals < duration):
                return free + duration * velocity, momentum
            j = np.nanargmin(arrivals)
            free = free + arrivals[j] * velocity
            duration -= arrivals[j]
            normal = root[j]
            momentum = momentum - 2 * (normal @ momentum) / (normal @ normal) * normal
        return np.full(len(free), np.nan), momentum

    @np.errstate(all="ignore")
    def log_prior(self, free: np.ndarray) -> tuple[float, np.ndarray]:
        """The density of the coordinates, and its gradient by central differences."""
        nudges = _NUDGE * self.widths
        near = free + np.outer([0, 1, -1], nudges)
        laws = self._priors.laws.values()
        logs = np.log(self.slopes(near))
        for column, (law, values) in enumerate(zip(laws, self.values(near).T, strict=True)):
            logs[:, column] += law.logpdf(values)
        gradient = (logs[1] - logs[2]) / (2 * nudges)
        log_density = logs[0].sum()
        return float(log_density) if np.isfinite(log_density) else -np.inf, np.where(
            np.isfinite(gradient), gradient, 0
        )


@np.errstate(all="ignore")
def _are_walls(law: Any, bounds: np.ndarray, quartiles: np.ndarray) -> np.ndarray:
    just_inside = bounds + 1e-9 * (quartiles - bounds)
    return abs(law.logpdf(just_inside) - law.logpdf(quartiles.mean())) < np.log(_LEVEL)
