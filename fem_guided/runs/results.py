"""What filters and particle smoothers return."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .ranks import Ranks


class Path(list):
    """A list of Functions, one for each of `times`. `extra` is the same path at the extra times asked for."""

    def __init__(self, times: np.ndarray, states: Iterable[Any], extra: "Path | None" = None) -> None:
        super().__init__(states)
        self.times = times
        if extra is not None:
            self.extra = extra


def split_path(times: np.ndarray, extra_times: np.ndarray, states: list[Any]) -> Path:
    """From the states at `times` and then at `extra_times`."""
    return Path(times, states[: len(times)], Path(extra_times, states[len(times) :]))


@dataclass(repr=False)
class Estimates:
    """The mean and the variance at each node, as Functions, at each of `times`."""

    times: np.ndarray
    mean: list[Any]
    variance: list[Any]
    _ensemble: Any = field(default=None, compare=False, kw_only=True)

    def __repr__(self) -> str:
        return f"<Estimates at {len(self.times)} times>"


def estimates(ranks: Ranks, times: Iterable[float], mean: np.ndarray, variance: np.ndarray) -> Estimates:
    means = [ranks.space.function(x, "mean") for x in mean]
    variances = [ranks.space.function(x, "variance") for x in variance]
    return Estimates(np.array(times, dtype=float), means, variances, _ensemble=ranks.ensemble)


@dataclass(frozen=True)
class Diagnostics:
    """How one observation went. The Kalman filters have no weights, and give the first two alone."""

    time: float
    log_evidence: float  # of this observation, given the earlier ones
    ess: float | None = None  # of the weights, before any tempering or resampling
    ancestors: int | None = None  # the particles of the last observation that still have descendants
    temperatures: tuple[float, ...] = ()  # the inverse temperature that each stage reached
    acceptance: tuple[float, ...] = ()  # of the moves in each stage

    @classmethod
    def from_json(cls, entry: dict[str, Any]) -> "Diagnostics":
        tuples: dict[str, Any] = {name: tuple(entry[name]) for name in ("temperatures", "acceptance")}
        return cls(**entry | tuples)


@dataclass(frozen=True)
class FilterStep:
    """The filter after one observation."""

    time: float
    mean: Any
    variance: Any
    diagnostics: Diagnostics
    extra: Estimates


def _headline(settings: dict[str, Any], log_evidence: float) -> str:
    return f"{settings['method']}, seed {settings['seed']}: log evidence {log_evidence:.3f}"


@dataclass(repr=False)
class FilterResult(Estimates):
    """Estimates at the observation times, which every ensemble member has.

    particles, weights, labels: this member's particles at the last time, their share of the total weight of
        1, and their numbers among all the particles.
    extra: estimates at `extra_times`, each given the data up to the next observation.
    """

    log_evidence: float
    diagnostics: list[Diagnostics]
    particles: list[Any]
    weights: np.ndarray
    labels: np.ndarray
    extra: Estimates
    settings: dict[str, Any]

    def summary(self) -> str:
        lines = [
            _headline(self.settings, self.log_evidence),
            f"{'time':>10} {'log evidence':>13}",
        ]
        if weighted := self.diagnostics[0].ess is not None:
            lines[1] += f" {'ESS':>8} {'ancestors':>10} {'stages':>7} {'acceptance':>11}"
        for d in self.diagnostics:
            rate = f"{np.mean(d.acceptance):.2f}" if d.acceptance else "-"
            more = f" {d.ess:8.1f} {d.ancestors:10} {len(d.temperatures):7} {rate:>11}" if weighted else ""
            lines.append(f"{d.time:10.5g} {d.log_evidence:13.3f}{more}")
        if len(lines) > 42:
            lines[22:-10] = [f"{'...':>10}"]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.summary()


@dataclass(repr=False)
class SmootherResult(Estimates):
    """Estimates at the observation times given all the data, and in `extra` at the extra times.

    log_weight_sd: of whole paths drawn from the guide, with no resampling: the smaller, the better the guide.
    ancestors: the starting particles that have descendants; when there are few, early times rest on the
        moves.
    acceptance: of the moves.
    """

    log_evidence: float
    log_weight_sd: float
    ancestors: int
    acceptance: float
    extra: Estimates
    settings: dict[str, Any]

    def summary(self) -> str:
        return (
            f"{_headline(self.settings, self.log_evidence)}\nsd of the log weight {self.log_weight_sd:.3g}, "
            f"{self.ancestors} ancestors, acceptance {self.acceptance:.2f}"
        )

    def __repr__(self) -> str:
        return self.summary()


def filter_step(
    ranks: Ranks, extra_times: np.ndarray, mean: np.ndarray, variance: np.ndarray, diagnostics: Diagnostics
) -> FilterStep:
    """From arrays over the extra times and then the observation's."""
    fields = ranks.space.function(mean[-1], "mean"), ranks.space.function(variance[-1], "variance")
    return FilterStep(
        diagnostics.time, *fields, diagnostics, estimates(ranks, extra_times, mean[:-1], variance[:-1])
    )


def gathered(
    ranks: Ranks, steps: list[FilterStep], settings: dict[str, Any], particles: list[Any], weights: np.ndarray,
    labels: np.ndarray, log_evidence: float | None = None,
) -> FilterResult:  # fmt: skip
    diagnostics, between = [step.diagnostics for step in steps], [step.extra for step in steps]
    extra = Estimates(
        np.concatenate([part.times for part in between]),
        [mean for part in between for mean in part.mean],
        [variance for part in between for variance in part.variance],
        _ensemble=ranks.ensemble,
    )
    return FilterResult(
        np.array([step.time for step in steps]),
        [step.mean for step in steps], [step.variance for step in steps],
        sum(d.log_evidence for d in diagnostics) if log_evidence is None else log_evidence, diagnostics,
        particles, weights, labels.copy(), extra, dict(settings), _ensemble=ranks.ensemble,
    )  # fmt: skip
