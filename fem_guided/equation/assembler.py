"""From a user's `SPDE` to operators on blocks."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from ..algebra.elements import interpolating
from ..algebra.linear import Sparse
from ..algebra.pointwise import terminals
from ..algebra.space import coefficients
from ..algebra.terms import Term
from ..runtime import checks
from .drift import Local, is_function
from .nonlocal_drift import Nonlocal
from .spde import SPDE, space_of, stiffness_of


class Boundary(NamedTuple):
    """Dirichlet conditions as two vectors: `free * x + values` imposes them on `x`."""

    free: np.ndarray  # 0 at the Dirichlet rows, and 1 elsewhere
    values: np.ndarray  # the Dirichlet values at their rows, and 0 elsewhere


@dataclass(frozen=True)
class _Forcing:
    value: Any  # kept alive, so that nothing else takes its `id`
    term: Term


class Assembler:
    """A model's operators at the present values of its parameters.

    `in_A`, `in_F`, `in_Q`, `in_boundary` and `in_forcing` are the Constants and Functions in each part of the
    model. They tell what must be assembled again when a parameter changes.
    """

    def __init__(self, model: SPDE) -> None:
        checks.instance("model", model, SPDE, "an fg.SPDE")
        self.model = model
        self.space = space_of(model)
        for drift in model._drifts:
            drift.update()
        self.in_A = terminals(model.A)
        self.in_F = set().union(*(drift.depends_on for drift in model._drifts))
        self.in_Q = model.Q.depends_on
        self.in_boundary = terminals(*(bc._original_arg for bc in model.bcs))
        self.in_forcing: set[Any] = set()
        self._forcings: dict[int, _Forcing] = {}

    def stiffness(self) -> Sparse:
        """The matrix of the form `A`, before boundary conditions."""
        return stiffness_of(self.model, self.space)

    def boundary(self) -> Boundary | None:
        """The Dirichlet conditions, if there are any."""
        if not self.model.bcs:
            return None
        free = self.space.function(np.ones(self.space.size))
        values = fd.Function(self.model.V)
        for bc in self.model.bcs:
            bc.zero(free)
            interpolating(bc).apply(values)
        return Boundary(coefficients(free), coefficients(values))

    def terms(self) -> list[Term]:
        """The terms whose sum is `F`."""
        return [self._assemble(drift) for drift in self.model._drifts]

    def forcing(self, value: Any) -> Term:
        """The term of an auxiliary drift: a field, or a function of the symbol `t` that returns one."""

        def drift(t: Any, x: Any) -> Any:
            return value(t) if is_function(value) else value

        parameters = set(self.model.parameters.values())
        if id(value) not in self._forcings:
            term = self._assemble(Local("the auxiliary drift", drift, self.space, parameters))
            self._forcings[id(value)] = _Forcing(value, term)
            self.in_forcing = self.in_forcing | term.depends_on
        return self._forcings[id(value)].term.refreshed(parameters)

    def _assemble(self, drift: Local | Nonlocal) -> Term:
        return drift.assemble(self.space, self.model.lumped, self.model.quadrature_degree)

    def assign(self, values: Mapping[str, float]) -> None:
        """Sets the model's parameters, by name."""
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
