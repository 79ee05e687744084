"""What filters and particle smoothers return."""

import operator
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import pandas as pd
from scipy import special

from ..data.clock import Clock
from ..fem.fields import coefficients, filled
from ..fem.space import Space
from ..runtime import checks
from . import answers
from .dates import time_texts
from .moments import Moments
from .ranks import Ranks
from .samples import LastState, Sample


class Path(list):
    """A list of Functions, one for each of `times`. `extra` is the same path at the extra times asked for."""

    settings: Mapping[str, Any] = {}  # of the result that it was made from, with its clock; and its ensemble
    _ensemble: Any = None

    def __init__(self, times: np.ndarray, states: Iterable[Any], extra: "Path | None" = None) -> None:
        super().__init__(states)
        self.times = times
        if extra is not None:
            self.extra = extra


def split_path(times: np.ndarray, extra_times: np.ndarray, states: list[Any]) -> Path:
    """Make a path of the states at `times` and then at `extra_times`."""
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
    _kept: Sequence[Sample | None] = field(default=(), compare=False, kw_only=True)  # at each time, if at all
    _last: LastState | None = field(default=None, compare=False, kw_only=True)
    _is_normal: bool = field(default=False, compare=False, kw_only=True)  # the moments then give quantiles
    _is_forecast: bool = field(default=False, compare=False, kw_only=True)

    def quantile(self, level: float, *, at: int | None = None) -> Any:
        """The value that the state stays below with this probability, at each node. Call it on every rank.

        Parameters
        ----------
        level : float
            Between 0 and 1.
        at : int, optional
            The index of one time.

        Returns
        -------
        list of Function, or with `at` one Function
            In the space of `variance`.

        Examples
        --------
        >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
        >>> L = fg.point_values(V, [0.5])
        >>> data = fg.Observations([1.0], [[0.3]], L, covariance=0.001)
        >>> result = fg.particle_filter(fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0)), data, 0.0, dt=0.25, seed=1)
        >>> L(result.quantile(0.9)[0]).round(1)
        array([0.3])
        """
        level = checks.fraction("level", level, zero=False, one=False)
        chosen = self._chosen(at)
        if self._is_normal:
            values = [mean + special.ndtri(level) * sd for mean, sd in map(self._normal, chosen)]
        else:
            values = [answers.nodal_quantile(self._ranks, sample, level) for sample in self._samples(chosen)]
        return self._functions(values, "quantile", at)

    def exceedance(self, threshold: Any, *, at: int | None = None) -> Any:
        """The probability that the state is above a threshold, at each node. Call it on every rank.

        Parameters
        ----------
        threshold : float, expression or Function
        at : int, optional
            The index of one time.

        Returns
        -------
        list of Function, or with `at` one Function
            In the space of `variance`.

        Examples
        --------
        >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
        >>> L = fg.point_values(V, [0.5])
        >>> data = fg.Observations([1.0], [[0.3]], L, covariance=0.001)
        >>> result = fg.particle_filter(fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0)), data, 0.0, dt=0.25, seed=1)
        >>> L(result.exceedance(0.1)[0]).round(2)
        array([1.])
        """
        chosen = self._chosen(at)
        limits = self._ranks.space.nodal.read("threshold", threshold)
        if self._is_normal:
            values = [
                np.where(sd > 0, special.ndtr((mean - limits) / np.where(sd > 0, sd, 1)), mean > limits)
                for mean, sd in map(self._normal, chosen)
            ]
        else:
            values = [answers.nodal_exceedance(self._ranks, own, limits) for own in self._samples(chosen)]
        return self._functions(values, "exceedance", at)

    def draws(self, functional: Any, *, at: int | None = None) -> answers.Draws:
        """Weighted draws of any functional of the state. Call it on every rank.

        Parameters
        ----------
        functional : Sensors, form or callable
            Sensors, which are read without noise; a linear form, such as `v * dx`; or a function of a
            Function that returns numbers or a form, such as `lambda x: x**2 * dx`. If the mesh is split, it
            must return the same on all its ranks.
        at : int, optional
            The index of one time.

        Returns
        -------
        Draws
            With `times`, `values` of shape (time, draw, ...) and `weights` of shape (time, draw), and the
            methods `mean()`, `quantile(level)` and `exceedance(threshold)`. With `at` there is no axis of
            time.

        Examples
        --------
        >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
        >>> L = fg.point_values(V, [0.25, 0.75])
        >>> data = fg.Observations([1.0], [[0.3, 0.3]], L, covariance=0.001)
        >>> result = fg.particle_filter(fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0)), data, 0.0, dt=0.25, seed=1)
        >>> result.draws(L).values.shape
        (1, 100, 2)
        >>> result.draws(lambda x: x**2 * fd.dx).quantile(0.5).round(1)
        array([0.1])
        """
        chosen = self._chosen(at)
        draws = answers.draws_of(self._ranks, self.times[chosen], self._samples(chosen), functional)
        if at is None:
            return draws
        return replace(draws, times=draws.times.item(), values=draws.values[0], weights=draws.weights[0])

    @cached_property
    def _ranks(self) -> Ranks:
        return Ranks(Space(self.mean[0].function_space()), self._ensemble)

    def _chosen(self, at: int | None) -> list[int]:
        count = len(self.times)
        if not count:
            raise ValueError("these estimates are at no times")
        if at is None:
            return list(range(count))
        if checks.count("at, the index of a time,", at, -count) >= count:
            raise ValueError(f"at is {at}, but there are {count} times")
        return [operator.index(at) % count]

    def _normal(self, i: int) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation at the nodes."""
        mean = self._ranks.space.to_nodal @ coefficients(self.mean[i])
        return mean, np.sqrt(np.maximum(coefficients(self.variance[i]), 0))

    def _samples(self, chosen: list[int]) -> list[Sample]:
        samples = list(self._kept) or [None] * len(self.times)
        has_last = self._last is not None and self._last.normal is None
        if samples[-1] is None and self._last is not None and has_last:
            samples[-1] = self._last.sample
        for i in chosen:
            if samples[i] is None:
                raise ValueError(
                    f"no draws were kept at time {self.times[i]:g}. Run it again with keep=100, or as many "
                    'as you need at each time: keep="auto" keeps none if too few fit its budget, and '
                    "earlier releases stored none" + (". The last time has them: at=-1" if has_last else "")
                )
        return [sample for i in chosen if (sample := samples[i]) is not None]

    def _functions(self, values: list[np.ndarray], name: str, at: int | None) -> Any:
        functions = [self._ranks.space.nodal.function(own, name) for own in values]
        if at is not None:
            return functions[0]
        path = Path(self.times, functions)
        path.settings = getattr(self, "settings", {})
        path._ensemble = self._ensemble
        return path

    def __repr__(self) -> str:
        return f"<Estimates at {len(self.times)} times>"


def estimates(
    ranks: Ranks,
    times: Iterable[float],
    mean: np.ndarray,
    variance: np.ndarray,
    kept: Sequence[Sample | None] = (),
) -> Estimates:
    means = [ranks.space.function(x, "mean") for x in mean]
    variances = [ranks.space.nodal.function(x, "variance") for x in variance]
    return Estimates(np.array(times, dtype=float), means, variances, _ensemble=ranks.ensemble, _kept=kept)


@dataclass(frozen=True)
class FieldEstimate:
    """The posterior of a Function among the parameters.

    mean, variance: Functions, as for the state.
    history: summaries of the draws, as arrays (chain, iteration) with the burn-in: the "average" over the
        domain, the least-squares slope along each axis ("slope_x", …), and the root mean square "rms". A
        filter's are arrays (time, draw), and its mean and variance are those at its last time.
    """

    mean: Any
    variance: Any
    history: dict[str, np.ndarray]


@dataclass(frozen=True)
class Rejection:
    """A value that a filter set aside."""

    sensor: int  # its column among the values of its time
    station: str | int
    value: float
    predicted: float  # the mean of `L x`
    distance: float  # from the prediction, in standard deviations
    in_a_row: int  # the readings of this sensor that have now said about the same

    @property
    def reason(self) -> str:
        again = f", nor its {self.in_a_row - 1} such readings before" if self.in_a_row > 1 else ""
        return (
            f"{self.distance:.0f} standard deviations from its prediction, and its neighbours do not explain "
            f"it{again}"
        )

    def describe(self, time: float) -> str:
        return f"the value {self.value:g} of station {self.station!r} at time {time:g} is {self.reason}"


def rejected_table(diagnostics: Sequence["Diagnostics"], clock: Clock | None) -> pd.DataFrame:
    rows = [
        (entry.time, each.station, each.sensor, each.value, each.predicted, each.distance, each.reason)
        for entry in diagnostics
        for each in entry.rejected
    ]
    table = pd.DataFrame(
        rows, columns=["time", "station", "sensor", "value", "predicted", "distance", "reason"]
    )
    return table if clock is None or not rows else table.assign(time=clock.dates(table["time"].to_numpy()))


@dataclass(frozen=True)
class Diagnostics:
    """How one observation went. What a filter does not have or estimate keeps its default."""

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
    inflation: float = 1.0  # the factor of the deviations from the mean, averaged over the patches
    noise_factor: float = 1.0  # that of the model's noise, likewise
    rejected: tuple[Rejection, ...] = ()

    @classmethod
    def from_json(cls, entry: dict[str, Any]) -> "Diagnostics":
        tuples: dict[str, Any] = {
            name: tuple(value) for name, value in entry.items() if isinstance(value, list)
        }
        tuples["rejected"] = tuple(Rejection(**each) for each in entry.get("rejected", ()))
        return cls(**entry | tuples)


@dataclass(frozen=True)
class FilterStep:
    """The filter after one observation. `mean_error` and `diagnosis` are as in `FilterResult`.

    `parameters` has the draws of each scalar that it learns, and of the summaries of each field, under names
    such as "source.average".
    """

    time: float
    mean: Any
    variance: Any
    diagnostics: Diagnostics
    extra: Estimates
    mean_error: Any = None
    diagnosis: str | None = None
    parameters: dict[str, np.ndarray] = field(default_factory=dict)
    _kept: Sample | None = field(default=None, compare=False, repr=False)

    @property
    def rejected(self) -> pd.DataFrame:
        """The values of this observation that were set aside, as in `FilterResult`."""
        return rejected_table([self.diagnostics], None)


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

    Attributes
    ----------
    particles, weights, labels : list of Function, ndarray, ndarray
        This member's particles at the last time, their share of the total weight of 1, and their numbers
        among all the particles.
    extra : Estimates
        Estimates at `extra_times`, each given the data up to the next observation.
    mean_error, log_evidence_error : list of Function, float
        The Monte Carlo standard errors of an exact particle filter. The first is a list like `variance`, with
        None for a time that has no estimate. The second, if above 1, is only a lower bound.
    diagnosis : str or None
        None, or why the result is not to be trusted and what to do. The errors are then lower bounds.
    rejected : pandas.DataFrame
        The values that `outliers="auto"` set aside, with their `time`, `station`, `sensor` (the column),
        `value`, the `predicted` mean of `L x`, their `distance` from it in standard deviations, and the
        `reason`. The times are dates if the data have dates.
    parameters : dict
        For each scalar in `priors`, equally weighted draws as an array (time, draw).
    fields : dict
        For each Function in `priors`, its `mean` and `variance` at the last time, and the `history` of its
        summaries, as for `smooth`.
    """

    log_evidence: float
    diagnostics: list[Diagnostics]
    weights: np.ndarray
    labels: np.ndarray
    extra: Estimates
    settings: dict[str, Any]
    mean_error: list[Any]
    diagnosis: str | None
    parameters: dict[str, np.ndarray] = field(default_factory=dict)
    fields: dict[str, FieldEstimate] = field(default_factory=dict)

    @cached_property
    def particles(self) -> list[Any]:
        """They are made when asked for, since thousands of Functions take longer than a small filter does."""
        V = self.mean[0].function_space()
        states = () if self._last is None else self._last.sample.states
        return [filled(fd.Function(V, name="particle"), state) for state in states]

    @property
    def log_evidence_error(self) -> float | None:
        return self.diagnostics[-1].log_evidence_error

    @property
    def rejected(self) -> pd.DataFrame:
        return rejected_table(self.diagnostics, Clock.of(self.settings))

    def summary(self) -> str:
        if self._is_forecast:
            return self._forecast_summary()
        times = time_texts(self.times, Clock.of(self.settings), ".5g")
        width = max(10, *map(len, times))
        lines = [
            _headline(self.settings, self.log_evidence),
            f"{'time':>{width}} {'log evidence':>13}",
        ]
        if self.log_evidence_error is not None:
            is_lower_bound = self.diagnosis is not None or self.log_evidence_error > 1
            lines[0] += f" ± {self.log_evidence_error:.3f}" + (" or more" if is_lower_bound else "")
        weighted = self.diagnostics[0].ess is not None
        if weighted:
            lines[1] += f" {'ESS':>8} {'ancestors':>10} {'stages':>7} {'acceptance':>11}"
            lines[1] += f" {'renewal':>8} {'effective':>10} {'predicted':>10}"
        for time, entry in zip(times, self.diagnostics, strict=True):
            line = f"{time:>{width}} {entry.log_evidence:13.3f}"
            if weighted:
                rate = f"{np.mean(entry.acceptance):.2f}" if entry.acceptance else "-"
                line += f" {entry.ess:8.1f} {entry.ancestors:10} {len(entry.temperatures):7} {rate:>11}"
                line += f" {_figure(entry.renewal, 2):>8} {_figure(entry.effective_particles, 1):>10}"
                line += f" {_figure(entry.predictive_coverage, 2):>10}"
            lines.append(line)
        if len(lines) > 42:
            lines[22:-10] = [f"{'...':>10}"]
        for name, draws in self.parameters.items():
            lines.append(f"{name} = {draws[-1].mean():.4g} ± {draws[-1].std(ddof=1):.2g} at the last time")
        if self.diagnosis:
            lines.append(textwrap.fill(f"Warning: {self.diagnosis}.", 100))
        if count := sum(len(entry.rejected) for entry in self.diagnostics):
            lines.append(f"Values set aside as outliers: {count}. `rejected` lists them.")
        radii = [entry.radius for entry in self.diagnostics if entry.radius is not None]
        if radii and weighted:
            shares = [entry.kalman_share for entry in self.diagnostics]
            lines.append(textwrap.fill(_localised(radii, shares), 100))
        elif radii:
            lines.append(f"Localised with radius {np.median(radii):.3g}.")
        return "\n".join(lines)

    def _forecast_summary(self) -> str:
        settings = self.settings
        how = "exact" if self._is_normal else f"{settings['particles']} particles, seed {settings['seed']}"
        start, first, last = time_texts([settings["t0"], *self.times[[0, -1]]], Clock.of(settings))
        text = (
            f"forecast from time {start} ({settings['origin']}), at {len(self.times)} times from "
            f"{first} to {last}: {how}"
        )
        return text + (f"\n{textwrap.fill(f'Warning: {self.diagnosis}.', 100)}" if self.diagnosis else "")

    def __repr__(self) -> str:
        return self.summary()


