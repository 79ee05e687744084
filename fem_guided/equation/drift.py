"""A term of `F` that is a user's function of `(t, x)`, and returns an expression or a linear form.

`Local` calls the function with symbols, and compiles what it returns. A function that computes outside UFL
becomes a `CalledTerm`, which calls it at every step.
"""

import copy
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

import firedrake as fd
import numpy as np
import ufl
from ufl import classes as uc
from ufl.algorithms.analysis import extract_base_form_operators
from ufl.algorithms.map_integrands import map_integrands

from ..fem.fields import coefficients, filled
from ..fem.space import Space
from ..forms.integrals import Integral, integrals_in
from ..forms.pointwise import terminals
from ..forms.sparse_jacobian import sparse_jacobian
from ..forms.terms import FormTerm, Term
from ..forms.ufl_terms import as_sum, ufl_term
from ..linalg.linear import Scale, Sparse
from ..runtime.slow import warn_slow
from ..runtime.undocumented import with_operands
from .held_values import HeldValues
from .time_series import during_step
from .timed_term import StepEnds
from .tracing import Reads, StateSymbol, Symbol, watching


@dataclass(frozen=True)
class _Trace:
    value: Any  # None if the function must be called at every step
    reads: Reads


@dataclass(frozen=True)
class Evaluation:
    """What the function returned at one time."""

    value: Any  # an expression or a linear form
    reads_state: bool  # if not, it holds for every state


class Local:
    """A user's `F(t, x)`. Errors refer to it by `name`.

    If it only builds UFL, it is called once, with symbols. If it reads the numbers of `t`, of `x` or of one
    of the `parameters`, it is called at every step. Unless `quiet`, it warns once of a slow path.
    """

    def __init__(
        self,
        name: str,
        function: Callable[[Any, Any], Any],
        space: Space,
        parameters: Collection[Any],
        quiet: bool = False,
    ) -> None:
        self._quiet = quiet
        self._name = name
        self._function = function
        self._space = space
        self._parameters = list(parameters)
        self._state = StateSymbol(space.V)
        self._time = Symbol(0.0)
        self._trace = self._traced()
        self._last_call = _Trace(None, self._trace.reads)

    @property
    def depends_on(self) -> set[Any]:
        if self._trace.value is None:
            return set(self._parameters)  # any of them may be in a branch that is taken later
        return terminals(self._trace.value)

    def read_once(self) -> list[Any]:
        """The data whose numbers went into the expression."""
        return [] if self._trace.value is None else self._trace.reads.apart_from()

    def read_at_each_step(self) -> list[Any]:
        """The data that the last call used, if the function is called at every step."""
        if self._trace.value is not None:
            return []
        reads = Reads()
        fields = [field for field in terminals(self._last_call.value) if not isinstance(field, Integral)]
        for dat in [*self._last_call.reads.apart_from(), *(field.dat for field in fields)]:
            reads.add(dat)
        return reads.apart_from(self._time, *self._state.functions)

    def update(self) -> None:
        """Calls the function again if numbers that it read have changed."""
        if self._trace.value is not None and self._trace.reads.changed(self._space.comm):
            self._trace = self._traced()

    def assemble(self, space: Space, lumped: bool, quadrature_degree: int | None, steps: StepEnds) -> Term:
        """The term on blocks, at the present values of its Constants."""
        state = self._state.function
        if self._trace.value is None:
            self._warn_of_calls()
            evaluate = partial(self._evaluate, steps)
            return CalledTerm(space, evaluate, state, self._parameters, lumped, quadrature_degree)
        term = ufl_term(space, self._trace.value, state, self._time, lumped, quadrature_degree)
        if isinstance(term, FormTerm):
            self._warn("assembled for each particle", f"it holds {term.obstacle}, which has no compiled form")
        return term

    def _warn_of_calls(self) -> None:
        reads = self._trace.reads
        if self._state.is_among(reads):
            self._warn(
                "called for each particle",
                "it reads the numbers of x, as fd.assemble, fd.interpolate and x.dat do",
                "For an integral of the state, write fg.integral(form) in place of fd.assemble(form).",
            )
        else:
            self._warn(
                "called at each step",
                f"it makes a number of {'t' if reads.include(self._time) else 'a parameter'}",
                "Use UFL's functions on it, such as fd.sin, and fd.conditional in place of `if`.",
            )

    def _warn(self, cost: str, reason: str, remedy: str = "") -> None:
        if not self._quiet:
            warn_slow(f"{self._name} ({_described(self._function)})", cost, reason, remedy)
            self._quiet = True

    def _traced(self) -> _Trace:
        reads = Reads()
        self._time.is_known = False
        try:
            value = self._call(0.0, reads)
        except Exception:
            if not (self._state.is_among(reads) or reads.include(self._time)):
                raise
            return _Trace(None, reads)  # it need not be defined at these values; a run will tell
        value = self._checked(value)
        if self._state.is_among(reads) or reads.include(self._time, *self._parameters):
            return _Trace(None, reads)
        reads.remember()
        return _Trace(value, reads)

    def _evaluate(self, steps: StepEnds, start: float, t: float) -> Evaluation:
        reads = Reads()
        self._time.is_known = True
        with during_step(start, steps.after(start)):
            value = self._checked(self._call(t, reads))
        self._last_call = _Trace(value, reads)
        return Evaluation(value, reads_state=self._state.is_among(reads) or bool(integrals_in(value)))

    def _call(self, t: float, reads: Reads) -> Any:
        """Calls the function with `t` as a symbol or, if it cannot take that, as a number."""
        self._time.assign(t)
        try:
            with watching(reads):
                return _interpolated(self._function(self._time, self._state.function))
        except Exception as error:
            symbolic_error = error
        try:
            with watching(reads):
                value = _interpolated(self._function(float(t), self._state.function))
        except Exception as error:
            if str(error) != str(symbolic_error):
                error.add_note(f"That was with t as a number. With t as a symbol: {symbolic_error!r}")
            error.add_note(
                f"In {self._name}, x is a field: use UFL's functions on it, such as fd.sin, fd.max_value, "
                "and fd.conditional in place of `if`. In a form, wrap a number that may be 0 in fd.Constant."
            )
            raise
        reads.add(self._time.dat)
        return value

    def _checked(self, value: Any) -> Any:
        if not isinstance(value, ufl.BaseForm):
            value = self._space.expression(f"the value of {self._name}", value)
        elif argument_spaces(value) != [self._space.V]:
            raise ValueError(
                f"a form from {self._name} must be linear in the test function of V, with no trial function"
            )
        return self._substituted(value)

    def _substituted(self, value: Any) -> Any:
        for integral in integrals_in(value):
            integral.form = self._substituted(integral.form)
        return self._state.substituted(value)


