"""Steps of particles that each have their own values of some parameters.

The particles go through the compiled loop a tile at a time. For each tile the terms of `F` and `G` get the
particles' values, and if `A` holds a parameter, the particles' matrices are assembled and factorised side by
side. A model for which that cannot be done is built anew for one particle after the other. Either way each
particle takes exactly the steps of the model at its values.

A guide is made for one model, and shifts the noise of all the particles by the same rule. Its weights are
exact for any step, so they are for these.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from copy import copy
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ..equation.field_terms import boundary_terms
from ..equation.timed_term import TimedTerm
from ..fem.space import Space
from ..forms.c_code import NotPointwise
from ..forms.own_terms import Columns, OwnMatrix, OwnTerms
from ..forms.terms import Term
from ..linalg.compiled import Compiled
from ..linalg.own import TILE, Pattern
from ..runtime.slow import warn_slow
from .compiled_terms import TermsInTime
from .staged import StagedTransition
from .stepper import Stepper
from .time_loop import Steps
from .transition import Transition

_MOST_FACTOR_ENTRIES = 1e7  # each takes up to 128 bytes for a tile

# By name, a Constant's values as (particle,), and a Function's coefficients as (row, particle).
Values = Mapping[str, np.ndarray]


class OwnParameters:
    """`values` has a column for each label, and may be replaced. `spaces` are those of the Functions.

    Give it to a stepper as its `own`. Paths that are drawn by label then have those particles' values. `held`
    are the labels of this ensemble member's particles.
    """

    def __init__(
        self,
        stepper: Stepper,
        values: Values,
        spaces: Mapping[str, Space],
        held: Sequence[int] | np.ndarray = (),
    ) -> None:
        self.values = values
        self._held = held
        self._assembler = stepper.assembler
        self._parameters = {name: stepper.model.parameters[name] for name in values}
        self._changed = set(self._parameters.values())
        self._shared = copy(stepper)
        self._shared.own = None
        with self.assigned(None):
            self._shared = self.stepper()
            try:
                self._tiles: _Tiles | None = _Tiles(
                    self._shared, {field: spaces.get(name) for name, field in self._parameters.items()}
                )
            except NotPointwise as obstacle:
                self._tiles = None
                warn_slow("the model", "built anew for each particle's parameters", f"it has {obstacle}")

    def assigned(self, label: int | None) -> AbstractContextManager[None]:
        """Within the block the parameters have this particle's values or, for None, the mean ones."""
        return self._assembler.assigned(
            {
                name: own.mean(axis=-1) if label is None else own[..., label][()]
                for name, own in self.values.items()
            }
        )

    def stepper(self) -> Stepper:
        """The stepper at the values that are assigned."""
        if self._shared.space.comm.size > 1:
            PETSc.garbage_cleanup(self._shared.space.comm)
        return self._shared.after_change(self._changed)

    def advance(
        self,
        labels: np.ndarray,
        steps: Steps,
        shift: np.ndarray,
        start: np.ndarray,
        noise: np.ndarray,
        record: np.ndarray,
        by_dof: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Do what `Steps.advance` does, for the particles with these labels."""
        states = np.empty((len(record), *start.shape))
        logs = np.empty((len(record), len(labels)))
        sizes = {step.transition.dt for step in steps.steps}
        self._shared.operators.retain(sizes)
        width = 1 if self._tiles is None else TILE

        def run(own: slice, columns: np.ndarray, stepper: Stepper, transition_of: Callable) -> None:
            theirs = steps.with_transitions({dt: transition_of(dt) for dt in sizes}, self._tiles is not None)
            count = own.stop - own.start
            terms = None if by_dof is None else np.ascontiguousarray(by_dof[:, columns])
            own_noise = noise[own] if count == width else noise[columns]
            path, sums = theirs.advance(stepper, shift, start[:, columns], own_noise, record, terms)
            states[..., own], logs[:, own] = path[..., :count], sums[:, :count]
            if by_dof is not None and terms is not None:
                by_dof[:, own] = terms[:, :count]

        for first in range(0, len(labels), width):
            own = slice(first, min(first + width, len(labels)))
            columns = np.minimum(np.arange(first, first + width), len(labels) - 1)  # the last fills the tile
            if self._tiles is None:
                with self.assigned(labels[first]):
                    stepper = self.stepper()
                    run(own, columns, stepper, stepper.operators.transition)
            else:
                run(own, columns, *self._tile(self._tiles, labels[columns]))
        return states, logs

    def _tile(self, tiles: "_Tiles", labels: np.ndarray) -> tuple[Stepper, Callable[[float], Transition]]:
        values = self._columns(labels)
        return tiles.stepper(values), partial(tiles.transition, values, tiles.stiffness(values))

    def _columns(self, labels: Any) -> Columns:
        return {field: self.values[name][..., labels] for name, field in self._parameters.items()}

    def with_boundary_values(self, t: float, states: np.ndarray) -> np.ndarray | None:
        """The held particles' states with their own Dirichlet values, or None if there is no quick way."""
        boundary = self._shared.operators.boundary
        if self._tiles is None or boundary is None or self._shared.restricts_states:
            return None
        own = self._tiles.boundary_values(self._columns(self._held), states.shape[1], t)
        return boundary.free[:, None] * states + own

    def constrained(self, t: float, states: np.ndarray) -> np.ndarray:
        """Do what `Stepper.constrained` does, to the held particles with their own constraints."""
        constraints, assembler = self._shared.operators.constraints, self._assembler
        in_drift = assembler.in_F if constraints is not None and constraints.hold_drift else set()
        if constraints is None or not self._changed & (assembler.in_linear_part | in_drift):
            return self._shared.constrained(t, states)
        result = np.empty(states.shape)
        for column, label in enumerate(self._held):
            with self.assigned(label):
                result[:, [column]] = self.stepper().constrained(t, states[:, [column]])
        return result


class _OwnTermsInTime(TermsInTime):
    """Terms that pass through a function before they are packed."""

    def __init__(self, terms: list[Term], own: Callable[[Term], Term]) -> None:
        super().__init__([term if isinstance(term, TimedTerm) else own(term) for term in terms])
        self._own = cache(own)

    def at_times(self, term: Term, times: Sequence[float]) -> list[Term]:
        found = super().at_times(term, times)
        return list(map(self._own, found)) if isinstance(term, TimedTerm) else found


class _Tiles:
    """The compiled model of any tile. Making it raises `NotPointwise`, with the obstacle, if there is one."""

    def __init__(self, shared: Stepper, spaces: Mapping[Any, Space | None]) -> None:
        self._shared = shared
        self._terms = OwnTerms(spaces)
        assembler, operators, space = shared.assembler, shared.operators, shared.space
        in_A, in_boundary = (bool(part & set(spaces)) for part in (assembler.in_A, assembler.in_boundary))
        obstacles = {
            "an implicit scheme, or a step of your own": shared.is_implicit or shared.solver is not None,
            "parts that are not compiled": not (
                shared.has_compiled_drift and shared.amplitude_in_time.are_compiled
            ),
            "a parameter in M": bool(assembler.in_M & set(spaces)),
            "constraints, and a parameter in A or bcs": (in_A or in_boundary) and bool(operators.constraints),
            "a parameter in an A that only damps, which is faster in F": in_A and operators.rate is not None,
            "a parameter in A, and a split mesh or solver_parameters": in_A
            and (space.comm.size > 1 or space.solver_parameters is not None),
        }
        for obstacle, is_met in obstacles.items():
            if is_met:
                raise NotPointwise(obstacle)
        self._in_boundary = boundary_terms(assembler.conditions, space, *spaces)
        for term in (*shared.terms, *shared.amplitude_in_time.terms, *self._in_boundary):
            self._terms.prepare(term.stretch if isinstance(term, TimedTerm) else term)
        self._shifted = lru_cache(maxsize=2)(lambda h: space.fast(operators._shifted(h)))
        self._form = None
        if in_A:
            self._form = OwnMatrix(shared.model.A, space, self._terms)
            mass = space.matrices.as_sparse(operators.mass).rows()
            free = np.ones(space.size) if operators.boundary is None else operators.boundary.free
            self._pattern = Pattern([mass, *self._form.patterns], free)
            if self._pattern.factor_size > _MOST_FACTOR_ENTRIES:
                raise NotPointwise("a parameter in A, and factors too large to hold for several particles")
            self._form.place_in(self._pattern)
            self._mass = np.zeros((self._pattern.size, 1))
            self._mass[self._pattern.places(mass), 0] = mass.data

    def stepper(self, values: Columns) -> Stepper:
        """It serves the compiled loop alone."""
        own = partial(self._terms.of, values=values)
        stepper = copy(self._shared)
        if not stepper.assembler.in_F.isdisjoint(values):
            stepper.drift_in_time = _OwnTermsInTime(stepper.terms, own)
        if not stepper.assembler.in_G.isdisjoint(values):
            stepper.amplitude_in_time = _OwnTermsInTime(stepper.amplitude_in_time.terms, own)
        return stepper

    def stiffness(self, values: Columns) -> np.ndarray | None:
        """The entries of the particles' `A`, or None if they share it."""
        return None if self._form is None else self._form.entries(values)

    def boundary_values(self, values: Columns, columns: int, t: float) -> np.ndarray:
        boundary = self._shared.operators.boundary
        assert boundary is not None
        block = np.repeat(boundary.values(t)[:, None], columns, axis=1)
        for term in (term.during(t) for term in self._in_boundary):
            block += self._terms.of(term, values)(t, block) - term(t, block)  # neither reads the block
        return block

    def transition(self, values: Columns, stiffness: np.ndarray | None, dt: float) -> Transition:
        operators = self._shared.operators
        shared = operators.transition(dt)
        assert isinstance(shared, StagedTransition)
        stages, explicit, solve = shared.stages, shared.explicit, shared.solve
        if stiffness is not None:
            entries = self._mass - stages.implicit * stiffness
            matrix: Any = None if operators.boundary is None else self._pattern.matrices(entries)
            solve = Compiled(self._pattern.inverses(entries))
            if stages.explicit:
                explicit = Compiled(self._pattern.matrices(self._mass + stages.explicit * stiffness))
        elif self._in_boundary:
            matrix = self._shifted(stages.implicit)
        else:
            return shared

        def lifts(start: float) -> np.ndarray:
            blocks = [self.boundary_values(values, TILE, start + time) for time in stages.times[1:].tolist()]
            return np.array([block - solve @ (matrix @ block) for block in blocks])

        own = replace(shared, explicit=explicit, solve=solve, like=shared, has_own_lifts=True)
        if self._in_boundary or shared.lifts is not None:
            steady = None if operators.boundary is None or operators.boundary.varies else lifts(0.0)
            own = replace(own, lifts=lifts if steady is None else lambda start: steady)
        return own
