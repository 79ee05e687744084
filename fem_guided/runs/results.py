"""What filters and particle smoothers return."""

import textwrap
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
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
    """The mean and the variance at each node, as Functions, at each of `times`.

    If the coefficients of `V` are not point values, the variances are in the Lagrange space of its degree.
    """

    times: np.ndarray
    mean: list[Any]
    variance: list[Any]
    _ensemble: Any = field(default=None, compare=False, kw_only=True)

    def __repr__(self) -> str:
        return f"<Estimates at {len(self.times)} times>"


def estimates(ranks: Ranks, times: Iterable[float], mean: np.ndarray, variance: np.ndarray) -> Estimates:
    means = [ranks.space.function(x, "mean") for x in mean]
    variances = [ranks.space.nodal.function(x, "variance") for x in variance]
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
    families: tuple[float, ...] = ()  # the effective number of ancestors 1, 2, … observations back
    renewal: float | None = None  # the variance between copies after the last moves, over that of all
    effective_particles: float | None = None  # the independent draws that would give as good a mean
    predictive_coverage: float | None = None  # the share of the data inside their predicted 90 % intervals
    log_evidence_error: float | None = None  # the standard error for all the observations so far
    radius: float | None = None  # of a localised filter, whose `ess` and `ancestors` are a typical patch's
    kalman_share: float = 0.0  # the power of the likelihood that a Kalman step took

    @classmethod
    def from_json(cls, entry: dict[str, Any]) -> "Diagnostics":
        tuples: dict[str, Any] = {
            name: tuple(value) for name, value in entry.items() if isinstance(value, list)
        }
        return cls(**entry | tuples)


@dataclass(frozen=True)
class FilterStep:
    """The filter after one observation. `mean_error` and `diagnosis` are as in `FilterResult`."""

    time: float
    mean: Any
    variance: Any
    diagnostics: Diagnostics
    extra: Estimates
    mean_error: Any = None
    diagnosis: str | None = None


def _headline(settings: dict[str, Any], log_evidence: float) -> str:
    return f"{settings['method']}, seed {settings['seed']}: log evidence {log_evidence:.3f}"


def _figure(value: float | None, digits: int) -> str:
    return "-" if value is None else f"{value:.{digits}f}"


def _localised(radii: list[float], kalman_shares: list[float]) -> str:
    return (
        f"Localised, so an approximation: radius {np.median(radii):.3g}, and Kalman steps took "
        f"{100 * np.mean(kalman_shares):.0f} % of the likelihood. The ESS and the ancestors are a typical "
        "patch's. The log evidence is a sum of local estimates: it is biased, so compare it only between "
        "runs with the same localisation."
    )


@dataclass(repr=False)
class FilterResult(Estimates):
    """Estimates at the observation times, which every ensemble member has.

    particles, weights, labels: this member's particles at the last time, their share of the total weight of
        1, and their numbers among all the particles.
    extra: estimates at `extra_times`, each given the data up to the next observation.
    mean_error, log_evidence_error: the Monte Carlo standard errors of an exact particle filter. The first is
        a list like `variance`, with None for a time that has no estimate. The second, if above 1, is only a
        lower bound.
    diagnosis: None, or why the result is not to be trusted and what to do. The errors are then lower bounds.
    """

    log_evidence: float
    diagnostics: list[Diagnostics]
    weights: np.ndarray
    labels: np.ndarray
    extra: Estimates
    settings: dict[str, Any]
    _make_particles: Callable[[], list[Any]]  # thousands of Functions take longer than a small filter does
    mean_error: list[Any]
    diagnosis: str | None

    @cached_property
    def particles(self) -> list[Any]:
        return self._make_particles()

    @property
    def log_evidence_error(self) -> float | None:
        return self.diagnostics[-1].log_evidence_error

    def summary(self) -> str:
        lines = [
            _headline(self.settings, self.log_evidence),
            f"{'time':>10} {'log evidence':>13}",
        ]
        if self.log_evidence_error is not None:
            is_lower_bound = self.diagnosis is not None or self.log_evidence_error > 1
            lines[0] += f" ± {self.log_evidence_error:.3f}" + (" or more" if is_lower_bound else "")
        weighted = self.diagnostics[0].ess is not None
        if weighted:
            lines[1] += f" {'ESS':>8} {'ancestors':>10} {'stages':>7} {'acceptance':>11}"
            lines[1] += f" {'renewal':>8} {'effective':>10} {'predicted':>10}"
        for entry in self.diagnostics:
            line = f"{entry.time:10.5g} {entry.log_evidence:13.3f}"
            if weighted:
                rate = f"{np.mean(entry.acceptance):.2f}" if entry.acceptance else "-"
                line += f" {entry.ess:8.1f} {entry.ancestors:10} {len(entry.temperatures):7} {rate:>11}"
                line += f" {_figure(entry.renewal, 2):>8} {_figure(entry.effective_particles, 1):>10}"
                line += f" {_figure(entry.predictive_coverage, 2):>10}"
            lines.append(line)
        if len(lines) > 42:
            lines[22:-10] = [f"{'...':>10}"]
        if self.diagnosis:
            lines.append(textwrap.fill(f"Warning: {self.diagnosis}.", 100))
        radii = [entry.radius for entry in self.diagnostics if entry.radius is not None]
        if radii:
            shares = [entry.kalman_share for entry in self.diagnostics]
            lines.append(textwrap.fill(_localised(radii, shares), 100))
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
    return FilterStep(
        time=diagnostics.time,
        mean=ranks.space.function(mean[-1], "mean"),
        variance=ranks.space.nodal.function(variance[-1], "variance"),
        diagnostics=diagnostics,
        extra=estimates(ranks, extra_times, mean[:-1], variance[:-1]),
    )


@dataclass(frozen=True)
class Sample:
    """This member's particles at one time."""

    states: np.ndarray  # one to a row
    weights: np.ndarray
    labels: np.ndarray

    @classmethod
    def empty(cls) -> "Sample":
        return cls(np.zeros((0, 0)), np.zeros(0), np.zeros(0, dtype=int))


def filter_result(
    ranks: Ranks,
    steps: list[FilterStep],
    settings: dict[str, Any],
    sample: Sample,
    earlier_log_evidence: float = 0.0,
) -> FilterResult:
    """The result of any filter. An online filter may have seen observations before these steps."""
    states = sample.states.copy()
    extra = Estimates(
        times=np.concatenate([step.extra.times for step in steps]),
        mean=[mean for step in steps for mean in step.extra.mean],
        variance=[variance for step in steps for variance in step.extra.variance],
        _ensemble=ranks.ensemble,
    )
    return FilterResult(
        times=np.array([step.time for step in steps]),
        mean=[step.mean for step in steps],
        variance=[step.variance for step in steps],
        log_evidence=sum((step.diagnostics.log_evidence for step in steps), earlier_log_evidence),
        diagnostics=[step.diagnostics for step in steps],
        _make_particles=lambda: [ranks.space.function(state, "particle") for state in states],
        weights=sample.weights,
        labels=sample.labels.copy(),
        extra=extra,
        settings=dict(settings),
        mean_error=[step.mean_error for step in steps],
        diagnosis=steps[-1].diagnosis,
        _ensemble=ranks.ensemble,
    )
