"""Where twins are simulated, in the free coordinates, and how those points follow the estimate."""

from dataclasses import dataclass

import numpy as np

from .coordinates import Coordinates
from .regression import Information

TETHER = 3.0  # the deviation of a prior around the points, which keeps a flat direction finite
_WIDTH = 1.5  # of the points, in standard errors; over more, the summaries are not linear
_FIRST_WIDTH = 0.35  # the same, in the coordinates
_WIDEST = 0.5
_LONGEST_STEP = 3.5  # in widths


@dataclass(frozen=True)
class Posterior:
    """A Gaussian approximation. `chance` is the Monte Carlo covariance of its mean."""

    mean: np.ndarray
    covariance: np.ndarray
    chance: np.ndarray
    prior_variances: np.ndarray


@dataclass(frozen=True)
class Design:
    """The law `centre + frame ξ` of the points at which twins are simulated."""

    centre: np.ndarray
    frame: np.ndarray

    @classmethod
    def first(cls, centre: np.ndarray, coordinates: Coordinates) -> "Design":
        wide = cls(centre, _FIRST_WIDTH * np.eye(len(centre)))
        variances = wide.posterior(Information.none(len(centre)), coordinates).prior_variances
        return cls(centre, np.diag(np.minimum(_WIDTH * np.sqrt(variances), _FIRST_WIDTH)))

    def draw(self, count: int, generator: np.random.Generator) -> np.ndarray:
        half = np.clip(generator.standard_normal((count // 2, len(self.centre))), -2, 2)
        return self.centre + np.vstack([half, -half]) @ self.frame.T

    def distances(self, points: np.ndarray) -> np.ndarray:
        """From the centre, in widths."""
        return np.linalg.norm(np.linalg.solve(self.frame, (points - self.centre).T), axis=0)

    def holds(self, points: np.ndarray) -> np.ndarray:
        return self.distances(points) < np.sqrt(len(self.centre)) + 1.2

    def is_like(self, other: "Design", distance: float, ratio: float) -> bool:
        """Whether the other's centre is within this distance, and its widths within this ratio."""
        stretches = np.linalg.svd(np.linalg.solve(self.frame, other.frame), compute_uv=False)
        return bool(self.distances(other.centre) < distance and abs(np.log(stretches)).max() < np.log(ratio))

    def posterior(self, found: Information, coordinates: Coordinates) -> Posterior:
        """The priors are taken as Gaussian around the centre."""
        steps = np.linalg.norm(self.frame, axis=1) / 4
        below, at, above = (coordinates.free_log_priors(self.centre + k * steps) for k in (-1, 0, 1))
        priors = np.maximum((2 * at - below - above) / steps**2, 0) + TETHER**-2
        covariance = np.linalg.inv(found.precision + np.diag(priors))
        gradient = found.shift - found.precision @ self.centre + (above - below) / (2 * steps)
        chance = covariance @ found.chance @ covariance
        return Posterior(self.centre + covariance @ gradient, covariance, chance, 1 / priors)

    def towards(self, posterior: Posterior) -> "Design":
        """The next design. A regression says little of what lies far outside its points."""
        variances, axes = np.linalg.eigh(posterior.covariance)
        wanted = axes * np.minimum(_WIDTH * np.sqrt(variances), _WIDEST)
        axes, stretches, _ = np.linalg.svd(np.linalg.solve(self.frame, wanted))
        frame = self.frame @ (axes * np.clip(stretches, 0.15, 2)) @ axes.T
        step = (posterior.mean - self.centre) / max(1, float(self.distances(posterior.mean)) / _LONGEST_STEP)
        return Design(self.centre + step, frame)

    def suits(self, posterior: Posterior) -> bool:
        """Whether the estimate lies well within the points, and they are about as wide as they should be."""
        step = posterior.mean - self.centre
        is_near = step @ np.linalg.solve(posterior.covariance, step) < 1 + len(step)
        return bool(is_near) and self.is_like(self.towards(posterior), np.inf, 1.9)
