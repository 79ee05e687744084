"""The driving noise of a step, before any operator that a parameter can change."""

import numpy as np

from ..algebra.compiled import Compiled
from ..algebra.space import Space
from ..equation.covariances import Root
from ..runtime.compiler import address, kernels, padded, scratch, tile_width
from ..runtime.events import logged
from ..runtime.random import Stream


class NoiseSource:
    """Draws arrays of shape (particle, step, `size`), in single precision: they are most of a sampler's
    memory."""

    def __init__(self, root: Root, space: Space) -> None:
        self.size, self._colour, self._rank = root.operator.shape[1], root.colour, space.comm.rank

    @logged("noise")
    def draw(
        self,
        stream: Stream,
        labels: np.ndarray,
        steps: range,
        old: np.ndarray | None = None,
        beta: float = 1.0,
    ) -> np.ndarray:
        """Fresh noise or, with `old`, the pCN proposal `√(1 − β²) old + β fresh`."""
        colour, old = self._colour, None if old is None else np.ascontiguousarray(old)
        if colour is None:
            return stream.normals(labels, steps, self.size, self._rank, old, beta)
        noise = np.empty((len(labels), len(steps), self.size), dtype=np.float32)
        if isinstance(colour, Compiled):
            width, labels = tile_width(len(labels)), np.ascontiguousarray(labels, dtype=np.int64)
            work = scratch(width * (sum(map(padded, colour.shape)) + colour.node.work))
            kernels(width).fill_coloured(
                stream.key, address(labels), len(labels), steps.start, len(steps), colour.node.address,
                address(old), beta, address(noise), work,
            )  # fmt: skip
            return noise
        for k, step in enumerate(steps):
            white = stream.normals(labels, range(step, step + 1), colour.shape[1], self._rank)
            noise[:, k] = (colour @ white[:, 0].T.astype(float)).T
            if old is not None:
                noise[:, k] = np.sqrt(1 - beta**2) * old[:, k].astype(float) + beta * noise[:, k].astype(
                    float
                )
        return noise
