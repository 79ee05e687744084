"""The proposal kernels `q(θ′ | θ)` of Algorithm 5."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ..runtime import checks
from ..runtime.store import Arrays
from .adaptation import log_adjustment
from .priors import Priors
from .settings import Kernel

Proposed = tuple[np.ndarray, float]  # θ′, and log q(θ | θ′) − log q(θ′ | θ)


class Walk(ABC):
    """An iteration makes one proposal for each of its `blocks`."""

    @abstractmethod
    def blocks(self) -> Sequence[int]: ...

    @abstractmethod
    def propose(self, block: int, values: np.ndarray, generator: np.random.Generator) -> Proposed: ...

    def adapt(self, block: int, iteration: int, chance: float, history: np.ndarray) -> None:
        """During burn-in. `history` holds the values of the earlier iterations."""
        return

    def arrays(self) -> Arrays:
        """What has adapted, for a checkpoint."""
        return {}

    def restore(self, arrays: Arrays) -> None:
        return


class OneAtATime(Walk):
    """The paper's adaptive scaling."""

    def __init__(self, priors: Priors) -> None:
        self.log_scales = np.log(priors.widths / 2)

    def blocks(self) -> Sequence[int]:
        return range(len(self.log_scales))

    def propose(self, block: int, values: np.ndarray, generator: np.random.Generator) -> Proposed:
        values = values.copy()
        values[block] += math.exp(self.log_scales[block]) * generator.standard_normal()
        return values, 0.0

    def adapt(self, block: int, iteration: int, chance: float, history: np.ndarray) -> None:
        self.log_scales[block] += log_adjustment(iteration, chance)

    def arrays(self) -> Arrays:
        return {"log_scales": self.log_scales}

    def restore(self, arrays: Arrays) -> None:
        self.log_scales = arrays["log_scales"]


class Joint(OneAtATime):
    """Once burn-in has given a covariance, two steps in all the parameters at once replace the single
    ones."""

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
        return values + math.exp(self.log_scale) * self.root @ generator.standard_normal(len(values)), 0.0

    def adapt(self, block: int, iteration: int, chance: float, history: np.ndarray) -> None:
        if block == self.joint_block:
            self.log_scale += log_adjustment(iteration - self._FIRST_ESTIMATE + 20, chance)
        else:
            super().adapt(block, iteration, chance, history)
        due = iteration >= self._FIRST_ESTIMATE and iteration % self._BETWEEN_ESTIMATES == 0
        if due and block >= self.joint_block - 1:
            # The single steps' sizes keep it from collapsing onto the few moves that a short history holds.
            floor = np.diag(np.exp(2 * self.log_scales) / iteration)
            self.root = np.linalg.cholesky(np.cov(history[iteration // 2 : iteration].T) + floor)

    def arrays(self) -> Arrays:
        return {**super().arrays(), "root": self.root, "log_scale": np.array([self.log_scale])}

    def restore(self, arrays: Arrays) -> None:
        super().restore(arrays)
        self.root = arrays["root"]
        self.log_scale = arrays["log_scale"].item()


class UsersKernel(Walk):
    def __init__(self, priors: Priors, kernel: Kernel) -> None:
        self.priors = priors
        self.kernel = kernel

    def blocks(self) -> Sequence[int]:
        return [0]

    def propose(self, block: int, values: np.ndarray, generator: np.random.Generator) -> Proposed:
        answer = self.kernel(generator, dict(zip(self.priors.names, values.tolist(), strict=True)))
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
