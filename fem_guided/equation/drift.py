"""A term of `F` that is a user's function of `(t, x)`, and returns an expression or a linear form."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_base_form_operators

from ..fem.space import Space
from ..forms.form_term import FormTerm
from ..forms.integrals import Integral, integrals_in
from ..forms.pointwise import terminals
from ..forms.terms import Term
from ..forms.ufl_terms import ufl_term
from ..runtime.slow import warn_slow
from .called_term import CalledTerm, Evaluation
from .step_ends import StepEnds
from .time_series import during_step
from .tracing import Reads, State, Symbol, watching


@dataclass(frozen=True)
class _Trace:
    value: Any  # None if the function must be called at every step
    reads: Reads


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
        self._state = State(space.V)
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
        """With `t` as a symbol or, if the function cannot take that, as a number."""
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
    """Enough to tell the entries of a list apart."""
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