def _described(function: Any) -> str:
    """The function's name and line, which tell the entries of a list apart."""
    code = getattr(function, "__code__", None)
    if code is None:
        return repr(function)
    return f"{code.co_name} at {Path(code.co_filename).name}:{code.co_firstlineno}"


def _interpolated(value: Any) -> Any:
    """The value with each symbolic `fd.interpolate` in it carried out."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, (list, tuple)):
        return [_interpolated(entry) for entry in value]
    if isinstance(value, ufl.BaseForm) and not isinstance(value, ufl.Form):
        is_field = [type(argument) for argument in value.arguments()] == [fd.Coargument]
        return fd.assemble(value) if is_field else value
    if not isinstance(value, (ufl.classes.Expr, ufl.Form)):
        return value
    operators = [found for found in extract_base_form_operators(value) if len(found.arguments()) == 1]
    return ufl.replace(value, {found: fd.assemble(found) for found in operators}) if operators else value


def argument_spaces(form: Any) -> list[Any]:
    """The spaces of a form's test function and, if it has one, of its trial function."""
    return [argument.function_space() for argument in form.arguments()]


def is_function(value: Any) -> bool:
    """Whether this is a Python function. UFL's objects can be called too."""
    return callable(value) and not isinstance(value, (ufl.classes.Expr, ufl.BaseForm))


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
        elif isinstance(node, uc.Terminal):
            result = node
        else:
            operands = [
                operand if _is_structural(node, position) else self._replaced(operand, used, known)
                for position, operand in enumerate(node.ufl_operands)
            ]
            result = with_operands(node, operands)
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
    """Calls `evaluate(start, t)` with `state` filled in, where `start` is that of the step. It does so once
    for a block, or for each particle if the function reads `state`.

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
        self._values = HeldValues(self._parameters)

    def refreshed(self, changed: set[Any]) -> Self:
        term = copy.copy(self)
        term._values = HeldValues(self._parameters)
        return term

    def during(self, start: float) -> Term:
        term = copy.copy(self)
        term._start = start
        return term

    def assembled_jacobian(self, t: float, states: np.ndarray) -> Sparse | None:
        state = states.mean(axis=1, keepdims=True)
        with self._values.in_force():
            filled(self._state, state[:, 0])
            evaluation = self._evaluate(t if self._start is None else self._start, t)
            if isinstance(evaluation.value, fd.Cofunction):
                return None
            return sparse_jacobian(self._space, self._templates.term(evaluation), t, state)

    def __call__(self, t: float, states: np.ndarray) -> np.ndarray:
        loads = np.empty_like(states)
        with self._values.in_force():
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
        with self._values.in_force():
            filled(self._state, state)
            evaluation = self._evaluate(t if self._start is None else self._start, t)
            if isinstance(evaluation.value, fd.Cofunction):
                return np.zeros_like(block)
            term = self._templates.term(evaluation)
            entries = term.slope(t, state[:, None])
        if transposed:
            return term.jacobian(entries, self.output.T @ block, transposed=True)
        return self.output @ term.jacobian(entries, block)
