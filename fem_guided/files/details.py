"""What each kind of result stores beside its means and variances, and how it is built again.

The details are entries of `result.json`. The samples are Functions: a filter's particles, or the states of a
sampler's paths, one path after another.
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..runs.posterior import FieldEstimate, Posterior
from ..runs.results import Diagnostics, Estimates, FilterResult, SmootherResult, split_path
from ..runtime import checks
from .draws import Draws


class Details(NamedTuple):
    entries: dict[str, Any]
    samples: list[fd.Function]  # this member's


def details_of(result: Any, members: MPI.Comm) -> Details:
    """Collective over the members that share the result's particles or paths."""
    entries: dict[str, Any]
    if isinstance(result, FilterResult):
        entries = {
            "weights": np.concatenate(members.allgather(result.weights)).tolist(),
            "labels": np.concatenate(members.allgather(result.labels)).tolist(),
            "kind": "filter",
            "log_evidence": result.log_evidence,
            "diagnostics": [asdict(entry) for entry in result.diagnostics],
            "diagnosis": result.diagnosis,
            "with_mean_error": [i for i, error in enumerate(result.mean_error) if error is not None],
        }
        return Details(entries, result.particles)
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
        count = len(content.get("labels", ()))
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
    draws: Draws | None
    field_moments: list[tuple[fd.Function, fd.Function]]  # the mean and the variance of each

    def result(self) -> Estimates:
        builders = {"filter": self._filter, "particle smoother": self._smoother, "posterior": self._posterior}
        return builders[self.content["kind"]]()

    def _build(self, kind: Callable[..., Estimates], **details: Any) -> Estimates:
        return kind(
            times=self.estimates.times,
            mean=self.estimates.mean,
            variance=self.estimates.variance,
            extra=self.extra,
            settings=self.content["settings"],
            _ensemble=self.estimates._ensemble,
            **details,
        )

    def _filter(self) -> Estimates:
        errors = dict(zip(self.content.get("with_mean_error", ()), self.mean_errors, strict=True))
        return self._build(
            FilterResult,
            log_evidence=self.content["log_evidence"],
            diagnostics=[Diagnostics.from_json(entry) for entry in self.content["diagnostics"]],
            _make_particles=lambda: self.samples,
            weights=np.array(self.content["weights"])[self.sample_numbers],
            labels=np.array(self.content["labels"], dtype=int)[self.sample_numbers],
            mean_error=[errors.get(i) for i in range(len(self.estimates.times))],
            diagnosis=self.content.get("diagnosis"),
        )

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
        pairs = zip(self.draws.summaries.items(), self.field_moments, strict=True)
        return self._build(
            Posterior,
            history=self.draws.history,
            log_weights=self.draws.log_weights,
            acceptance={move: np.array(rates) for move, rates in self.content["acceptance"].items()},
            betas={move: np.array(betas) for move, betas in self.content["betas"].items()},
            paths=paths,
            statistics=self.draws.statistics,
            fields={name: FieldEstimate(*moments, history) for (name, history), moments in pairs},
        )
