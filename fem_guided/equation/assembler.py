"""From a user's `SPDE` to operators on blocks."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import ufl

from ..algebra.fields import coefficients, filled
from ..algebra.linear import Linear
from ..algebra.pointwise import terminals
from ..algebra.terms import Term
from ..runtime import checks
from .amplitude import NoiseFactor
from .conditions import Conditions
from .drift import Local, is_function
from .linear_part import LinearPart
from .mass import mass_matrix, may_drive, null_vectors, species_of_components
from .nonlocal_drift import Nonlocal
from .spde import SPDE, space_of, stiffness_of
from .time_series import with_series
from .timed_term import in_time


@dataclass(frozen=True)
class _Forcing:
    value: Any  # kept alive, so that nothing else takes its `id`
    term: Term


class Assembler:
    """A model's operators at the present values of its parameters.

    `in_A`, `in_F` and their like are the Constants and Functions in each part of the model. They tell what
    must be assembled again when a parameter changes. `t0` is a time at which the model is defined.
    """

    def __init__(self, model: SPDE, t0: float) -> None:
        checks.instance("model", model, SPDE, "an fg.SPDE")
        self.model = model
        self.t0 = t0
        self.space = space_of(model)
        for drift in model._drifts:
            drift.update()
        parameters = model.parameters.values()
        self.conditions = Conditions(model.bcs, self.space, parameters)
        self._noise_factor = None if model.G is None else NoiseFactor(model.G, self.space, parameters)
        self.is_form = [
            isinstance(drift, Local) and isinstance(drift._trace.value, ufl.BaseForm)
            for drift in model._drifts
        ]
        self.in_A = terminals(model.A)
        self.in_M = terminals(model.M)
        self.in_F = with_series(set().union(*(drift.depends_on for drift in model._drifts)))
        self.in_G = set() if self._noise_factor is None else self._noise_factor.depends_on
        self.in_Q = model.Q.depends_on
        self.in_boundary = self.conditions.depends_on
        self.in_linear_part = self.in_A | self.in_M | self.in_Q | self.in_boundary
        # A called term reads the Functions as they are, so a guide that knows it must follow them.
        is_called = any(isinstance(drift, Local) and drift._trace.value is None for drift in model._drifts)
        self.in_forcing: set[Any] = set(model._fields.values()) if is_called else set()
        self._forcings: dict[int, _Forcing] = {}

    def linear_part(self) -> LinearPart:
        model = self.model
        space = self.space
        factor = self._noise_factor
        return LinearPart(
            space,
            stiffness=stiffness_of(model, space),
            mass=self._mass(),
            root=model.Q.root(space),
            boundary=self.conditions.assemble(self.t0),
            null_vectors=null_vectors(model.nullspace, space),
            amplitude=None if factor is None else factor.assemble(model.quadrature_degree),
            may_drive=cache(self._may_drive),
            lumped=model.lumped,
            theta=model.theta,
        )

    def changed_linear_part(self, part: LinearPart, changed: set[Any]) -> LinearPart:
        """It shares with `part` whatever these Constants do not touch."""
        model = self.model
        if changed & self.in_A:
            part = replace(part, stiffness=stiffness_of(model, self.space))
        if changed & self.in_M:
            part = replace(part, mass=self._mass())
        if changed & self.in_Q:
            part = replace(part, root=model.Q.root(self.space))
        if changed & self.in_boundary:
            part = replace(part, boundary=self.conditions.assemble(self.t0))
        return part

    def _mass(self) -> Linear | None:
        """None lets the schemes be exponential where `A = −rate I`. A field in `A` may make it so at some of
        its values, and the scheme must not jump there."""
        model = self.model
        if model.M is not None:
            return mass_matrix(model.M, self.space, model.lumped)
        if self.in_A.intersection(model._fields.values()) and not self.conditions.listed:
            return self.space.mass(model.lumped)
        return None

    def _may_drive(self, species: frozenset[int]) -> bool:
        components = [bool(species.intersection(own)) for own in species_of_components(self.space)]
        return any(
            components[drift._component]
            if isinstance(drift, Nonlocal)
            else may_drive(drift._trace.value, self.space, components)
            for drift in self.model._drifts
        )

    def terms(self) -> list[Term]:
        """The terms whose sum is `F`."""
        return [self._assemble(drift) for drift in self.model._drifts]

    def forcing(self, value: Any) -> Term:
        """The term of an auxiliary drift: a field, or a function of the symbol `t` that returns one."""

        def drift(t: Any, x: Any) -> Any:
            return value(t) if is_function(value) else value

        parameters = set(self.model.parameters.values())
        if id(value) not in self._forcings:
            scalars = self.model._scalars.values()
            term = self._assemble(Local("the auxiliary drift", drift, self.space, scalars, quiet=True))
            self._forcings[id(value)] = _Forcing(value, term)
            self.in_forcing = self.in_forcing | term.depends_on
        return self._forcings[id(value)].term.refreshed(parameters)

    def _assemble(self, drift: Local | Nonlocal) -> Term:
        return in_time(
            drift.assemble(self.space, self.model.lumped, self.model.quadrature_degree), self.space
        )

    def assign(self, values: Mapping[str, float | np.ndarray]) -> None:
        """Sets the model's parameters, by name. A Function takes its coefficients."""
        for name, value in values.items():
            if isinstance(value, np.ndarray):
                filled(self.model._fields[name], value)
            else:
                self.model.parameters[name].assign(value)

    @contextmanager
    def restoring(self) -> Iterator[None]:
        """Puts the parameters back afterwards, whatever happens."""
        scalars = {name: float(constant) for name, constant in self.model._scalars.items()}
        fields = {name: coefficients(function) for name, function in self.model._fields.items()}
        try:
            yield
        finally:
            self.assign(scalars)
            self.assign(fields)
