"""The proposal kernels `q(θ′ | θ)` of Algorithm 5."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from ...learning.priors import Priors
from ...runtime import checks
from ...runtime.state import Declaration, Stateful
from ..settings import Kernel
from .base import log_adjustment

Proposed = tuple[np.ndarray, float]  # θ′, and log q(θ | θ′) − log q(θ′ | θ)
_LOGARITHMIC_WIDTH = 2.0


class Walk(Stateful, ABC):
    """An iteration makes one proposal for each of its `blocks`."""

    @abstractmethod
    def blocks(self) -> Sequence[int]: ...

    @abstractmethod
    def propose(self, block: int, values: np.ndarray, generator: np.random.Generator) -> Proposed: ...

    def adapt(self, block: int, iteration: int, chance: float, history: np.ndarray) -> None:
        """It is called during burn-in. `history` holds the values of the earlier iterations."""
        return


class OneAtATime(Walk):
    """The paper's adaptive scaling. A parameter whose prior spans many orders of magnitude above a bound
    walks in the logarithm of its distance from that bound."""

    stored: ClassVar[Declaration] = {"log_scales": "log_scales", "is_logarithmic": "_is_logarithmic"}

    def __init__(self, priors: Priors) -> None:
        self._is_logarithmic = priors.spans_decades & np.isfinite(priors.supports[:, 0])
        self._lower = priors.supports[:, 0]
        self._widths = np.where(self._is_logarithmic, _LOGARITHMIC_WIDTH, priors.widths)
        self.log_scales = np.log(self._widths / 2)

    def widen(self) -> None:
        """Take steps as wide as the parameters' ordinary ranges."""
        self.log_scales = np.log(self._widths)

    def _coordinates(self, values: np.ndarray) -> np.ndarray:
        """The coordinates in which it walks. The parameters run along the last axis."""
        coordinates = values.copy()
        distances = values[..., self._is_logarithmic] - self._lower[self._is_logarithmic]
        coordinates[..., self._is_logarithmic] = np.log(np.maximum(distances, np.finfo(float).tiny))
        return coordinates

    def _stepped(self, values: np.ndarray, step: np.ndarray) -> Proposed:
        """The proposal that a symmetric step in the coordinates makes."""
        new = values + step
        if not self._is_logarithmic.any():
            return new, 0.0
        bounds = self._lower[self._is_logarithmic]
        old = values[self._is_logarithmic]
        logs = step[self._is_logarithmic]
        distances = np.where(old > bounds, old - bounds, np.spacing(abs(old)))
        with np.errstate(over="ignore"):
            new[self._is_logarithmic] = np.where(logs == 0, old, bounds + distances * np.exp(logs))
        return new, float(logs.sum())

    def blocks(self) -> Sequence[int]:
        return range(len(self.log_scales))

    def propose(self, block: int, values: np.ndarray, generator: np.random.Generator) -> Proposed:
        step = np.zeros(len(values))
        step[block] = math.exp(self.log_scales[block]) * generator.standard_normal()
        return self._stepped(values, step)

    def adapt(self, block: int, iteration: int, chance: float, history: np.ndarray) -> None:
        self.log_scales[block] += log_adjustment(iteration, chance)


class Joint(OneAtATime):
    """Once burn-in has given a covariance, two steps in all the parameters at once replace the single
    ones."""

    stored = {"root": "root", "log_scale": ("log_scale",)}
    _FIRST_ESTIMATE = 200  # the iteration
    _BETWEEN_ESTIMATES = 25

    def __init__(self, priors: Priors) -> None:
        super().__init__(priors)
        count = len(priors.names)
        self.joint_block = count
        self.root = np.zeros((count, count))  # of the covariance
        self.log_scale = math.log(2.38 / math.sqrt(count))

    def blocks(self) -> Sequence[int]:
        return [self.joint_block] * 2 if self.root.any() else super().blocks()

    def propose(self, block: int, values: np.ndarray, generator: np.random.Generator) -> Proposed:
        if block != self.joint_block:
            return super().propose(block, values, generator)
        step = math.exp(self.log_scale) * self.root @ generator.standard_normal(len(values))
        return self._stepped(values, step)

    def adapt(self, block: int, iteration: int, chance: float, history: np.ndarray) -> None:
        if block == self.joint_block:
            self.log_scale += log_adjustment(iteration - self._FIRST_ESTIMATE + 20, chance)
        else:
            super().adapt(block, iteration, chance, history)
        due = iteration >= self._FIRST_ESTIMATE and iteration % self._BETWEEN_ESTIMATES == 0
        if due and block >= self.joint_block - 1:
            # The single steps' sizes keep it from collapsing onto the few moves that a short history holds.
            floor = np.diag(np.exp(2 * self.log_scales) / iteration)
            recent = self._coordinates(history[iteration // 2 : iteration])
            self.root = np.linalg.cholesky(np.cov(recent.T) + floor)


class UsersKernel(Walk):
    def __init__(self, priors: Priors, kernel: Kernel) -> None:
        self.priors = priors
        self.kernel = kernel

    def blocks(self) -> Sequence[int]:
        return [0]

    def propose(self, block: int, values: np.ndarray, generator: np.random.Generator) -> Proposed:
        answer = self.kernel(generator, self.priors.named(values))
        changes, log_ratio = answer if isinstance(answer, tuple) else (answer, 0.0)
        return self.priors.updated(values, changes, "the proposal"), float(log_ratio)


def checked_proposal(proposal: str | Kernel) -> str | Kernel:
    if isinstance(proposal, str):
        return checks.choice("proposal", proposal, ("single", "joint"))
    if not callable(proposal):
        raise TypeError(f'proposal must be "single", "joint" or a function, not {type(proposal).__name__}')
    return proposal


def make_walk(priors: Priors, proposal: str | Kernel) -> Walk:
    if not isinstance(proposal, str):
        return UsersKernel(priors, proposal)
    if proposal == "joint" and len(priors.names) > 1:
        return Joint(priors)
    return OneAtATime(priors)
