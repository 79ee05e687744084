"""The product of `G` and the noise."""

from dataclasses import dataclass

import numpy as np

from ..algebra.linear import Linear


@dataclass(frozen=True)
class Multiplier:
    """`from_points (amplitude * to_points w)`, for the values `amplitude` of `G` at some points.

    These are a vector, a block with a column for each particle, or None for 1 everywhere.
    """

    to_points: Linear
    from_points: Linear

    def times(self, amplitude: np.ndarray | None, fields: np.ndarray) -> np.ndarray:
        return self.from_points @ _scaled(amplitude, self.to_points @ fields)

    def transposed_times(self, amplitude: np.ndarray | None, duals: np.ndarray) -> np.ndarray:
        return self.to_points.T @ _scaled(amplitude, self.from_points.T @ duals)


def _scaled(amplitude: np.ndarray | None, block: np.ndarray) -> np.ndarray:
    if amplitude is None:
        return block
    return block * (amplitude[:, None] if amplitude.ndim == 1 else amplitude)
