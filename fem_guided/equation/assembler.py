"""The operators of a model."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..algebra.linear import Sparse
from ..algebra.pointwise import terminals
from ..algebra.terms import Term
from ..runtime import checks
from .drift import Local, is_function
from .spde import SPDE


class Assembler:
    """A model's operators at the present values of its parameters, and which parameters each depends on."""

    def __init__(self, model: SPDE) -> None:
        checks.instance("model", model, SPDE, "an fg.SPDE")
        self.model, self.space = model, model._space()
        self.in_A = terminals(model.A)
        self.in_boundary = terminals(*(bc._original_arg for bc in model.bcs))
        self.in_Q = model.Q.depends_on
        self.in_F = set().union(*(term.depends_on for term in model._terms))
        self.in_forcing: set[Any] = set()
        self._forcings: dict[int, tuple[Term, Any]] = {}

    def stiffness(self) -> Sparse:
        return self.model._stiffness(self.space)

    def boundary(self) -> tuple[np.ndarray, np.ndarray] | None:
        return self.model._boundary(self.space)

    def terms(self) -> list[Term]:
        return [
            term.assemble(self.space, self.model.lumped, self.model.quadrature_degree)
            for term in self.model._terms
        ]

    def forcing(self, value: Any) -> Term:
        """The term of an auxiliary drift: a field, or a function of the symbol `t` that returns one."""
        if id(value) not in self._forcings:
            local = Local(
                "the auxiliary drift", lambda t, x: value(t) if is_function(value) else value, self.space
            )
            term = local.assemble(self.space, self.model.lumped, self.model.quadrature_degree)
            self._forcings[id(value)], self.in_forcing = (term, value), self.in_forcing | term.depends_on
        return self._forcings[id(value)][0].refreshed(set(self.model.parameters.values()))

    def assign(self, values: Mapping[str, float]) -> None:
        for name, value in values.items():
            self.model.parameters[name].assign(value)

    @contextmanager
    def restoring(self) -> Iterator[None]:
        """Puts the parameters back afterwards, whatever happens."""
        before = {name: float(constant) for name, constant in self.model.parameters.items()}
        try:
            yield
        finally:
            self.assign(before)
