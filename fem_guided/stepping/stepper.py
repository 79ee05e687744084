"""A model at fixed parameter values, ready to be stepped."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np

from ..algebra.linear import Scale
from ..algebra.terms import Term
from ..equation.assembler import Assembler
from ..equation.spde import SPDE
from .compiled_terms import Terms
from .noise import NoiseSource
from .schemes import Schemes


class _Drift:
    """The terms of `F`, as they were assembled and as the schemes take them."""

    def __init__(self, assembled: list[Term], converted: list[Term]) -> None:
        self.assembled = assembled
        self.converted = converted

    @cached_property
    def compiled(self) -> Terms | None:
        return Terms.of(self.converted)


class Stepper:
    """The `schemes`, the noise `source` and the drift `terms` of a model."""

    def __init__(self, model: SPDE) -> None:
        assembler = Assembler(model)
        self.assembler = assembler
        self.model = model
        self.space = assembler.space
        self.schemes = self._schemes(assembler.stiffness(), model.Q.root(self.space), assembler.boundary())
        self.source = NoiseSource(self.schemes.root, self.space)
        self._set_drift(assembler.terms())

    def _set_drift(self, assembled: list[Term]) -> None:
        self.terms = [self._converted(term) for term in assembled]
        self._drift = _Drift(assembled, self.terms)

    def _schemes(self, stiffness: Any, root: Any, boundary: Any) -> Schemes:
        return Schemes(self.space, stiffness, root, boundary, self.model.lumped, self.model.theta)

    def _converted(self, term: Term) -> Term:
        """The term as the schemes take it: nodal values if they are divided by the mass, or else loads."""
        space = self.space
        lumped = self.model.lumped
        wants_nodal = self.schemes.rate is not None
        if term.nodal == wants_nodal:
            return term.followed_by(Scale(space.size), space)
        return term.followed_by(space.inverse_mass(lumped) if wants_nodal else space.mass(lumped), space)

    def after_change(self, changed: set[Any]) -> "Stepper":
        """The stepper for the present values of these Constants. It shares whatever they do not touch."""
        new = copy.copy(self)
        assembler = self.assembler
        old = self.schemes
        if changed & (assembler.in_A | assembler.in_Q | assembler.in_boundary):
            new.schemes = self._schemes(
                assembler.stiffness() if changed & assembler.in_A else old.assembled_stiffness,
                self.model.Q.root(self.space) if changed & assembler.in_Q else old.primal_root,
                assembler.boundary() if changed & assembler.in_boundary else old.boundary,
            )
        elif changed & assembler.in_forcing:
            new.schemes = copy.copy(old)  # a guide is solved again when it meets other schemes
            new.schemes.memo = {}
        if changed & assembler.in_F or (new.schemes.rate is None) != (old.rate is None):
            terms = [
                term.refreshed(changed) if changed & term.depends_on else term
                for term in self._drift.assembled
            ]
            new._set_drift(terms)
        return new

    @property
    def compiled_terms(self) -> Terms | None:
        """The drift for the compiled loop, or None if that cannot take it."""
        return self._drift.compiled if self.space.compiled else None

    def drift(self, t: float, states: np.ndarray) -> np.ndarray:
        return sum((term(t, states) for term in self.terms), np.zeros_like(states))

    def drift_sums(self, times: Sequence[float], path: np.ndarray) -> np.ndarray:
        """From states (time, row, particle), the drift summed over the particles, as (time, row)."""
        return sum((term.sums(times, path) for term in self.terms), np.zeros(path.shape[:2]))

    def jacobian(
        self, slopes: Sequence[np.ndarray], block: np.ndarray, transposed: bool = False
    ) -> np.ndarray:
        """The drift's Jacobian, given by the `slopes` of each term, times a block."""
        products = (
            term.jacobian(slope, block, transposed) for term, slope in zip(self.terms, slopes, strict=True)
        )
        return reduce(np.add, products)

    def forcing(self, value: Any) -> Callable[[float], np.ndarray]:
        """An auxiliary drift, as a function of time, discretised as `F` is."""
        term = self._converted(self.assembler.forcing(value))
        return lambda t: term(t, np.zeros((self.space.size, 1)))[:, 0]
