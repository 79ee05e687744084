"""The operators of a model that do not depend on the state."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..fem.space import Space
from ..linalg.linear import Linear, Sparse
from .amplitude import Amplitude
from .bounds import Bounds
from .conditions import Boundary
from .covariances import Root


class Scheme(ABC):
    """A way to step a model in time. Those that a user can choose are in `fem_guided.schemes`."""

    is_implicit = False  # whether it takes F implicitly, and so can take a mass that is nonlinear

    @abstractmethod
    def transition(self, operators: Any, dt: float) -> Any:
        """The model's `Transition` over a step of this size, from its `Operators`. Both are in `stepping/`."""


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
    scheme: Scheme | None  # None for the θ-method
    has_own_solver: bool  # the other parts of the drift then serve only the guide
    bounds: Bounds | None
