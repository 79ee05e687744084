"""A drift that is written in UFL."""

from collections.abc import Callable
from typing import Any

import firedrake as fd
import ufl

from ..algebra.pointwise import terminals
from ..algebra.space import Space
from ..algebra.terms import FormTerm, Term, Time, expression_term


class Local:
    """A user's `F(t, x)`. It is called once, with symbols."""

    def __init__(self, name: str, function: Callable[[Any, Any], Any], space: Space) -> None:
        self.state, self.time = fd.Function(space.V), Time(0.0)
        try:
            value = function(self.time, self.state)
        except TypeError as error:
            error.add_note(
                f"In {name}, t is symbolic, and so is x: use UFL's functions, such as fd.sin, on them."
            )
            raise
        if not isinstance(value, ufl.BaseForm):
            value = space.expression(f"the value of {name}", value)
        elif [argument.function_space() for argument in value.arguments()] != [space.V]:
            raise ValueError(
                f"a form from {name} must be linear in the test function of V, with no trial function"
            )
        self.value, self.depends_on = value, terminals(value)

    def assemble(self, space: Space, lumped: bool, quadrature_degree: int | None) -> Term:
        if isinstance(self.value, ufl.BaseForm):
            term: Term = FormTerm(space, self.value, self.state, self.time)
        else:
            term = expression_term(space, self.value, self.state, self.time, lumped, quadrature_degree)
        term.depends_on = self.depends_on
        return term


def is_function(value: Any) -> bool:
    """A Python function. UFL's objects can be called too."""
    return callable(value) and not isinstance(value, (ufl.classes.Expr, ufl.BaseForm))
