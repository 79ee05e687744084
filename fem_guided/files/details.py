"""What each kind of result stores beside its means and variances, and how it is built again.

The details are entries of `result.json`. The samples are Functions: the states of a sampler's paths, one path
after another, and before version 3 a filter's particles.
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..fem.fields import coefficients
from ..runs import old_formats
from ..runs.posterior import Posterior
from ..runs.results import Diagnostics, Estimates, FieldEstimate, FilterResult, SmootherResult, split_path
from ..runs.samples import LastState, Sample
from ..runtime import checks
from .draws import ChainHistories


class Details(NamedTuple):
    entries: dict[str, Any]
    samples: list[fd.Function]  # this member's


def details_of(result: Any, members: MPI.Comm) -> Details:
    """Return what a result stores. Every member that shares its particles or paths calls this."""
    entries: dict[str, Any]
    if isinstance(result, FilterResult):
        entries = {
            "kind": "filter",
            "log_evidence": result.log_evidence,
            "diagnostics": [asdict(entry) for entry in result.diagnostics],
            "diagnosis": result.diagnosis,
            "with_mean_error": [i for i, error in enumerate(result.mean_error) if error is not None],
            "parameters": list(result.parameters),
            "fields": [{"name": name, "summaries": list(own.history)} for name, own in result.fields.items()],
        }
        return Details(entries, [])
    if isinstance(result, SmootherResult):
        entries = {
            "kind": "particle smoother",
            "log_evidence": result.log_evidence,
            "log_weight_sd": result.log_weight_sd,
            "ancestors": result.ancestors,
            "acceptance": result.acceptance,
        }
        return Details(entries, [])
    checks.instance("result", result, Posterior, "the result of a filter, a smoother or a sampler")
    entries = {
        "kind": "posterior",
        "parameters": list(result.history),
        "fields": [{"name": name, "summaries": list(own.history)} for name, own in result.fields.items()],
        "statistics": list(result.statistics),
        "path_rhat": result.path_rhat,
        "paths": members.allreduce(len(result.paths)),
        "acceptance": {move: rates.tolist() for move, rates in result.acceptance.items()},
        "betas": {move: betas.tolist() for move, betas in result.betas.items()},
    }
    return Details(entries, [state for path in result.paths for state in (*path, *path.extra)])


def own_samples(content: dict[str, Any], members: MPI.Comm) -> np.ndarray:
    """The numbers of the stored samples that this member loads. A path stays whole."""
    if content["kind"] == "posterior":
        count = content["paths"]
        length = len(content["times"]) + len(content["extra_times"])
    else:
        count = len(content["labels"])
        length = 1
    numbers = np.arange(count * length).reshape(count, length)
    return np.array_split(numbers, members.size)[members.rank].ravel()


@dataclass(frozen=True)
class Loaded:
    """What one member has read of a saved result."""

    content: dict[str, Any]  # of `result.json`
    estimates: Estimates
    extra: Estimates
    samples: list[fd.Function]
    sample_numbers: np.ndarray
    mean_errors: list[fd.Function]  # at the times that have one
    draws: ChainHistories | None
    field_moments: list[tuple[fd.Function, fd.Function]]  # the mean and the variance of each
    kept: list[Sample | None]  # at the times and then at the extra times
    last: LastState | None

    def result(self) -> Estimates:
        builders = {
            "filter": Loaded._filter,
            "particle smoother": Loaded._smoother,
            "posterior": Loaded._posterior,
        }
        loaded = self if self.content["kept"] is not None else self._with_samples_as_draws()
        return builders[self.content["kind"]](loaded)

    def _with_samples_as_draws(self) -> "Loaded":
        size = len(coefficients(self.estimates.mean[0]))
        states = np.array([coefficients(sample) for sample in self.samples]).reshape(len(self.samples), size)
        history = {} if self.draws is None else self.draws.history
        kept, last = old_formats.result_draws(self.content, states, self.sample_numbers, history)
        return replace(self, kept=kept, last=last)

    def _build(self, kind: Callable[..., Estimates], **details: Any) -> Estimates:
        count = len(self.estimates.times)
        normal = self.content["is_normal"]
        return kind(
            times=self.estimates.times,
            mean=self.estimates.mean,
            variance=self.estimates.variance,
            extra=replace(self.extra, _kept=self.kept[count:], _is_normal=normal),
            settings=self.content["settings"],
            _ensemble=self.estimates._ensemble,
            _kept=self.kept[:count],
            _last=self.last,
            _is_normal=normal,
            _is_forecast=self.content["is_forecast"],
            **details,
        )

    def _filter(self) -> Estimates:
        errors = dict(zip(self.content["with_mean_error"], self.mean_errors, strict=True))
        sample = Sample.empty() if self.last is None else self.last.sample
        return self._build(
            FilterResult,
            log_evidence=self.content["log_evidence"],
            diagnostics=[Diagnostics.from_json(entry) for entry in self.content["diagnostics"]],
            weights=sample.weights.copy(),
            labels=sample.labels.copy(),
            mean_error=[errors.get(i) for i in range(len(self.estimates.times))],
            diagnosis=self.content["diagnosis"],
            parameters={} if self.draws is None else self.draws.history,
            fields=self._fields(),
        )

    def _fields(self) -> dict[str, FieldEstimate]:
        pairs = zip(
            {} if self.draws is None else self.draws.summaries.items(), self.field_moments, strict=True
        )
        return {name: FieldEstimate(*moments, history) for (name, history), moments in pairs}

    def _smoother(self) -> Estimates:
        return self._build(
            SmootherResult,
            log_evidence=self.content["log_evidence"],
            log_weight_sd=self.content["log_weight_sd"],
            ancestors=self.content["ancestors"],
            acceptance=self.content["acceptance"],
        )

    def _posterior(self) -> Estimates:
        assert self.draws is not None
        length = len(self.estimates.times) + len(self.extra.times)
        paths = [
            split_path(self.estimates.times, self.extra.times, self.samples[first : first + length])
            for first in range(0, len(self.samples), length)
        ]
        return self._build(
            Posterior,
            history=self.draws.history,
            log_weights=self.draws.log_weights,
            acceptance={move: np.array(rates) for move, rates in self.content["acceptance"].items()},
            betas={move: np.array(betas) for move, betas in self.content["betas"].items()},
            paths=paths,
            statistics=self.draws.statistics,
            path_rhat=self.content["path_rhat"],
            fields=self._fields(),
        )
