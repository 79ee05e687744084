"""The warning that a parameter with a prior changes nothing.

A Constant can be lost on its way into a model, and a user's likelihood can read one unseen. So parameters are
judged by what they do to a trial path with fixed noise, and to its weight.
"""

from collections.abc import Iterator

import numpy as np

from ..guides.base import Unguided
from ..guides.proposal import Proposal
from ..learning.fields import UnknownField
from ..runtime.parallel import everywhere
from ..runtime.random import Stream
from .target import ONE_LABEL, TargetDensity


def warn_of_unused_parameters(target: TargetDensity, first_values: np.ndarray) -> None:
    """`first_values` are those at which a chain starts."""
    if not target.priors.names and not target.fields:
        return
    trials = _Trials(target)
    unused = [name for j, name in enumerate(target.priors.names) if trials.is_unused(j, first_values)]
    unused += [field.name for field in target.fields if trials.is_unused_field(field, first_values)]
    for name in unused:
        target.problem.ranks.warn(
            f"{name!r} changes nothing in a trial of the model, x0 and the likelihood: if it appears nowhere "
            "in them, its posterior is its prior. Was it made a float, or copied into another Constant? "
            "Use the Constant itself, and fd.as_vector for a vector."
        )


class _Trials:
    """Unguided paths from one noise, at any values of the parameters."""

    def __init__(self, target: TargetDensity) -> None:
        self._target = target
        problem = target.problem
        stream = Stream("unused parameters")
        steps = sum(len(interval.times) - 1 for interval in problem.intervals)
        self._noise = problem.stepper.source.draw(stream, ONE_LABEL, range(steps))
        self._x0_noise = problem.start.noise(stream, ONE_LABEL)
        self._field_noise = target.fields.draw(stream)
        self._outcomes: dict[bytes, np.ndarray | None] = {}

    def is_unused(self, j: int, first_values: np.ndarray) -> bool:
        """Whether some trials could be compared, and parameter `j` changed none of them."""
        compared = False
        for values, moved in self._pairs(j, first_values):
            before = self._outcome(values)
            after = self._outcome(moved)
            if before is None and after is None:
                continue
            if before is None or after is None:
                return False
            if not everywhere(self._target.problem.space.comm, np.allclose(before, after, 1e-13, 0)):
                return False
            compared = True
        return compared

    def is_unused_field(self, field: UnknownField, first_values: np.ndarray) -> bool:
        at_its_mean = self._field_noise.copy()
        at_its_mean[field.rows] = 0
        for values in (first_values, *self._target.priors.ranges.T):
            before = self._outcome(values)
            after = self._run(values, at_its_mean)
            if before is None or after is None:
                return False
            if not everywhere(self._target.problem.space.comm, np.allclose(before, after, 1e-13, 0)):
                return False
        return True

    def _pairs(self, j: int, first_values: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Values that differ in parameter `j`. The others vary too, since one at 0 may switch it off."""
        priors = self._target.priors
        for values in (first_values, *priors.ranges.T):
            for other in dict.fromkeys([*priors.ranges[j], *priors.extents[j]]):
                moved = values.copy()
                moved[j] = other
                if other != values[j]:
                    yield values, moved

    def _outcome(self, values: np.ndarray) -> np.ndarray | None:
        if values.tobytes() not in self._outcomes:
            self._outcomes[values.tobytes()] = self._run(values, self._field_noise)
        return self._outcomes[values.tobytes()]

    def _run(self, values: np.ndarray, field_noise: np.ndarray) -> np.ndarray | None:
        """The path's states and log weights. None if it blows up, or the model does not allow the values."""
        target = self._target
        try:
            model = target.model(values, field_noise)
            start = model.start
            assert start is not None
            with model.in_force():
                free = Proposal(model.stepper, start, model.intervals, Unguided(), target.guide_memory)
                path = free.run(start.mean[:, None].copy(), self._x0_noise, self._noise)
        except (ValueError, ArithmeticError, RuntimeError):
            return None
        if not np.isfinite(path.log_weights).all():
            return None
        return np.concatenate([start.mean, np.ravel(path.ends), path.log_weights.ravel()])
