"""The symbol for an integral of the state."""

from typing import Any

import firedrake as fd
import ufl
from ufl import classes as uc
from ufl.algorithms.analysis import extract_type

from ..runtime.undocumented import ComputedConstant


class Integral(ComputedConstant):
    """A Constant whose value is that of a form without arguments.

    A compiled term takes it as a function of each particle. Whoever else reads its number has it assembled.
    """

    def __init__(self, form: ufl.BaseForm) -> None:
        super().__init__(0.0)
        self.form = form

    def compute(self) -> float:
        for inner in integrals_in(self.form):
            inner.update()
        return fd.assemble(self.form)

    def __repr__(self) -> str:
        return f"Integral(count={self.count()})"

    def __str__(self) -> str:
        return f"integral({self.form})"


def integrals_in(value: Any) -> list[Integral]:
    """The integrals in an expression or a form, oldest first, without those that are nested in others."""
    found: set[Integral] = set()
    if isinstance(value, uc.FormSum):
        for part in (*value.components(), *value.weights()):
            found.update(integrals_in(part))
    elif isinstance(value, (uc.Expr, uc.Form)):
        found.update(node for node in extract_type(value, fd.Constant) if isinstance(node, Integral))
    return sorted(found, key=Integral.count)


def integral(form: ufl.BaseForm) -> Integral:
    """An integral of the state, as a symbol for use inside `F`.

    It stands where `fd.assemble(form)` would, and keeps `F` in the compiled loop.

    Parameters
    ----------
    form : form
        Any form without test or trial functions. It may hold `x`, `t`, Constants, Functions and other
        integrals, and may be over cells, facets or subdomains.

    Returns
    -------
    UFL expression
        A scalar that is the same everywhere, for use in expressions and in forms.

    Examples
    --------
    Growth that is limited by the whole population:

    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> model = fg.SPDE(V, F=lambda t, x: x * (1 - fg.integral(x**2 * fd.dx)), Q=fg.Matern(V, 1.0, 2.0))
    """
    if not isinstance(form, ufl.BaseForm):
        raise TypeError(f"fg.integral takes a form, such as x**2 * fd.dx, not {type(form).__name__}")
    if form.arguments():
        raise ValueError("the form in fg.integral must be a number, with no test or trial function")
    return Integral(form)
