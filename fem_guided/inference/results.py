"""What filters return."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..operators.space import Space


class Path(list):
    """A list of Functions, one for each of `times`. `extra` is the same path at the extra times asked for."""

    def __init__(self, times: np.ndarray, states: Iterable[Any], extra: "Path | None" = None) -> None:
        super().__init__(states)
        self.times = times
        if extra is not None:
            self.extra = extra


@dataclass(repr=False)
class Estimates:
    """The mean and the variance at each node, as Functions, at each of `times`."""

    times: np.ndarray
    mean: list[Any]
    variance: list[Any]

    def __repr__(self) -> str:
        return f"<Estimates at {len(self.times)} times>"


def estimates(space: Space, times: Iterable[float], mean: np.ndarray, variance: np.ndarray) -> Estimates:
    means, variances = (
        [space.function(x, "mean") for x in mean],
        [space.function(x, "variance") for x in variance],
    )
    return Estimates(np.array(times, dtype=float), means, variances)


@dataclass(frozen=True)
class Diagnostics:
    """How one observation went."""

    time: float
    log_evidence: float  # of this observation, given the earlier ones
    ess: float  # of the weights, before any tempering or resampling
    ancestors: int  # the particles of the last observation that still have descendants
    temperatures: tuple[float, ...] = ()  # the inverse temperature that each stage reached
    acceptance: tuple[float, ...] = ()  # of the moves in each stage


@dataclass(frozen=True)
class FilterStep:
    """The filter after one observation."""

    time: float
    mean: Any
    variance: Any
    diagnostics: Diagnostics
    extra: Estimates


@dataclass(repr=False)
class FilterResult(Estimates):
    """Estimates at the observation times, which every ensemble member has.

    particles, weights, labels: this member's particles at the last time, their share of the total weight of 1, and
        their numbers among all the particles.
    extra: estimates at `extra_times`, each given the data up to the next observation.
    """

    log_evidence: float
    diagnostics: list[Diagnostics]
    particles: list[Any]
    weights: np.ndarray
    labels: np.ndarray
    extra: Estimates
    settings: dict[str, Any]
    _ensemble: Any = field(default=None, compare=False)

    def summary(self) -> str:
        lines = [
            f"{self.settings['method']}, seed {self.settings.get('seed')}: log evidence {self.log_evidence:.3f}"
        ]
        lines.append(
            f"{'time':>10} {'log evidence':>13} {'ESS':>8} {'ancestors':>10} {'stages':>7} {'acceptance':>11}"
        )
        for d in self.diagnostics:
            rate = f"{np.mean(d.acceptance):.2f}" if d.acceptance else "-"
            lines.append(
                f"{d.time:10.5g} {d.log_evidence:13.3f} {d.ess:8.1f} {d.ancestors:10} {len(d.temperatures):7} {rate:>11}"
            )
        if len(lines) > 42:
            lines[22:-10] = [f"{'...':>10}"]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.summary()
