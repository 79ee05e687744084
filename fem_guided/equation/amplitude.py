"""The factor `G(t, x)` of the noise."""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from ..fem.fields import scalar_parts
from ..fem.space import Space
from ..forms.c_code import NotPointwise
from ..forms.pointwise import Pointwise
from ..forms.terms import Points, PointTerm, Term, at_nodes, placement
from ..linalg.linear import Linear, Scale
from .drift import is_function
from .time_series import with_series
from .timed_term import StepEnds, in_time
from .tracing import Reads, StateSymbol, Symbol, watching

_STAY_IN_UFL = (
    "G is called once, with symbols: use UFL's functions on them, such as fd.exp, and fd.conditional in "
    "place of `if`."
)


@dataclass(frozen=True)
class Amplitude:
    """`G(t, x)` times a field `w` is `from_points (term(t, x) * to_points w)`.

    That gives values at the nodes if the term is `nodal`, and otherwise loads.
    """

    term: Term
    to_points: Linear
    from_points: Linear
    reads_state: bool


class TracedAmplitude:
    """A user's `G(t, x)`. Each of its entries multiplies one component of the noise, and drives another."""

    def __init__(
        self,
        function: Callable[[Any, Any], Any],
        space: Space,
        parameters: Collection[Any],
        steps: StepEnds | None = None,
    ) -> None:
        if not is_function(function):
            raise TypeError("G must be a function of (t, x), such as lambda t, x: x")
        self._space = space
        self._steps = steps
        state = StateSymbol(space.V)
        time = Symbol(0.0)
        reads = Reads()
        try:
            with watching(reads):
                value = _expression(function(time, state.function))
        except Exception as error:
            error.add_note(f"This was in G. {_STAY_IN_UFL}")
            raise
        if state.is_among(reads) or reads.include(time, *parameters):
            raise ValueError(f"G computes with t, x or a parameter outside UFL. {_STAY_IN_UFL}")
        self.read_once = reads.apart_from()
        self._driven, self._driving, entries = _entries(state.substituted(value), space)
        self._entries = ufl.as_vector(entries)
        try:
            self._function = Pointwise(self._entries, [state.function], time)
        except NotPointwise as error:
            raise ValueError(f"G acts point by point, and cannot hold {error}") from None
        self.depends_on = with_series(self._function.depends_on) - {state.function}

    def assemble(self, quadrature_degree: int | None) -> Amplitude:
        """`G` at the nodes if they suffice, so that a population that is 0 at a node has no noise there."""
        space = self._space
        has_gradient = any(entry.order for entry in self._function.inputs)
        if (
            space.is_nodal
            and not has_gradient
            and len({component.space for component in space.components}) == 1
        ):
            with suppress(NotPointwise):
                points = at_nodes(space, self._function, 0)
                to_points = placement(space, self._driving).T
                return self._amplitude(points, to_points, placement(space, self._driven), nodal=True)
        if quadrature_degree is None:
            estimate = int(np.max(estimate_total_polynomial_degree(expand_derivatives(self._entries))))
            quadrature_degree = min(estimate + 2 * space.degree, 4 * space.degree)
        rule = space.quadrature(max(quadrature_degree, 1))
        parts = scalar_parts(space.u)
        gather = rule.sampling([entry.of(space.u) for entry in self._function.inputs])
        return self._amplitude(
            Points(len(rule.weights), space.fast(gather), rule.values),
            rule.sampling([parts[j] for j in self._driving]),
            rule.sampling([parts[i] for i in self._driven], weight_power=1).T,
            nodal=False,
        )

    def _amplitude(self, points: Points, to_points: Linear, from_points: Linear, nodal: bool) -> Amplitude:
        space = self._space
        term = PointTerm(self._function, points, space.fast(Scale(to_points.shape[0])), nodal)
        return Amplitude(
            in_time(term, space, self._steps), to_points, from_points, bool(self._function.inputs)
        )


def _expression(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, ufl.BaseForm) or value is None:
        raise TypeError(f"G must return a UFL expression, not {type(value).__name__}")
    return ufl.as_tensor(value) if isinstance(value, (list, tuple)) else ufl.as_ufl(value)


def _entries(value: Any, space: Space) -> tuple[list[int], list[int], list[Any]]:
    """The rows, the columns and the entries of `G` as a matrix, without those that are 0."""
    shape = space.u.ufl_shape
    count = len(scalar_parts(space.u))
    if value.ufl_shape == ():
        matrix = {(i, i): value for i in range(count)}
    elif value.ufl_shape == shape:
        matrix = {(i, i): entry for i, entry in enumerate(scalar_parts(value))}
    elif value.ufl_shape == (count, count):
        matrix = {(i, j): value[i, j] for i in range(count) for j in range(count)}
    else:
        raise ValueError(
            f"G has shape {value.ufl_shape}, but the state has shape {shape}. It must be a scalar, have an "
            "entry for each component, or be a square matrix"
        )
    kept = {place: entry for place, entry in matrix.items() if not isinstance(entry, ufl.classes.Zero)}
    kept = kept or {(0, 0): matrix[0, 0]}
    return [i for i, _ in kept], [j for _, j in kept], list(kept.values())
