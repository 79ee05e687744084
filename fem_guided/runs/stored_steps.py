"""The estimates that a filter has made so far, as the arrays of a checkpoint."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from ..fem.fields import coefficients
from ..guides.intervals import Interval
from ..runtime.parallel import together
from ..runtime.store import Arrays, prefixed, section
from .problem import Setup
from .ranks import Ranks
from .results import Diagnostics, FilterStep, filter_step
from .samples import packed, unpacked

_PARAMETERS = "parameter_draws"
_MEAN_ERRORS = "diagnosis.mean_errors"  # of the last steps, if the filter estimates any


def estimates(ranks: Ranks, steps: list[FilterStep]) -> Arrays:
    """Return the means, the variances, the means' errors and the parameters, which all members share."""
    space = ranks.space
    means = [coefficients(f) for step in steps for f in (*step.extra.mean, step.mean)]
    variances = [coefficients(f) for step in steps for f in (*step.extra.variance, step.variance)]
    moments = np.zeros((2, len(means), max(space.size, space.nodal.size)))
    moments[0, :, : space.size] = means
    moments[1, :, : space.nodal.size] = variances
    errors = [coefficients(step.mean_error) for step in steps if step.mean_error is not None]
    draws = {name: np.array([step.parameters[name] for step in steps]) for name in steps[-1].parameters}
    return (
        {"estimates": moments}
        | prefixed(_PARAMETERS, draws)
        | ({_MEAN_ERRORS: np.array(errors)} if errors else {})
    )


def draws(steps: list[FilterStep]) -> Arrays:
    """Return this member's kept draws."""
    return packed([sample for step in steps for sample in (*step.extra._kept, step._kept)])


def restored(
    setup: Setup,
    intervals: list[Interval],
    diagnostics: list[dict[str, Any]],
    shared: Arrays,
    stored_draws: Iterable[Arrays],
) -> list[FilterStep]:
    """Build the steps again from `estimates` and each member's `draws`, with no more draws than this run
    keeps. Every rank calls this."""
    ranks, space = setup.ranks, setup.space
    counts = [len(interval.extra_steps) + 1 for interval in intervals]
    with together(ranks.world):
        samples = unpacked(stored_draws, sum(counts), ranks.members)
    kept = [None if sample is None else sample.thinned(setup.kept, ranks.members) for sample in samples]
    means = shared["estimates"][0, :, : space.size]
    variances = shared["estimates"][1, :, : space.nodal.size]
    steps = []
    for interval, stop, count, entry in zip(intervals, np.cumsum(counts), counts, diagnostics, strict=True):
        own = slice(stop - count, stop)
        record = Diagnostics.from_json(entry)
        steps.append(filter_step(ranks, interval.extra_times, means[own], variances[own], record, kept[own]))
    errors = shared.get(_MEAN_ERRORS, np.zeros(0))
    for i, error in enumerate(errors, len(steps) - len(errors)):
        steps[i] = replace(steps[i], mean_error=space.nodal.function(error, "mean_error"))
    draws = section(_PARAMETERS, shared)
    return [
        replace(step, parameters={name: draws[name][i] for name in draws}) for i, step in enumerate(steps)
    ]