@dataclass(repr=False)
class SmootherResult(Estimates):
    """Estimates at the observation times given all the data, and in `extra` at the extra times.

    Attributes
    ----------
    log_weight_sd : float
        Of whole paths drawn from the guide, with no resampling: the smaller, the better the guide.
    ancestors : int
        The starting particles that have descendants; when there are few, early times rest on the moves.
    acceptance : float
        Of the moves.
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
    ranks: Ranks,
    extra_times: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    diagnostics: Diagnostics,
    kept: Sequence[Sample | None],
) -> FilterStep:
    """Make a step of arrays and draws, which are at the extra times and then at the observation's."""
    return FilterStep(
        time=diagnostics.time,
        mean=ranks.space.function(mean[-1], "mean"),
        variance=ranks.space.nodal.function(variance[-1], "variance"),
        diagnostics=diagnostics,
        extra=estimates(ranks, extra_times, mean[:-1], variance[:-1], kept[:-1]),
        _kept=kept[-1],
    )


def _learnt(ranks: Ranks, steps: list[FilterStep], last: LastState) -> dict[str, Any]:
    """The `parameters` and the `fields` of a filter's result."""
    draws = {name: np.array([step.parameters[name] for step in steps]) for name in steps[-1].parameters}
    fields = {}
    for name, (V, values) in last.fields.items() if steps[-1].parameters else ():
        space = Space(V)
        moments = Moments(space, 1)
        moments.add(values.T[None], last.sample.weights)
        (mean,), (variance,) = moments.pooled(ranks.members)
        own = [key for key in draws if key.rpartition(".")[0] == name and key not in last.scalars]
        history = {key.rpartition(".")[2]: draws.pop(key) for key in own}
        fields[name] = FieldEstimate(
            space.function(mean, name), space.nodal.function(variance, "variance"), history
        )
    return {"parameters": draws, "fields": fields}


