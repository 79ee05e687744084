"""Data that change in time."""

from collections.abc import Iterable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from ..algebra.pointwise import terminals
from ..algebra.space import coefficients, filled, scalar_parts
from ..runtime import checks
from ..runtime.parallel import everywhere
from .tracing import Symbol, unwatched


class TimeSeries:
    """Fields or numbers at given times, joined linearly. `series(t)` goes into `F`, `G` and `bcs`.

    Parameters
    ----------
    times : array_like
        Two or more, strictly increasing, in the model's time.
    functions : sequence
        An entry for each time, all of one shape: Functions of one space, numbers, arrays, Constants, or UFL
        expressions, which may hold parameters. Functions are not copied.
    V : function space, optional
        Where entries that vary in space are interpolated. By default the space of the Functions among them.

    Notes
    -----
    The argument may be an expression of the time, as in `series(t - delay)`. Given a number, it returns the
    UFL expression at that time. A time outside the series is refused.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> tide = fg.TimeSeries([0.0, 6.0, 12.0], [0.0, 1.5, 0.0])
    >>> float(tide(2.0))
    0.5
    >>> model = fg.SPDE(V, Q=fg.Matern(V, 1.0, 2.0), bcs=lambda t: fd.DirichletBC(V, tide(t), 1))
    """

    def __init__(self, times: Any, functions: Sequence[Any], V: Any = None) -> None:
        self.times = checks.increasing("times", times)
        if not isinstance(functions, Iterable) or isinstance(functions, ufl.classes.Expr):
            raise TypeError(f"functions must be a list with an entry for each time, not {functions!r}")
        self._entries = [_expression(index, entry) for index, entry in enumerate(functions)]
        if len(self._entries) != len(self.times) or len(self.times) < 2:
            raise ValueError(
                "a TimeSeries needs two or more times and an entry for each, "
                f"not {len(self.times)} and {len(self._entries)}"
            )
        self._shape = self._entries[0].ufl_shape
        for index, entry in enumerate(self._entries):
            if entry.ufl_shape != self._shape:
                raise ValueError(f"functions[{index}] has shape {entry.ufl_shape}, not {self._shape}")
        self._depends_on = terminals(self._entries)
        self._V = V or _common_space(self._entries)
        if self._V is not None and self._V.value_shape != self._shape:
            raise ValueError(f"the entries have shape {self._shape}, but V has {self._V.value_shape}")
        for index, entry in enumerate(self._entries):
            _check_finite(index, entry)

    def __call__(self, t: Any) -> Any:
        """The series at a time.

        Parameters
        ----------
        t : number or UFL expression
            The time that `F`, `G` or `bcs` was given, an expression of it, or a number.

        Returns
        -------
        UFL expression

        Examples
        --------
        >>> float(fg.TimeSeries([0.0, 1.0], [2.0, 4.0])(0.25))
        2.5
        """
        symbols = [leaf for leaf in terminals(t) if isinstance(leaf, Symbol)]
        if symbols and not symbols[0].is_known:
            if extract_type(t, ufl.classes.GeometricQuantity) or t.ufl_shape:
                raise ValueError("the time of a TimeSeries must be one number for the whole mesh")
            with unwatched():
                return Lookup(self, t, symbols[0]).expression
        time = checks.number("the time of a TimeSeries", t)
        first = self._segment(time)
        share = (time - self.times[first]) / (self.times[first + 1] - self.times[first])
        return float(1 - share) * self._entry(first) + float(share) * self._entry(first + 1)

    def _segment(self, time: float) -> int:
        """The number of the entry that begins the stretch of this time."""
        first, last = self.times[0], self.times[-1]
        rounding = 1e-9 * (last - first) + 4 * np.spacing(max(abs(first), abs(last)))
        if not first - rounding <= time <= last + rounding:
            raise ValueError(
                f"the time {time:.10g} is outside a TimeSeries, which runs from {first:.10g} to {last:.10g}"
            )
        return min(max(int(self.times.searchsorted(time, side="right")) - 1, 0), len(self.times) - 2)

    def _entry(self, index: int) -> Any:
        """As a Function of `V`, or as an expression that is constant in space."""
        entry = self._entries[index]
        if self._V is None or (isinstance(entry, fd.Function) and entry.function_space() == self._V):
            return entry
        return fd.Function(self._V).interpolate(entry)


