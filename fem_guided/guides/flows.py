"""The paper's `(L_t, R_t, α_t)`, whitened. In reversed time τ, from `Y = Z`, `R = 0` and `α = 0`:

    dY/dτ = A* Y,      dR/dτ = Y* Q Y,      dα/dτ = Y* a.

This is the Riccati equation in a form that is linear, and not stiff however small `Σ` is.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..stepping.grid import step_sizes
from ..stepping.operators import Operators, decayed_time
from .factors import Factors, inverse_root

Forcing = Callable[[float], np.ndarray] | None
Amplitude = Callable[[float], np.ndarray | None] | None  # the G that the guide assumes, at a step's start


@dataclass(frozen=True)
class Flow:
    """`Zᵀ X` at the end of the interval, given `X_t = x`, is `N(scale Yᵀ x + alpha, R)`."""

    Y: np.ndarray
    scale: float
    R: np.ndarray
    alpha: np.ndarray

    def factors(self, end: Factors) -> Factors:
        """For the flow of `end.Y`."""
        if end.mix is None:
            _, inverse, log_determinant = inverse_root(self.R)
            z = inverse @ (end.z - self.alpha)
            return Factors(self.Y, z, end.s - log_determinant, self.scale * inverse.T)
        W = end.mix
        _, inverse, log_determinant = inverse_root(W.T @ self.R @ W)
        z = inverse @ (end.z - self.alpha @ W)
        return Factors(self.Y, z, end.s - log_determinant, self.scale * W @ inverse.T)


def closed_form(
    operators: Operators,
    rate: float,
    Z: np.ndarray,
    times: np.ndarray,
    forcing: Forcing,
    amplitude: Amplitude,
) -> Iterator[Flow]:
    """For `A = −rate I`, at each of `times` from the last. The forcing and `G` are held at their values at
    a step's start."""
    space = operators.space
    primal = operators.inverse_mass.T @ Z
    gram = operators.gram(primal, None)
    R = 0 * gram
    alpha = np.zeros(Z.shape[1])
    scale = 1.0
    yield Flow(Z, scale, R, alpha)
    for time, dt in zip(times[-2::-1], step_sizes(times)[::-1], strict=True):
        if forcing is not None:
            alpha = alpha + scale * decayed_time(rate, dt) * space.inner(primal, forcing(time))
        if amplitude is not None:
            gram = operators.gram(primal, amplitude(time))
        R = R + scale**2 * decayed_time(2 * rate, dt) * gram
        scale = math.exp(-rate * (times[-1] - time))
        yield Flow(Z, scale, R, alpha)