def filter_result(
    ranks: Ranks,
    steps: list[FilterStep],
    settings: dict[str, Any],
    last: LastState,
    earlier_log_evidence: float = 0.0,
) -> FilterResult:
    """The result of any filter. An online filter may have seen observations before these steps."""
    sample = Sample(last.sample.states.copy(), last.sample.weights.copy(), last.sample.labels.copy())
    extra = Estimates(
        times=np.concatenate([step.extra.times for step in steps]),
        mean=[mean for step in steps for mean in step.extra.mean],
        variance=[variance for step in steps for variance in step.extra.variance],
        _ensemble=ranks.ensemble,
        _kept=[kept for step in steps for kept in step.extra._kept],
        _is_normal=last.normal is not None,
    )
    return FilterResult(
        times=np.array([step.time for step in steps]),
        mean=[step.mean for step in steps],
        variance=[step.variance for step in steps],
        log_evidence=sum((step.diagnostics.log_evidence for step in steps), earlier_log_evidence),
        diagnostics=[step.diagnostics for step in steps],
        weights=sample.weights.copy(),
        labels=sample.labels.copy(),
        extra=extra,
        settings=dict(settings),
        mean_error=[step.mean_error for step in steps],
        diagnosis=steps[-1].diagnosis,
        **_learnt(ranks, steps, last),
        _ensemble=ranks.ensemble,
        _kept=[step._kept for step in steps],
        _last=replace(last, sample=sample),
        _is_normal=last.normal is not None,
    )
