"""The step of a model that has `step=`: the user's own solver moves the state, and the noise follows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..nonlinear_part import NonlinearPart
from ..staged import StagedTransition
from ..transition import AffineDrift, Transition


@dataclass(frozen=True, eq=False, kw_only=True)
class UserTransition(Transition):
    """`noise_step` is a step in which nothing happens but the noise, the Dirichlet values and the bounds.

    For a guide, `auxiliary` stands in for the user's solver. It is the default step of `A` and `F`.
    """

    noise_step: StagedTransition
    auxiliary: Transition

    @classmethod
    def of(cls, noise_step: StagedTransition, auxiliary: Transition) -> "UserTransition":
        return cls(**noise_step.common_fields(), noise_step=noise_step, auxiliary=auxiliary)

    @property
    def has_affine_end(self) -> bool:
        return self.noise_step.has_affine_end

    def load(self, nonlinear: NonlinearPart, time: Any, states: np.ndarray) -> np.ndarray:
        assert nonlinear.solver is not None
        return self.noise_step.explicit @ nonlinear.solver(float(time), self.dt, states)

    def end(self, nonlinear: NonlinearPart, time: Any, loads: np.ndarray, starts: np.ndarray) -> np.ndarray:
        return self.noise_step.end(nonlinear, time, loads, starts)

    def tangent(self, drift: AffineDrift, time: float, states: np.ndarray) -> np.ndarray:
        auxiliary = self.auxiliary
        moved = auxiliary.solve @ auxiliary.tangent(drift, time, states)
        if auxiliary.lifts is not None:
            moved += auxiliary.lifts(time)[-1, :, None]
        return self.noise_step.explicit @ moved

    def adjoint(self, drift: AffineDrift, time: float, duals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        auxiliary = self.auxiliary
        moved = self.noise_step.explicit.T @ duals
        earlier, added = auxiliary.adjoint(drift, time, auxiliary.solve.T @ moved)
        if auxiliary.lifts is not None:
            added[:, 0] += self.space.inner(moved, auxiliary.lifts(time)[-1])
        return earlier, added
