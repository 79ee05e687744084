"""A term of `F` that is written in UFL: an expression or a linear form."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import ufl

from ..algebra.pointwise import terminals
from ..algebra.space import Space
from ..algebra.terms import FormTerm, Term, expression_term


class Time(fd.Constant):
    """The `t` that users' functions receive. As a plain number it would be frozen without notice."""

    def evaluate(self, *arguments: Any) -> Any:
        raise TypeError("t has no numerical value")

    __float__ = evaluate


class Local:
    """A user's `F(t, x)`. It is called once, with symbols. Errors refer to it by `name`."""

    def __init__(self, name: str, function: Callable[[Any, Any], Any], space: Space) -> None:
        self.state = fd.Function(space.V)
        self.time = Time(0.0)
        try:
            value = function(self.time, self.state)
        except TypeError as error:
            error.add_note(
                f"In {name}, t is symbolic, and so is x: use UFL's functions, such as fd.sin, on them."
            )
            raise
        if not isinstance(value, ufl.BaseForm):
            value = space.expression(f"the value of {name}", value)
        elif argument_spaces(value) != [space.V]:
            raise ValueError(
                f"a form from {name} must be linear in the test function of V, with no trial function"
            )
        self.value = value
        self.depends_on = terminals(value)

    def assemble(self, space: Space, lumped: bool, quadrature_degree: int | None) -> Term:
        """The term on blocks, at the present values of its Constants."""
        if isinstance(self.value, ufl.BaseForm):
            return FormTerm(space, self.value, self.state, self.time, self.depends_on)
        return expression_term(space, self.value, self.state, self.time, lumped, quadrature_degree)


def argument_spaces(form: Any) -> list[Any]:
    """The spaces of a form's test function and, if it has one, of its trial function."""
    return [argument.function_space() for argument in form.arguments()]


def is_function(value: Any) -> bool:
    """Whether this is a Python function. UFL's objects can be called too."""
    return callable(value) and not isinstance(value, (ufl.classes.Expr, ufl.BaseForm))
