"""The driving noise of a step, before any operator that a parameter can change."""

import numpy as np

from ..equation.covariances import Root
from ..fem.space import Space
from ..linalg.compiled import Compiled
from ..runtime.calls import call, scratch
from ..runtime.compiler import address, kernels, padded, tile_width
from ..runtime.events import logged
from ..runtime.random import Stream

_BATCH = 128  # normals, as in normals.h


class NoiseSource:
    """Draws arrays of shape (particle, step, `size`).

    They are in single precision, because they are most of a sampler's memory.
    """

    def __init__(self, root: Root, space: Space) -> None:
        self.size = root.operator.shape[1]
        self._colour = root.colour
        self._rank = space.comm.rank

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
        colour = self._colour
        if old is not None:
            old = np.ascontiguousarray(old, dtype=np.float32)
            if old.shape != (len(labels), len(steps), self.size):
                raise ValueError(f"old noise of shape {old.shape} is not that of these particles and steps")
        if colour is None:
            return stream.normals(labels, steps, self.size, self._rank, old, beta)
        noise = np.empty((len(labels), len(steps), self.size), dtype=np.float32)
        if isinstance(colour, Compiled):
            width = tile_width(len(labels))
            labels = np.ascontiguousarray(labels, dtype=np.int64)
            work = scratch(width * (sum(map(padded, colour.shape)) + _BATCH + colour.node.work))
            call(
                kernels(width).fill_coloured,
                stream.key,
                address(labels),
                len(labels),
                steps.start,
                len(steps),
                self._rank,
                colour.node.address,
                address(old),
                beta,
                address(noise),
                work,
            )
            return noise
        for k, step in enumerate(steps):
            white = stream.normals(labels, range(step, step + 1), colour.shape[1], self._rank)
            noise[:, k] = (colour @ white[:, 0].T.astype(float)).T
            if old is not None:
                fresh = noise[:, k].astype(float)
                noise[:, k] = np.sqrt(1 - beta**2) * old[:, k].astype(float) + beta * fresh
        return noise
