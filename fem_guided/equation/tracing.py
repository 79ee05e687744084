"""Calling a user's function with symbols, and noticing which numbers it reads.

A function that only builds UFL is called once, and its expression serves for all values of the symbols.
Whatever it computes outside UFL, as with `float` or `assemble`, holds for the values of that call alone.
All such routes go through the `dat` of a Constant or Function, so that is what is watched.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import classes as uc
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type

from ..fem.fields import scalar_parts
from ..forms.pointwise import terminals
from ..runtime.undocumented import data_identity, evaluate_constants, hooked_into_ufl, reporting_reads

_IS_WATCHED = ContextVar("is_watched", default=True)


class Reads:
    """The data of the Constants and Functions whose numbers were read."""

    def __init__(self) -> None:
        self._dats: dict[int, Any] = {}
        self._versions: list[Any] = []

    def add(self, dat: Any) -> None:
        self._dats[id(dat)] = dat

    def apart_from(self, *fields: Any) -> list[Any]:
        """The data that were read, without those of these Constants and Functions."""
        left_out = {id(field.dat) for field in fields}
        return [dat for key, dat in self._dats.items() if key not in left_out]

    def include(self, *fields: Any) -> bool:
        """Whether any of these Constants and Functions was read."""
        return any(id(field.dat) in self._dats for field in fields)

    def _values(self) -> list[np.ndarray]:
        return [part.data_ro for dat in self._dats.values() for part in dat]

    def remember(self) -> None:
        """Keeps the present values, for `changed`."""
        self._versions = [values.copy() for values in self._values()]

    def changed(self, comm: Any) -> bool:
        pairs = zip(self._versions, self._values(), strict=True)
        return bool(comm.allreduce(any(old.tobytes() != new.tobytes() for old, new in pairs)))


@contextmanager
def watching(reads: Reads) -> Iterator[None]:
    """Adds to `reads` whatever is read in this block. Python may branch there on conditions of Constants."""

    def report(dat: Any) -> None:
        if _IS_WATCHED.get():
            reads.add(dat)

    with reporting_reads(report), hooked_into_ufl(_holds, _equals, around_bcs=unwatched()):
        yield


@contextmanager
def unwatched() -> Iterator[None]:
    """Reads in this block are not noted. It is for those that leave an expression symbolic."""
    token = _IS_WATCHED.set(False)
    try:
        yield
    finally:
        _IS_WATCHED.reset(token)


def _holds(condition: Any) -> bool:
    if extract_type(condition, (uc.Coefficient, uc.GeometricQuantity)):
        raise ValueError("a condition on a field is neither true nor false: use fd.conditional")
    return bool(evaluate_constants(condition))


def _equals(expression: Any, other: Any) -> bool:
    """UFL would call an expression unequal to every number."""
    if isinstance(other, Real) and any(isinstance(leaf, Symbol) for leaf in terminals(expression)):
        raise TypeError("== cannot compare a symbolic expression with a number: use fd.eq in fd.conditional")
    return bool(uc.Expr.__eq__(expression, other))


class Symbol(fd.Constant):
    """The `t` that users' functions receive, or a kernel's argument. It equals a number of its value."""

    is_known = False  # while a function is traced, the value is arbitrary

    def __eq__(self, other: Any) -> bool:
        if isinstance(other, Real):
            return bool(float(self) == other)
        return super().__eq__(other)

    def __ne__(self, other: Any) -> bool:
        return not self == other

    def __bool__(self) -> bool:
        return float(self) != 0

    __hash__ = fd.Constant.__hash__


class StateSymbol:
    """The `x` that users' functions receive, with the Functions that `x.sub` and `x.subfunctions` give."""

    def __init__(self, V: Any) -> None:
        self.function = fd.Function(V)
        self._parts = [(self.function, self.function)]  # each with its expression in `function`
        expressions = fd.split(self.function) if len(V) > 1 else [self.function]
        for part, expression in zip(self.function.subfunctions, expressions, strict=True):
            self._parts.append((part, expression))
            self._add_components(part, expression)
        if len(V) == 1:
            self._add_components(self.function, self.function)

    def _add_components(self, part: fd.Function, expression: Any) -> None:
        scalars = scalar_parts(expression)
        if part.function_space().rank and part.function_space().block_size == len(scalars):
            self._parts += [(part.sub(index), scalar) for index, scalar in enumerate(scalars)]
        elif part.function_space().rank:
            # The components of this element's dofs are not those of its values.
            self._parts += [(part.sub(index), None) for index in range(part.function_space().block_size)]

    @property
    def functions(self) -> list[fd.Function]:
        return [part for part, _ in self._parts]

    def is_among(self, reads: Reads) -> bool:
        return reads.include(*self.functions)

    def substituted(self, value: Any) -> Any:
        """An expression or form, with the state's parts written in terms of the state."""
        expressions = {data_identity(part): expression for part, expression in self._parts}
        mapping = {}
        for field in extract_coefficients(value):
            key = data_identity(field)
            if key in expressions and field is not self.function:
                if expressions[key] is None:
                    raise ValueError("x.sub(i) is no component of the values on this space: index x instead")
                mapping[field] = expressions[key]
        return ufl.replace(value, mapping) if mapping else value
