"""Dirichlet conditions, whose values may change in time."""

from collections.abc import Callable, Collection
from contextlib import suppress
from functools import cached_property, lru_cache
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from ..fem.fields import coefficients, interpolating, scalar_parts
from ..fem.space import Space
from ..forms.c_code import NotPointwise
from ..forms.pointwise import Pointwise, terminals
from ..forms.terms import Points, PointTerm, Term
from ..runtime import checks
from ..runtime.parallel import everywhere
from ..runtime.undocumented import boundary_value, whole_space
from .drift import is_function
from .held_values import HeldValues
from .time_series import with_series
from .timed_term import in_time
from .tracing import Reads, Symbol, watching


class Boundary:
    """`free * x + values(t)` imposes the conditions on `x`. Both are vectors over this rank's rows.

    `free` is 0 at the rows with a condition and 1 elsewhere, and `values(t)` is 0 at the free rows.
    """

    def __init__(self, free: np.ndarray, values: Callable[[float], np.ndarray], varies: bool) -> None:
        self.free = free
        self.values = lru_cache(maxsize=4)(values)
        self.varies = varies


class Conditions:
    """A user's `bcs`: conditions, or a function of `t` that returns them. `listed` are those at one time.

    A function that only builds UFL is called once, with a symbol. One that reads the number `t`, or that of
    one of the `parameters`, is called at every step, and `slow_because` says why.
    """

    def __init__(self, bcs: Any, space: Space, parameters: Collection[Any]) -> None:
        self._space = space
        self._time = Symbol(0.0)
        self.function = bcs if is_function(bcs) else None
        self.slow_because: str | None = None
        self.listed: list[fd.DirichletBC] = []
        self._terms: list[Term] = []  # one for each condition that varies
        self._steady_rows = np.ones(space.size)
        self._reads = Reads()  # of the function's last call
        self._last_listed: list[fd.DirichletBC] = []
        if self.function is None:
            self.listed = _checked(bcs, space.V)
        else:
            self._trace(self.function, parameters)
        self.depends_on = with_series(terminals(*(boundary_value(bc) for bc in self.listed)))
        if self.slow_because:
            self.depends_on |= set(parameters)

    def data_read(self) -> list[Any]:
        """The data that the function computed with or, if it is called at every step, last returned."""
        fields = terminals(*(boundary_value(bc) for bc in self._last_listed))
        return self._reads.apart_from(self._time) + [field.dat for field in fields if field is not self._time]

    def _trace(self, function: Callable[[Any], Any], parameters: Collection[Any]) -> None:
        reads = self._reads
        try:
            with watching(reads):
                found = function(self._time)
        except Exception as error:  # it may need a number, or not be defined at this time; a run will tell
            self.slow_because = f"with a symbol for t it raised {error!r}"
            return
        self.listed = _checked(found, self._space.V)
        if reads.include(self._time, *parameters):
            self.slow_because = "it reads the number t, or that of a parameter"
        elif any(map(self._varies, self.listed)) and not self._space.is_nodal:
            self.slow_because = "the element's coefficients are not values at points"
        else:
            try:
                for bc in filter(self._varies, self.listed):
                    self._compiled_value(bc)
            except NotPointwise as error:
                self.slow_because = f"a value holds {error}"

    def assemble(self, t0: float) -> Boundary | None:
        """The conditions at the present values of the Constants. They must be defined at the time `t0`."""
        if self.slow_because:
            return self._called(t0)
        if not self.listed:
            return None
        if self._terms:
            self._terms = [term.refreshed(self.depends_on & term.depends_on) for term in self._terms]
        else:
            self._compile()
        terms = self._terms
        steady = self._steady_rows * self._values([bc for bc in self.listed if not self._varies(bc)])
        nothing = np.zeros((self._space.size, 1))

        def values(t: float) -> np.ndarray:
            return sum((term(t, nothing)[:, 0] for term in terms), steady)

        return Boundary(self._listed_free, values, varies=bool(terms))

    @cached_property
    def _listed_free(self) -> np.ndarray:
        return self._free(self.listed)

    def _compiled_value(self, bc: fd.DirichletBC) -> Pointwise:
        value = boundary_value(bc)
        return Pointwise(ufl.as_tensor(value) if isinstance(value, (list, tuple)) else value, [], self._time)

    def _varies(self, bc: fd.DirichletBC) -> bool:
        return any(leaf is self._time for leaf in terminals(boundary_value(bc)))

    def _values(self, conditions: list[fd.DirichletBC]) -> np.ndarray:
        values = fd.Function(self._space.V)
        for bc in conditions:
            interpolating(bc).apply(values)
        return coefficients(values)

    def _free(self, conditions: list[fd.DirichletBC]) -> np.ndarray:
        free = self._space.function(np.ones(self._space.size))
        for bc in conditions:
            bc.zero(free)
        return coefficients(free)

    def _compile(self) -> None:
        for index, bc in enumerate(self.listed):
            if self._varies(bc):
                covered = self._free([bc]) == 0
                owned = covered & (self._free(self.listed[index + 1 :]) == 1)  # later conditions prevail
                self._steady_rows[owned] = 0
                self._terms.append(self._term(bc, covered, np.flatnonzero(owned)))

    def _term(self, bc: fd.DirichletBC, covered: np.ndarray, rows: np.ndarray) -> Term:
        """The value is computed at the node of each row, which then takes its own component of it."""
        space = self._space
        function = self._compiled_value(bc)
        components = np.empty(space.size, dtype=int)
        for index, component in enumerate(space.components):
            components[component.rows] = index
        first = space.comm.allreduce(components[covered].min(initial=len(space.components)), op=MPI.MIN)
        outputs = components[rows] - first if function.outputs > 1 else np.zeros(len(rows), dtype=int)
        is_own = outputs == np.arange(function.outputs)[:, None]
        output = space.matrices.selection(np.tile(rows, function.outputs), is_own.ravel().astype(float)).T

        def sample(expression: Any) -> np.ndarray:
            in_each_component = np.full(len(scalar_parts(space.u)), expression, dtype=object)
            shaped = in_each_component.reshape(space.u.ufl_shape).tolist()
            return space.read("a boundary value", shaped)[rows]

        points = Points(len(rows), space.fast(space.matrices.selection(rows[:0])), sample)
        return in_time(PointTerm(function, points, space.fast(output), nodal=True), space)

    def _called(self, t0: float) -> Boundary:
        held = HeldValues(self.depends_on)

        def applied(t: float) -> tuple[np.ndarray, np.ndarray]:
            with held.in_force():
                conditions = self._last_listed = _checked(self._call(t), self._space.V)
                return self._free(conditions), self._values(conditions)

        free, _ = applied(t0)

        def values(t: float) -> np.ndarray:
            free_now, found = applied(t)
            if not everywhere(self._space.comm, np.array_equal(free_now, free)):
                raise ValueError(
                    f"only the values of bcs may change, but at time {t:g} they cover other dofs"
                )
            return found

        return Boundary(free, values, varies=True)

    def _call(self, t: float) -> Any:
        """Calls the function with `t` as a symbol or, if it cannot take that, as a number."""
        assert self.function is not None
        self._time.assign(t)
        self._time.is_known = True
        self._reads = Reads()
        with watching(self._reads), suppress(Exception):
            return self.function(self._time)
        return self.function(float(t))


def _checked(bcs: Any, V: Any) -> list[fd.DirichletBC]:
    conditions = [bcs] if isinstance(bcs, fd.DirichletBC) else list(bcs or ())
    for bc in conditions:
        checks.instance("each of bcs", bc, fd.DirichletBC, "a DirichletBC")
        if whole_space(bc.function_space()) != V:
            raise ValueError("a boundary condition was made for another function space than V")
    return conditions
