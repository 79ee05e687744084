"""From a user's `SPDE` to operators on blocks."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from ..fem.space import Space
from ..forms.pointwise import terminals
from ..forms.terms import Term
from ..linalg.linear import Linear, Scale
from ..runtime import checks
from .amplitude import TracedAmplitude
from .bounds import bounds_on
from .conditions import Conditions
from .drift import Local, is_function
from .held_values import Assigned, Value
from .linear_part import (
    LinearPart,
    mass_matrix,
    mass_of_components,
    may_drive,
    null_vectors,
    species_of_components,
)
from .nonlocal_drift import Nonlocal
from .spde import SPDE, space_of, stiffness_of
from .time_series import with_series
from .timed_term import StepEnds, in_time
from .user_solver import Failure, UserSolver


@dataclass(frozen=True)
class _Forcing:
    value: Any  # kept alive, so that nothing else takes its `id`
    term: Term


class Assembler:
    """A model's operators at the present values of its parameters.

    `in_A`, `in_F` and their like are the Constants and Functions in each part of the model. They tell what
    must be assembled again when a parameter changes. `t0` is a time at which the model is defined.
    `F` and `G` average their series over `steps_of_drift` and `steps_of_noise`, once these are known.
    """

    def __init__(self, model: SPDE, t0: float, space: Space | None = None) -> None:
        checks.instance("model", model, SPDE, "an fg.SPDE")
        self.model = model
        self.t0 = t0
        self.space = space or space_of(model)
        self.failure = Failure()
        self.steps_of_noise = StepEnds()
        self.steps_of_drift = StepEnds()
        self._locals = [*model._drifts, *filter(None, [model._nonlinear_mass])]
        for drift in self._locals:
            drift.update()
        parameters = model.parameters.values()
        self.conditions = Conditions(model.bcs, self.space, parameters)
        self._noise_factor = (
            None if model.G is None else TracedAmplitude(model.G, self.space, parameters, self.steps_of_noise)
        )
        self.in_A = terminals(model.A)
        self.in_M = terminals(model.M) if model._nonlinear_mass is None else set()
        self.in_F = with_series(set().union(*(drift.depends_on for drift in model._drifts)))
        if model._nonlinear_mass is not None:
            self.in_F |= model._nonlinear_mass.depends_on
        if model.step is not None:
            self.in_F |= set(parameters)
        self.in_G = set() if self._noise_factor is None else self._noise_factor.depends_on
        self.in_Q = model.Q.depends_on
        self.in_boundary = self.conditions.depends_on
        self.in_linear_part = self.in_A | self.in_M | self.in_Q | self.in_boundary
        # A called term reads the Functions as they are, so a guide that knows it must follow them.
        self.is_called = any(
            isinstance(drift, Local) and drift._trace.value is None for drift in model._drifts
        )
        self.in_forcing: set[Any] = set(model._fields.values()) if self.is_called else set()
        self._forcings: dict[int, _Forcing] = {}
        self._in_force: dict[str, Value] = {}

    def read_once(self) -> list[Any]:
        """The data that the user's functions made numbers of, when they were called with symbols."""
        dats = [] if self.conditions.slow_because else self.conditions.data_read()
        for drift in self._locals:
            dats += drift.read_once() if isinstance(drift, Local) else drift._reads.apart_from()
        return dats if self._noise_factor is None else dats + self._noise_factor.read_once

    def read_at_each_step(self) -> list[Any]:
        """The data of those that are called at every step."""
        dats = self.conditions.data_read() if self.conditions.slow_because else []
        for drift in self._locals:
            dats += drift.read_at_each_step() if isinstance(drift, Local) else []
        return dats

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
            scheme=model.scheme,
            has_own_solver=model.step is not None,
            bounds=bounds_on(space, model.bounds),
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
        """None lets the steps be exponential where `A = −rate I`. A field in `A` may make it so at some of
        its values, and the scheme must not jump there."""
        model = self.model
        if model._nonlinear_mass is not None:
            return mass_of_components(model._nonlinear_mass._trace.value, self.space, model.lumped)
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

    def nonlinear_mass(self) -> Term | None:
        """The term from states to loads that stands under the time derivative, if `M` is a function."""
        if self.model._nonlinear_mass is None:
            return None
        space = self.space
        term = self._assemble(self.model._nonlinear_mass)
        return term.followed_by(space.mass(self.model.lumped) if term.nodal else Scale(space.size), space)

    def user_solver(self) -> UserSolver | None:
        model = self.model
        if model.step is None:
            return None
        return UserSolver(model.step, self.space, model.parameters.values(), self.failure)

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
        settings = (self.space, self.model.lumped, self.model.quadrature_degree)
        steps = self.steps_of_drift
        term = drift.assemble(*settings, steps) if isinstance(drift, Local) else drift.assemble(*settings)
        return in_time(term, self.space, steps)

    def assigned(self, values: Mapping[str, Value]) -> AbstractContextManager[None]:
        """Within the block, the parameters with these names have these values.

        A value that an enclosing block has assigned is not written again, which makes nested blocks cheap.
        """
        new = {name: value for name, value in values.items() if value is not self._in_force.get(name)}
        return self._assigned(new) if new else nullcontext()

    @contextmanager
    def _assigned(self, values: dict[str, Value]) -> Iterator[None]:
        outer = self._in_force
        self._in_force = outer | values
        try:
            with Assigned([(self.model.parameters[name], value) for name, value in values.items()]):
                yield
        finally:
            self._in_force = outer