class _Knot(fd.Constant):
    """The time at which a stretch begins. Through it an expression tells which series it reads."""

    lookup: "Lookup"


class Lookup:
    """A series at a symbolic time: `expression` holds for the stretch between two entries that is loaded."""

    def __init__(self, series: TimeSeries, argument: Any, time: Symbol) -> None:
        self._series = series
        self._argument = argument
        self._time = time
        self._begin = _Knot(0.0)
        self._begin.lookup = self
        self._length = fd.Constant(1.0)
        self._ends = [self._placeholder(), self._placeholder()]
        self.placeholders = {self._begin, self._length, *self._ends}
        self.depends_on = series._depends_on
        share = (argument - self._begin) / self._length
        self.expression = (1 - share) * self._ends[0] + share * self._ends[1]
        self.load(0)

    def _placeholder(self) -> Any:
        series = self._series
        return fd.Constant(np.zeros(series._shape)) if series._V is None else fd.Function(series._V)

    def segment(self, t: float) -> int:
        """The stretch that the model needs at the time `t`."""
        if self._argument is not self._time:
            self._time.assign(t)
            t = float(self._argument)
        return self._series._segment(t)

    def load(self, segment: int) -> None:
        times = self._series.times
        self._begin.assign(times[segment])
        self._length.assign(times[segment + 1] - times[segment])
        for index, placeholder in enumerate(self._ends, segment):
            entry = self._series._entry(index)
            if isinstance(placeholder, fd.Function):
                filled(placeholder, coefficients(entry))
            else:
                placeholder.assign(_numbers(entry))


def lookups_in(fields: set[Any]) -> list[Lookup]:
    """Those of an expression with these Constants and Functions, in the same order on every rank."""
    knots = [field for field in fields if isinstance(field, _Knot)]
    return [knot.lookup for knot in sorted(knots, key=lambda knot: knot.count())]


def with_series(fields: set[Any]) -> set[Any]:
    """These Constants and Functions, and those in the entries of the series among them."""
    return fields.union(*(lookup.depends_on for lookup in lookups_in(fields)))


def _expression(index: int, entry: Any) -> Any:
    if isinstance(entry, np.ndarray):
        entry = entry.tolist()
    try:
        return ufl.as_tensor(entry) if isinstance(entry, (list, tuple)) else ufl.as_ufl(entry)
    except (ValueError, AttributeError):
        raise TypeError(
            f"functions[{index}] must be a Function, a number or a UFL expression, not {type(entry).__name__}"
        ) from None


def _common_space(entries: list[Any]) -> Any:
    """None if no entry varies in space."""
    fields = [field for field in terminals(entries) if isinstance(field, fd.Function)]
    spaces = {field.function_space() for field in fields if field.ufl_element().family() != "Real"}
    has_geometry = any(extract_type(entry, ufl.classes.GeometricQuantity) for entry in entries)
    if not spaces and not has_geometry:
        return None
    if len(spaces) != 1 or next(iter(spaces)).value_shape != entries[0].ufl_shape:
        raise ValueError("the entries of this TimeSeries have no one function space: give it V=")
    return spaces.pop()


def _numbers(entry: Any) -> Any:
    """The present value of an expression that is constant in space."""
    if not entry.ufl_shape:
        return checks.as_float(entry)
    return np.reshape([float(part) for part in scalar_parts(entry)], entry.ufl_shape)


def _check_finite(index: int, entry: Any) -> None:
    if isinstance(entry, fd.Function):
        finite = everywhere(entry.comm, np.isfinite(coefficients(entry)).all())
    else:
        leaves = extract_type(entry, ufl.classes.RealValue)
        finite = all(np.isfinite(float(leaf)) for leaf in leaves)
    if not finite:
        raise ValueError(f"functions[{index}] has values that are not finite: leave that time out")
