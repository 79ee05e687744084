"""Random numbers named by what they are for.

A number depends on the seed and on its name, such as ("move", observation, stage, particle, step), and on
nothing that was drawn before. So a run does not depend on which rank holds a particle, and resumes from a
checkpoint without a generator's state.
"""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .compiler import address, kernels


@dataclass(frozen=True)
class Stream:
    """The random numbers of one name. `child` makes an independent stream with a longer name."""

    name: str

    def child(self, *parts: int | str) -> "Stream":
        return Stream("/".join([self.name, *map(str, parts)]))

    @cached_property
    def key(self) -> int:
        return int.from_bytes(hashlib.blake2b(self.name.encode(), digest_size=8).digest(), "little")

    def generator(self) -> np.random.Generator:
        """A NumPy generator that is the same on every rank."""
        return np.random.default_rng(self.key)

    def normals(
        self,
        labels: np.ndarray,
        steps: range,
        size: int,
        rank: int = 0,
        old: np.ndarray | None = None,
        beta: float = 1.0,
    ) -> np.ndarray:
        """Standard normals of shape (particle, step, size), or the pCN proposal from `old`."""
        labels = np.ascontiguousarray(labels, dtype=np.int64)
        out = np.empty((len(labels), len(steps), size), dtype=np.float32)
        kernels(8).fill_normals(
            self.key,
            address(labels),
            len(labels),
            steps.start,
            len(steps),
            rank,
            size,
            address(old),
            beta,
            address(out),
        )
        return out
