"""What weighted draws say: quantiles and chances at each node, and the values of any functional."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..equation.sensors import Sensors
from ..fem.fields import filled
from ..fem.space import Space
from ..runtime import checks
from ..runtime.parallel import together, total
from ..runtime.team import Team
from .ranks import Ranks
from .row_shares import row_groups
from .same_mesh import CoefficientMap
from .samples import Sample, in_label_order

_ROUNDING = 1e-9  # of a sum of weights


def weighted_quantile(values: np.ndarray, weights: np.ndarray, level: float) -> np.ndarray:
    """Return where the distribution function along the last axis reaches `level`, or the middle of a stretch
    on which it equals it."""
    if np.ptp(weights):
        order = np.argsort(values, axis=-1)
        ordered = np.take_along_axis(values, order, axis=-1)
        below = np.cumsum(weights[order], axis=-1)
    else:
        ordered = np.sort(values, axis=-1)
        below = np.cumsum(weights).reshape((1,) * (values.ndim - 1) + (-1,))
    slack = min(_ROUNDING, level / 2, (1 - level) / 2)
    ends = [(below < (level + gap) * below[..., -1:]).sum(axis=-1, keepdims=True) for gap in (-slack, slack)]
    low, high = (np.take_along_axis(ordered, end, axis=-1)[..., 0] for end in ends)
    return (low + high) / 2


def at_nodes(space: Space, sample: Sample) -> np.ndarray:
    """Return the draws' values, with the axes (node, draw)."""
    block = sample.states.T
    return block if space.is_nodal else space.to_nodal @ np.ascontiguousarray(block)


def nodal_quantile(ranks: Ranks, sample: Sample, level: float) -> np.ndarray:
    """Each member sorts all the draws at its share of a few nodes at a time."""
    team = Team(ranks.members)
    weights = team.joined(sample.shares(ranks.members))
    values = at_nodes(ranks.space, sample)
    result = np.empty(len(values))
    for rows in row_groups(len(values), len(weights)):
        share = team.transposed(np.ascontiguousarray(values[rows, None]))[:, 0]
        result[rows] = team.joined(weighted_quantile(share, weights, level))
    return result


def nodal_exceedance(ranks: Ranks, sample: Sample, thresholds: np.ndarray) -> np.ndarray:
    above = at_nodes(ranks.space, sample) > thresholds[:, None]
    return np.minimum(total(ranks.members, above @ sample.shares(ranks.members)), 1)


@dataclass(frozen=True, repr=False)
class Draws:
    """Weighted draws of a functional, the same on every rank.

    values: (time, draw), and then the functional's own shape, such as (sensor,).
    weights: (time, draw). They sum to 1 at each time.
    names: of the sensors, if they have any.

    For one time, chosen by `at=`, `times` is a number and the arrays have no axis of time.
    """

    times: Any
    values: np.ndarray
    weights: np.ndarray
    names: tuple[str, ...] | None = field(default=None)

    def mean(self) -> np.ndarray:
        return self._by_time(lambda values, weights: values @ weights)

    def quantile(self, level: float) -> np.ndarray:
        level = checks.fraction("level", level, zero=False, one=False)
        return self._by_time(lambda values, weights: weighted_quantile(values, weights, level))

    def exceedance(self, threshold: Any) -> np.ndarray:
        """The probability of a value above `threshold`: a number, or one for each sensor."""
        limits = checks.array("threshold", threshold)[..., None]
        return self._by_time(lambda values, weights: np.minimum((values > limits) @ weights, 1))

    def _by_time(self, statistic: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
        def of(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
            return statistic(np.moveaxis(values[weights > 0], 0, -1), weights[weights > 0])

        if self.weights.ndim == 1:
            return of(self.values, self.weights)[()]
        return np.array([of(*pair) for pair in zip(self.values, self.weights, strict=True)])

    def __repr__(self) -> str:
        return f"<Draws: {self.weights.shape[-1]} at {np.size(self.times)} times>"


def draws_of(ranks: Ranks, times: np.ndarray, samples: Sequence[Sample], functional: Any) -> Draws:
    evaluate = _evaluator(ranks, functional)
    members = ranks.members
    values = []
    weights = []
    for sample in samples:
        with together(members):
            own = evaluate(sample.states)
        values.append(in_label_order(sample.labels, own, members))
        weights.append(in_label_order(sample.labels, sample.shares(members), members))
        ranks.collect_garbage()

    # A run that was resumed with a larger `keep` has fewer draws at its early times.
    most = max(map(len, weights))
    values = [own[np.arange(most) % len(own)] for own in values]
    weights = [np.pad(own, (0, most - len(own))) for own in weights]
    names = functional.names if isinstance(functional, Sensors) else None
    return Draws(times.copy(), np.array(values), np.array(weights), names)


def _evaluator(ranks: Ranks, functional: Any) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that takes states, one to a row, to the functional's values along the first axis."""
    space = ranks.space
    if isinstance(functional, Sensors):
        return _linear(space, functional.V, functional.rows, "the sensors")
    if isinstance(functional, ufl.BaseForm):
        if len(functional.arguments()) != 1:
            raise ValueError(
                "a form must be linear in one test function, as v * dx is. For anything else give a function "
                "of the state, such as lambda x: x**2 * dx"
            )
        V = functional.arguments()[0].function_space()
        row = np.concatenate([part.data_ro.ravel() for part in fd.assemble(functional).dat])
        return _linear(space, V, row, "the form")
    if isinstance(functional, ufl.core.expr.Expr) or not callable(functional):
        raise TypeError(
            "functional must be sensors, a linear form, or a function of a Function that returns numbers or "
            f"a form, not {type(functional).__name__}"
        )
    return _Called(space, functional)


def _linear(space: Space, V: Any, rows: Any, what: str) -> Callable[[np.ndarray], np.ndarray]:
    carry = CoefficientMap(space, space if space.V == V else Space(V), what)
    return lambda states: total(space.comm, rows @ carry(states).T).T


class _Called:
    """A user's function, which gets the draws one by one in the same Function."""

    def __init__(self, space: Space, function: Callable[[fd.Function], Any]) -> None:
        self._function = function
        self._state = fd.Function(space.V, name="draw")
        self._form: ufl.Form | None = None

    def __call__(self, states: np.ndarray) -> np.ndarray:
        return np.array([self._value(self._function(filled(self._state, state))) for state in states])

    def _value(self, returned: Any) -> np.ndarray:
        if isinstance(returned, ufl.Form) and not returned.arguments():
            if self._form is None or not self._form.equals(returned):
                self._form = returned  # a form remembers how it was assembled
            returned = fd.assemble(self._form)
        if returned is None or isinstance(returned, (ufl.BaseForm, ufl.core.expr.Expr)):
            raise TypeError(
                "the functional must return numbers, or a form without a test function, not "
                f"{type(returned).__name__}"
            )
        return checks.array("what the functional returns", returned)
