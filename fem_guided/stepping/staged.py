"""Transitions that take `A` implicitly and `F` explicitly, in one or more stages with the same solve.

From `X₀ = x`, the stages `i = 1, …, s` are

    uᵢ = explicit Σⱼ αᵢⱼ Xⱼ + Σⱼ βᵢⱼ F(t + cⱼ, Xⱼ),      Xᵢ = solve uᵢ + lift(t + cᵢ),      for j < i,

and the noise is added to the last load `uₛ`. Each solve is followed by the clipping to any bounds, and by a
correction if that or `F` can break a constraint.

This file holds these formulas for blocks, forwards and transposed, and packs them for `runtime/c/stages.h`,
which has them in C. No other code knows them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..linalg.compiled import Compiled, lower
from ..linalg.linear import Linear
from ..runtime.compiler import Address, address, padded, struct
from .constraints import Correction
from .nonlinear_part import NonlinearPart
from .transition import AffineDrift, Transition


@dataclass(frozen=True)
class Stages:
    """The coefficients of the stages. Those of a scheme are for `dt = 1`, and `scaled` gives the others."""

    implicit: float  # `solve` is the inverse of `M − implicit A`
    explicit: float  # the operator `explicit` is `M + explicit A`
    combinations: np.ndarray  # α, with a row for each of `u₁, …, uₛ` and a column for each of `X₀, …, Xₛ₋₁`
    drift_weights: np.ndarray  # β, likewise
    times: np.ndarray  # c, for each of `X₀, …, Xₛ`

    @classmethod
    def single(cls, implicit: float, drift_weight: float = 1.0) -> "Stages":
        """One stage, in which what is not implicit of `A` is explicit."""
        return cls(implicit, 1 - implicit, np.ones((1, 1)), np.full((1, 1), drift_weight), np.arange(2.0))

    @classmethod
    def of_tableaux(cls, implicit: Any, explicit: Any) -> "Stages":
        """From Butcher's tableaux `a` and `â` of `M Xᵢ = M x + Σⱼ aᵢⱼ A Xⱼ + Σⱼ âᵢⱼ F(Xⱼ₋₁)`, for `j ≤ i`.

        `a` has one number all along its diagonal. The products with `A` are eliminated through the equations
        of the earlier stages, so that a stage takes one product with `M`.
        """
        diagonal = implicit[0][0]
        inverse = diagonal * np.linalg.inv(implicit)
        earlier = (np.eye(len(inverse)) - inverse)[:, :-1]
        combinations = np.column_stack([1 - earlier.sum(axis=1), earlier])
        coefficients = [np.where(abs(part) > 1e-14, part, 0) for part in (combinations, inverse @ explicit)]
        return cls(diagonal, 0.0, coefficients[0], coefficients[1], np.append(0, np.sum(explicit, axis=1)))

    @property
    def count(self) -> int:
        return len(self.combinations)

    def scaled(self, dt: float) -> "Stages":
        return Stages(
            dt * self.implicit,
            dt * self.explicit,
            self.combinations,
            dt * self.drift_weights,
            dt * self.times,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class StagedTransition(Transition):
    """The transition whose formulas stand at the head of this file."""

    stages: Stages
    explicit: Linear
    correction: Correction | None = None
    noise_time: float = 0.0  # the noise's covariance is `Q` times this
    like: Transition | None = None  # one with the same `root`, whose compiled noise it uses
    has_own_lifts: bool = False  # whether the lifts have a last axis for a tile, which only C then takes

    @property
    def stage_count(self) -> int:
        return self.stages.count

    @property
    def has_affine_end(self) -> bool:
        return self.correction is None and self.bounds is None

    def load(self, nonlinear: NonlinearPart, time: Any, states: np.ndarray) -> np.ndarray:
        drift = partial(nonlinear.drift, time) if nonlinear.terms else None
        return self._last_load(drift, partial(self._end_of_stage, nonlinear, time), states)

    def end(self, nonlinear: NonlinearPart, time: Any, loads: np.ndarray, starts: np.ndarray) -> np.ndarray:
        return self._end_of_stage(nonlinear, time, self.stages.count - 1, loads)

    def tangent(self, drift: AffineDrift, time: float, states: np.ndarray) -> np.ndarray:
        """The stand-in leaves the corrections and the bounds out."""
        return self._last_load(lambda passed, block: drift(block), partial(self._solved, time), states)

    def _last_load(
        self,
        drift: Callable[[float, np.ndarray], Any] | None,
        end_of_stage: Callable[[int, np.ndarray], np.ndarray],
        states: np.ndarray,
    ) -> np.ndarray:
        """`drift` takes the time that has passed in the step, and `end_of_stage` the stage's number."""
        weights = self.stages.drift_weights
        stage_states = [states]
        drifts: list[Any] = []
        for i, passed in enumerate(self.stages.times[:-1].tolist()):
            drifts.append(drift(passed, stage_states[i]) if drift and weights[:, i].any() else None)
            loads = self.explicit @ _combination(self.stages.combinations[i], stage_states)
            for weight, values in zip(weights[i], drifts, strict=False):
                if weight and values is not None:
                    loads += weight * values
            if i + 1 < self.stages.count:
                stage_states.append(end_of_stage(i, loads))
        return loads

    def _solved(self, time: Any, i: int, loads: np.ndarray) -> np.ndarray:
        states = self.solve @ loads
        if self.lifts is not None:
            states += np.column_stack([self.lifts(start)[i] for start in np.atleast_1d(time).tolist()])
        return states

    def _end_of_stage(self, nonlinear: NonlinearPart, time: Any, i: int, loads: np.ndarray) -> np.ndarray:
        states = self._clipped(self._solved(time, i, loads))
        if self.correction is None:
            return states
        residuals = self.correction.stiffness @ states
        if nonlinear.terms:
            is_last = i + 1 == self.stages.count  # there `F` is that with which the next step starts
            start, passed = (time + self.dt, 0.0) if is_last else (time, self.stages.times[i + 1].item())
            residuals += nonlinear.drift(start, passed, states)
        return self._clipped(states + self.correction.solve @ residuals)

    def _clipped(self, states: np.ndarray) -> np.ndarray:
        return states if self.bounds is None else self.bounds.clipped(states)

    def adjoint(self, drift: AffineDrift, time: float, duals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        stages = self.stages
        added = np.zeros((duals.shape[1], 1 if drift.offsets is None else drift.offsets.shape[1]))
        load_duals = [duals]  # of `uᵢ` and of the later loads
        explicit_duals: list[np.ndarray] = []  # likewise, of what `explicit` acts on
        for i in reversed(range(stages.count)):
            explicit_duals.insert(0, self.explicit.T @ load_duals[0])
            state_duals = _combination(stages.combinations[i:, i], explicit_duals)
            if stages.drift_weights[:, i].any() and (drift.jacobian or drift.offsets is not None):
                drift_duals = _combination(stages.drift_weights[i:, i], load_duals)
                if drift.jacobian is not None:
                    state_duals = state_duals + drift.jacobian(drift_duals, True)
                if drift.offsets is not None:
                    added += self.space.inner(drift_duals, drift.offsets)
            if i:
                load_duals.insert(0, self.solve.T @ state_duals)
                if self.lifts is not None:
                    added[:, 0] += self.space.inner(state_duals, self.lifts(time)[i - 1])
        return state_duals, added

    def duals_of_drift(self, load_duals: np.ndarray) -> np.ndarray:
        """The duals of each `F(Xⱼ)`, from those of the loads. Both have the shape (step, stage, row)."""
        return np.einsum("ij,kin->kjn", self.stages.drift_weights, load_duals)

    def duals_of_explicit(self, load_duals: np.ndarray) -> np.ndarray:
        """The same for each `explicit Xⱼ`."""
        return np.einsum("ij,kin->kjn", self.stages.combinations, load_duals)

    def duals_of_lifts(self, stiffness: Linear, state_duals: np.ndarray, loads: np.ndarray) -> np.ndarray:
        """The duals of the Dirichlet values at the ends of stages, from blocks with the duals of those ends
        and of their loads. Only the rows with a condition mean anything."""
        span = self.stages.implicit + self.stages.explicit
        return state_duals - (self.explicit.T @ loads - span * (stiffness.T @ loads))

    def packed(self, *, local: bool = False, transposed: bool = False) -> "PackedTransition":
        """With the further operators of a `LocalConditioning`, or with those of a backward sweep."""
        if (local, transposed) not in self._packed:
            self._packed[local, transposed] = PackedTransition(self, local, transposed)
        return self._packed[local, transposed]

    @cached_property
    def _packed(self) -> dict[tuple[bool, bool], "PackedTransition"]:
        return {}

    @cached_property
    def operators(self) -> dict[str, Linear]:
        """Those that it has, by their names in `_CTransition`."""
        operators = {"explicit": self.explicit, "noise": (self.like or self).noise, "solve": self.solve}
        if self.multiplier is not None:
            operators |= {"to_points": self.multiplier.to_points, "from_points": self.multiplier.from_points}
        if self.correction is not None:
            operators |= {"stiffness": self.correction.stiffness, "correction": self.correction.solve}
        return operators

    @property
    def is_compiled(self) -> bool:
        return all(isinstance(operator, Compiled) for operator in self.operators.values())


def _combination(weights: np.ndarray, blocks: list[np.ndarray]) -> np.ndarray:
    """The sum of the blocks times their weights. A single block with the weight 1 is not copied."""
    if len(blocks) == 1 and weights[0] == 1:
        return blocks[0]
    result = weights[0] * blocks[0]
    for weight, block in zip(weights[1:], blocks[1:], strict=False):
        if weight:
            result += weight * block
    return result


class _CTransition(NamedTuple):
    """`Transition` of stages.h. A name that ends in `_T` is that of a transpose."""

    dt: float
    stages: int
    combinations: Address
    drift_weights: Address
    times: Address
    explicit: Address
    noise: Address
    solve: Address
    to_points: Address = 0
    from_points: Address = 0
    stiffness: Address = 0
    correction: Address = 0
    explicit_T: Address = 0
    noise_T: Address = 0
    solve_T: Address = 0
    to_points_T: Address = 0
    from_points_T: Address = 0
    stiffness_T: Address = 0
    correction_T: Address = 0
    source_covariance: Address = 0
    to_source: Address = 0
    placed_covariance: Address = 0
    total: Address = 0
    lower: Address = 0
    upper: Address = 0
    has_own_lifts: int = 0


_TRANSITION = struct(_CTransition)


class PackedTransition:
    """A transition as a C structure at `address`. It points into the transition, which must outlive it.

    For each particle, the stages hold `held` numbers of working memory, and an operator needs `work` more.
    """

    def __init__(self, transition: StagedTransition, local: bool, transposed: bool) -> None:
        space = transition.space
        stages = transition.stages
        operators = dict(transition.operators)
        if transposed:
            operators |= {f"{name}_T": operator.T for name, operator in transition.operators.items()}
            operators["source_covariance"] = transition.root.source_covariance
        if local:
            to_source, operators["placed_covariance"] = (transition.like or transition).placed_noise
            if transition.root.at_dofs:
                operators["to_source"] = to_source
            if transition.multiplier is not None:
                operators |= {f"{name}_T": operators[name].T for name in ("to_points", "from_points")}
        self._nodes = {name: lower(operator) for name, operator in operators.items()}
        if space.total is not None:
            self._nodes["total"] = space.total
        self._arrays = {
            name: np.ascontiguousarray(getattr(stages, name), float)
            for name in ("combinations", "drift_weights", "times")
        }
        if transition.bounds is not None:
            self._arrays |= transition.bounds._asdict()
        addresses = {name: address(array) for name, array in self._arrays.items()}
        addresses |= {name: node.address for name, node in self._nodes.items()}
        record = _CTransition(
            transition.dt, stages.count, **addresses, has_own_lifts=transition.has_own_lifts
        )
        self._record = np.array([record], dtype=_TRANSITION)
        self.address = address(self._record)
        self.work = max(node.work for node in self._nodes.values())
        self.longest = max(max(node.shape) for node in self._nodes.values())  # the most rows of an operand
        self.held = 0 if stages.count == 1 else (2 * stages.count + 1) * padded(space.size)
        if transition.multiplier is not None:
            self.held += padded(space.size) + 2 * padded(transition.multiplier.to_points.shape[0])
