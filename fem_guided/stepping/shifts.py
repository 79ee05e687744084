"""A guide as a shift of the noise's source. It stays as it is when parameters move, and the weights stay
exact.

With `b` the source, `S` its covariance and `u` the step's mean before the solve,

    k = target[0] + [s, followed]ᵀ target[1:] − basis u − damping (seen b)
    b′ = b + S seenᵀ k

This is the step of `guides/factors.py`, with its columns rotated so that `seen S seenᵀ` is diagonal.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from .averages import OpenSensors
from .conditioning import Conditioning
from .step import Step

_LOST_VARIANCE = 0.2  # of the log weight of a whole path, from the columns that are dropped


@dataclass(frozen=True)
class Shift:
    """`basis` and `seen` have a row for each column of the guide, in single precision."""

    time: float
    basis: np.ndarray
    seen: np.ndarray
    target: np.ndarray
    damping: np.ndarray
    averaging: np.ndarray | None  # as for `Step`
    open_sensors: OpenSensors | None = None  # which have seen `s`

    @property
    def constant(self) -> float:
        """The logarithm of the Jacobian of `b ↦ b′`."""
        return float(np.log(np.maximum(1 / self.damping - 1, 1e-300)).sum())


def shift_of(step: Step, steps: int) -> Shift:
    """Of a guided step, which is one of so many."""
    transition = step.transition
    guide = step.conditioning
    if not isinstance(guide, Conditioning):
        basis, seen = (np.zeros((0, size), dtype=np.float32) for size in transition.noise.shape)
        return Shift(step.time, basis, seen, np.zeros((1, 0)), np.zeros(0), step.averaging)
    root, pivots = _root(-guide.gains[0])
    shares, axes = np.linalg.eigh(
        root.T @ (2 * guide.gains[2]) @ root
    )  # of each residual that the step takes
    kept = np.cumsum(shares) > _LOST_VARIANCE / steps
    basis = guide.basis @ (root @ axes[:, kept])
    seen = transition.noise.T @ transition.seen_by_noise(step.amplitude, basis)
    target = np.linalg.solve(root[pivots], guide.target.T[pivots]).T @ axes[:, kept]
    return Shift(
        step.time,
        np.ascontiguousarray(basis.T, dtype=np.float32),
        np.ascontiguousarray(seen.T, dtype=np.float32),
        np.ascontiguousarray(target),
        1 / (1 + np.sqrt(np.clip(1 - shares[kept], 0, 1))),
        step.averaging,
        guide.open_sensors,
    )


def _root(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A root with as many columns as the rank, and the rows in which it is triangular."""
    scales = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
    triangle, order, rank, _ = lapack.dpstrf(matrix / scales / scales[:, None], lower=1)
    return scales[:, None] * np.tril(triangle[:, :rank])[np.argsort(order)], order[:rank] - 1
