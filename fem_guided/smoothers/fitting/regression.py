"""The likelihood of the parameters that a regression of twins' summaries gives."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg


@dataclass(frozen=True)
class Information:
    """The log likelihood `shiftᵀ θ − ½ θᵀ precision θ`. `chance` is the Monte Carlo covariance of its
    gradient, and `is_clear` says whether it stands out from what a regression finds in noise."""

    precision: np.ndarray
    shift: np.ndarray
    chance: np.ndarray
    is_clear: bool = False

    @classmethod
    def none(cls, size: int) -> "Information":
        return cls(np.zeros((size, size)), np.zeros(size), np.zeros((size, size)))

    def __add__(self, other: "Information") -> "Information":
        return Information(
            self.precision + other.precision, self.shift + other.shift, self.chance + other.chance
        )


def information(
    points: np.ndarray, summaries: np.ndarray, observed: np.ndarray, known: np.ndarray, fitted: int
) -> Information:
    """What the `observed` summaries say, by a regression of the twins' `summaries` on their `points`.

    `observed` has a row for each repetition with other random numbers. `known` are the twins' summaries that
    have been used already, less the data's: only what goes beyond those counts. `fitted` is the number of
    weights that went into each summary.
    """
    size, centre = points.shape[1], points.mean(axis=0)
    design = np.hstack([points - centre, np.ones((len(points), 1)), known])
    inverse = np.linalg.pinv(design)
    coefficients = inverse @ summaries
    residuals = summaries - design @ coefficients
    freedom = len(points) - design.shape[1]
    spreads = np.where(residuals.any(axis=0), residuals.std(axis=0), np.inf)
    correlations = (residuals / spreads).T @ (residuals / spreads) / (freedom - size - 1)
    slopes = coefficients[:size]
    weights = slopes / spreads @ np.linalg.pinv(correlations, 1e-10, hermitian=True) / spreads

    # Noise alone gives each direction a strength of about `size`. That much is taken off.
    errors = inverse @ inverse.T
    strengths, directions = linalg.eigh(weights @ slopes.T, errors[:size, :size])
    shares = 1 - size / np.maximum(strengths, size)
    weights = errors[:size, :size] @ (directions * shares) @ directions.T @ weights
    precision = weights @ slopes.T
    gradients = (observed - coefficients[size]) @ weights.T
    chance = (errors[size, size] + fitted / freedom) * precision
    if len(observed) > 1:
        chance = chance + np.cov(gradients.T) / len(observed)
    is_clear = bool(strengths.max() > 5 * size)  # noise alone seldom exceeds 4 * size by much
    return Information(precision, gradients.mean(axis=0) + precision @ centre, chance, is_clear)
