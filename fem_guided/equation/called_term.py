"""The term of a function that computes outside UFL, and so is called at every step."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import firedrake as fd
import numpy as np
import ufl
from ufl import classes as uc
from ufl.algorithms.map_integrands import map_integrands

from ..fem.space import Space, coefficients, filled
from ..forms.form_term import FormTerm
from ..forms.sparse_jacobian import sparse_jacobian
from ..forms.terms import Term
from ..forms.ufl_terms import as_sum, ufl_term
from ..linalg.linear import Scale, Sparse


@dataclass(frozen=True)
class Evaluation:
    """What the function returned at one time."""

    value: Any  # an expression or a linear form
    reads_state: bool  # if not, it holds for every state


class _Templates:
    """Terms for expressions and forms that differ in their numbers alone, so that each is compiled once.

    Every number, Constant and Function but the state is replaced by a placeholder that holds its values.
    """

    def __init__(self, space: Space, state: fd.Function, lumped: bool, degree: int | None) -> None:
        self._space = space
        self._state = state
        self._no_time = fd.Constant(0.0)  # the values' own is replaced like any other Constant
        self._lumped = lumped
        self._degree = degree
        self._placeholders: dict[tuple[int, Any], Any] = {}  # by position, and shape or function space
        self._terms: dict[Any, Term] = {}

    def term(self, evaluation: Evaluation) -> Term:
        """The term from states to loads. It is valid until the next call."""
        space = self._space
        value = evaluation.value
        time = self._no_time
        if isinstance(value, ufl.BaseForm) and not isinstance(value, ufl.Form):
            return FormTerm(space, as_sum(value), self._state, time)
        used: list[Any] = []
        known: dict[int, Any] = {}
        template = map_integrands(lambda integrand: self._replaced(integrand, used, known), value)
        is_form = isinstance(template, ufl.Form)
        form = template if is_form else fd.inner(template, space.v) * fd.dx(domain=space.mesh)
        is_assembled = is_form and evaluation.reads_state  # for a single state, that is the least work
        key = (is_form, is_assembled, form.signature(), *map(id, used))
        if key in self._terms:
            return self._terms[key].refreshed(set(used))
        term: Term
        if is_assembled:
            term = FormTerm(space, template, self._state, time)
        else:
            term = ufl_term(space, template, self._state, time, self._lumped, self._degree)
        to_loads = space.mass(self._lumped) if term.nodal else Scale(space.size)
        self._terms[key] = term.followed_by(to_loads, space)
        return self._terms[key]

    def _replaced(self, node: Any, used: list[Any], known: dict[int, Any]) -> Any:
        if id(node) in known:
            return known[id(node)]
        if isinstance(node, (uc.RealValue, fd.Constant, fd.Function)) and node is not self._state:
            result = self._placeholder(node, len(used))
            used.append(result)
        elif node._ufl_is_terminal_:
            result = node
        else:
            operands = [
                operand if _is_structural(node, position) else self._replaced(operand, used, known)
                for position, operand in enumerate(node.ufl_operands)
            ]
            result = node._ufl_expr_reconstruct_(*operands)
        known[id(node)] = result
        return result

    def _placeholder(self, node: Any, position: int) -> Any:
        if isinstance(node, fd.Function):
            key = (position, node.function_space())
            if key not in self._placeholders:
                self._placeholders[key] = fd.Function(node.function_space())
            return filled(self._placeholders[key], coefficients(node))
        key = (position, node.ufl_shape)
        if key not in self._placeholders:
            self._placeholders[key] = fd.Constant(np.zeros(node.ufl_shape))
        return self._placeholders[key].assign(node.dat.data_ro if node.ufl_shape else float(node))


def _is_structural(node: Any, position: int) -> bool:
    """Whether this operand is a whole exponent or the order of a Bessel function, which must stay numbers."""
    operand = node.ufl_operands[position]
    if isinstance(node, uc.Power) and position == 1:
        return isinstance(operand, uc.RealValue) and float(operand).is_integer()
    return isinstance(node, uc.BesselFunction) and position == 0


class CalledTerm(Term):
    """Calls `evaluate(start, t)` with `state` filled in: once for a block, or for each particle if it reads `state`.

    Its slope is a time and a state. The Jacobian there treats what was computed outside UFL as fixed. That
    may weaken a guide, but the weights stay exact.
    """

    def __init__(
        self,
        space: Space,
        evaluate: Callable[[float, float], Evaluation],
        state: fd.Function,
        parameters: Sequence[Any],
        lumped: bool,
        degree: int | None,
    ) -> None:
        super().__init__(Scale(space.size), nodal=False, depends_on=set(parameters))
        self._size = space.size
        self._evaluate = evaluate
        self._start: float | None = None  # of the step, if that is not the time of a call
        self._space = space
        self._state = state
        self._templates = _Templates(space, state, lumped, degree)
        self._parameters = parameters
        self._values = self._present_values()

    def _present_values(self) -> list[float]:
        return [float(parameter) for parameter in self._parameters]

    def _assign(self, values: list[float]) -> None:
        for parameter, value in zip(self._parameters, values, strict=True):
            if float(parameter) != value:
                parameter.assign(value)

    @contextmanager
    def _own_parameters(self) -> Iterator[None]:
        before = self._present_values()
        self._assign(self._values)
        try:
            yield
        finally:
            self._assign(before)

    def refreshed(self, changed: set[Any]) -> Self:
        term = copy.copy(self)
        term._values = self._present_values()
        return term

    def during(self, start: float) -> Term:
        term = copy.copy(self)
        term._start = start
        return term

    def assembled_jacobian(self, t: float, states: np.ndarray) -> Sparse | None:
        state = states.mean(axis=1, keepdims=True)
        with self._own_parameters():
            filled(self._state, state[:, 0])
            evaluation = self._evaluate(t if self._start is None else self._start, t)
            if isinstance(evaluation.value, fd.Cofunction):
                return None
            return sparse_jacobian(self._space, self._templates.term(evaluation), t, state)

    def __call__(self, t: float, states: np.ndarray) -> np.ndarray:
        loads = np.empty_like(states)
        with self._own_parameters():
            for column in range(states.shape[1]):
                filled(self._state, states[:, column])
                try:
                    evaluation = self._evaluate(t if self._start is None else self._start, t)
                except OverflowError:  # this particle blows up
                    loads[:, column] = np.nan
                    continue
                state = coefficients(self._state)  # the function may have changed it
                term = self._templates.term(evaluation)
                if not evaluation.reads_state:
                    loads[:, column:] = term(t, states[:, column:])
                    break
                loads[:, column] = term(t, state[:, None])[:, 0]
        return self.output @ loads

    def slope(self, t: float, states: np.ndarray) -> np.ndarray:
        return np.append(states.sum(axis=1), t * states.shape[1])

    def slope_size(self) -> int:
        return self._size + 1

    def jacobian(self, slope: np.ndarray, block: np.ndarray, transposed: bool = False) -> np.ndarray:
        state = slope[:-1].astype(float)
        t = float(slope[-1])
        with self._own_parameters():
            filled(self._state, state)
            evaluation = self._evaluate(t if self._start is None else self._start, t)
            if isinstance(evaluation.value, fd.Cofunction):
                return np.zeros_like(block)
            term = self._templates.term(evaluation)
            entries = term.slope(t, state[:, None])
        if transposed:
            return term.jacobian(entries, self.output.T @ block, transposed=True)
        return self.output @ term.jacobian(entries, block)
