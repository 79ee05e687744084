"""Priors, and the proposals that move the parameters of a chain."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..runtime import checks

TARGET_ACCEPTANCE = 0.234
Kernel = Callable[[np.random.Generator, dict[str, float]], Any]


def adaptation_rate(iteration: int) -> float:
    return (iteration + 1) ** (-2 / 3)


class Priors:
    """Independent priors. Values travel as arrays, in the order of `names`."""

    def __init__(self, priors: Mapping[str, Any] | None, current: Mapping[str, Any]) -> None:
        self.laws = dict(priors or {})
        self.names = list(self.laws)
        for name, law in self.laws.items():
            if name not in current:
                raise ValueError(
                    f"there is a prior for {name!r}, but the model's parameters are {list(current)}"
                )
            if not (hasattr(law, "logpdf") and (hasattr(law, "ppf") or hasattr(law, "icdf"))):
                raise TypeError(
                    f"the prior of {name!r} must be a continuous SciPy distribution, "
                    "such as stats.uniform(0, 1)"
                )
        self._current = {name: float(current[name]) for name in self.names}
        quartiles = [
            (getattr(law, "ppf", None) or law.icdf)(np.array([0.25, 0.75])) for law in self.laws.values()
        ]
        self.quartiles = np.array(quartiles).reshape(-1, 2)
        self.widths = self.quartiles[:, 1] - self.quartiles[:, 0]
        for j in np.flatnonzero(~(self.widths > 0))[:1]:
            raise ValueError(f"the prior of {self.names[j]!r} has no spread; check its arguments")

    def log_density(self, j: int, value: float) -> float:
        log = float(self.laws[self.names[j]].logpdf(value))
        return log if math.isfinite(log) else -math.inf

    def starts(
        self, start: Mapping[str, float] | Sequence[Mapping[str, float]] | None, chains: int
    ) -> np.ndarray:
        given = [start or {}] * chains if start is None or isinstance(start, Mapping) else list(start)
        if len(given) != chains:
            raise ValueError(f"start has {len(given)} entries, but there are {chains} chains")
        values = np.array(
            [self.updated(np.array([*self._current.values()]), entry, "start") for entry in given]
        )
        for chain, j in np.ndindex(values.shape):
            if self.log_density(j, values.item(chain, j)) == -math.inf:
                raise ValueError(
                    f"{self.names[j]!r} starts at {values[chain, j]}, outside its prior's support; "
                    "give start="
                )
        return values

    def updated(self, values: np.ndarray, changes: Mapping[str, float], source: str) -> np.ndarray:
        checks.instance(source, changes, Mapping, "a dictionary of values")
        if unknown := changes.keys() - set(self.names):
            raise ValueError(f"{source} names {sorted(unknown)}, but there are priors for {self.names} only")
        return np.array(
            [
                checks.number(name, changes.get(name, old))
                for name, old in zip(self.names, values, strict=True)
            ]
        )


class Mover(ABC):
    """The Metropolis proposals of one iteration. `state` holds the arrays that adapt during burn-in."""

    def __init__(self, priors: Priors, blocks: int) -> None:
        self.priors, self.blocks = priors, blocks
        self.state: dict[str, np.ndarray] = {}

    def __iter__(self) -> Iterator[int]:
        return iter(range(self.blocks))

    @abstractmethod
    def propose(
        self, block: int, values: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        """New values, and `log q(old | new) − log q(new | old)`."""

    def adapt(self, block: int, iteration: int, chance: float, history: np.ndarray) -> None:
        return


class OneAtATime(Mover):
    """The paper's adaptive scaling."""

    def __init__(self, priors: Priors) -> None:
        super().__init__(priors, len(priors.names))
        self.state = {"log_scales": np.log(priors.widths / 2)}

    def propose(
        self, block: int, values: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        values = values.copy()
        values[block] += math.exp(self.state["log_scales"][block]) * generator.standard_normal()
        return values, 0.0

    def adapt(self, block: int, iteration: int, chance: float, history: np.ndarray) -> None:
        self.state["log_scales"][block] += adaptation_rate(iteration) * (chance - TARGET_ACCEPTANCE)


class UsersKernel(Mover):
    def __init__(self, priors: Priors, kernel: Kernel) -> None:
        super().__init__(priors, 1)
        self.kernel = kernel

    def propose(
        self, block: int, values: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        answer = self.kernel(generator, dict(zip(self.priors.names, values.tolist(), strict=True)))
        changes, log_ratio = answer if isinstance(answer, tuple) else (answer, 0.0)
        return self.priors.updated(values, changes, "the proposal"), float(log_ratio)


class Joint(OneAtATime):
    """Once burn-in has given a covariance, two steps in all the parameters at once replace the single
    ones."""

    _FIRST, _EVERY = 200, 25

    def __init__(self, priors: Priors) -> None:
        super().__init__(priors)
        self.state |= {
            "root": np.zeros((self.blocks,) * 2),
            "log_scale": np.log([2.38 / math.sqrt(self.blocks)]),
        }

    def __iter__(self) -> Iterator[int]:
        return iter([self.blocks] * 2 if self.state["root"].any() else range(self.blocks))

    def propose(
        self, block: int, values: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        if block < self.blocks:
            return super().propose(block, values, generator)
        return values + math.exp(self.state["log_scale"][0]) * self.state["root"] @ generator.standard_normal(
            block
        ), 0.0

    def adapt(self, block: int, iteration: int, chance: float, history: np.ndarray) -> None:
        if block < self.blocks:
            super().adapt(block, iteration, chance, history)
        else:
            self.state["log_scale"] += adaptation_rate(iteration - self._FIRST + 20) * (
                chance - TARGET_ACCEPTANCE
            )
        if iteration >= self._FIRST and iteration % self._EVERY == 0 and block >= self.blocks - 1:
            # The single steps' sizes keep it from collapsing onto the few moves that a short history holds.
            floor = np.diag(np.exp(2 * self.state["log_scales"]) / iteration)
            self.state["root"] = np.linalg.cholesky(np.cov(history[iteration // 2 : iteration].T) + floor)


def mover(priors: Priors, proposal: str | Kernel) -> Mover:
    if not isinstance(proposal, str):
        checks.instance("proposal", proposal, Callable, '"single", "joint" or a function')  # type: ignore[arg-type]
        return UsersKernel(priors, proposal) if priors.names else OneAtATime(priors)
    joint = checks.choice("proposal", proposal, ("single", "joint")) == "joint" and len(priors.names) > 1
    return Joint(priors) if joint else OneAtATime(priors)
