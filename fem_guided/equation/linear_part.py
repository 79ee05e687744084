"""The operators of a model that do not depend on the state."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..algebra.linear import Linear, Sparse
from ..algebra.space import Space
from .amplitude import Amplitude
from .conditions import Boundary
from .covariances import Root


@dataclass(frozen=True)
class LinearPart:
    """Of `d(mass x) = (stiffness x + F) dt + ⟨G root dW, v⟩`, before boundary conditions."""

    space: Space
    stiffness: Sparse
    mass: Linear | None  # None for that of L²
    root: Root
    boundary: Boundary | None
    null_vectors: np.ndarray  # a column for each
    amplitude: Amplitude | None
    may_drive: Callable[[frozenset[int]], bool]  # whether F may act on the rows of these species
    lumped: bool
    theta: float
