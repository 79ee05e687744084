"""Data that change in time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from ..fem.fields import coefficients, filled, scalar_parts
from ..forms.pointwise import terminals
from ..runtime import checks
from ..runtime.parallel import everywhere, total
from .tracing import Symbol, unwatched

Span = tuple[float, float]  # of a series' own time
Piece = int | Span  # the number of a stretch between two entries, or a span that is averaged

_CALLED_STEP: ContextVar[Span | None] = ContextVar("called_step", default=None)
_MOST_SAMPLES = 10_000  # on either side of a run's start, to learn what steps see of a series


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

    In `F` and `G`, a step that passes over entries takes the average of the series over the step. Boundary
    values are those at the ends of the steps.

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
        span = self._span_in_a_call(t, time, symbols)
        if span is not None:
            mean = self._mean(span)
            return _expression(0, mean) if self._V is None else filled(fd.Function(self._V), mean)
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

    def _span_in_a_call(self, argument: Any, time: float, symbols: list[Symbol]) -> Span | None:
        """What to average, if a function that is called at every step asks for this argument."""
        step = _CALLED_STEP.get()
        if step is None:
            return None
        if symbols:
            return self._span(partial(_argument_at, argument, symbols[0]), *step)
        return self._span(float, *step) if time == step[0] else None

    def _span(self, argument: Callable[[float], float], start: float, end: float) -> Span | None:
        """The times that the argument runs through in a step, if there are entries among them.

        It is None too if the argument jumps within the step, as one that repeats a series does.
        """
        first, last = argument(start), argument(end)
        if not self._passed(first, last):
            return None
        middle = argument((start + end) / 2)
        if abs(first + last - 2 * middle) > 0.5 * abs(last - first):
            last = 2 * middle - first  # the jump may be at the very end
            if abs(argument(end - 1e-3 * (end - start)) - last) > 0.1 * abs(last - first):
                return None
        lower, upper = max(min(first, last), self.times[0]), min(max(first, last), self.times[-1])
        return (float(lower), float(upper)) if lower < upper and self._passed(lower, upper) else None

    def _passed(self, first: float, last: float) -> range:
        """The entries between two times, apart from those that rounding alone puts there."""
        lower, upper = min(first, last), max(first, last)
        single_precision = 2e-7 * max(abs(lower), abs(upper))
        slack = min(max(single_precision, 1e-6 * (upper - lower)), 1e-3 * (upper - lower))
        return range(self.times.searchsorted(lower + slack, "right"), self.times.searchsorted(upper - slack))

    def _mean(self, span: Span) -> np.ndarray:
        """The average of `_values` over the span."""
        first, last = self._segment(span[0]), self._segment(span[1]) + 1
        knots = self.times[first : last + 1]
        edges = np.clip(knots, *span)
        lengths = np.diff(edges) / (span[1] - span[0])
        shares = ((edges[:-1] + edges[1:]) / 2 - knots[:-1]) / np.diff(knots)
        weights = np.append(lengths * (1 - shares), 0) + np.append(0, lengths * shares)
        if self._V is None and not self._depends_on:
            return np.tensordot(weights, self._table[first : last + 1], 1)
        return np.asarray(sum(weight * self._values(index) for index, weight in enumerate(weights, first)))

    def _values(self, index: int) -> np.ndarray:
        """The present numbers of an entry or, if it varies in space, its coefficients."""
        entry = self._entry(index)
        return np.asarray(_numbers(entry)) if self._V is None else coefficients(entry)

    @cached_property
    def _table(self) -> np.ndarray:
        """The entries' numbers, or for fields their sums and norms, as they were when first needed."""
        values = map(self._values, range(len(self.times)))
        if self._V is None:
            return np.array(list(values))
        sums = total(self._V.comm, np.array([[own.sum(), own @ own] for own in values]))
        return np.column_stack([sums[:, 0], np.sqrt(sums[:, 1])])

    def _unseen_pulse(self, spans: list[Span]) -> int | None:
        """An entry within these spans that stands far out from all that steps of their length would see.

        A series that strays from the steps' values all along, by noise or by a fast cycle, has no pulse.
        """
        origin, length = spans[0][0], max(upper - lower for lower, upper in spans)
        before, after = (origin - self.times[0]) // length, (self.times[-1] - origin) // length
        lattice = origin + length * np.arange(-min(before, _MOST_SAMPLES), min(after, _MOST_SAMPLES) + 2)
        edges = np.unique(spans)
        passed = np.concatenate([self._passed(*span) for span in spans])
        for values in self._table.reshape(len(self.times), -1).T:
            seen = np.interp(lattice, self.times, values)
            usual = np.median(abs(values - np.interp(self.times, lattice, seen)))
            chords = np.interp(self.times[passed], edges, np.interp(edges, self.times, values))
            distances = abs(values[passed] - chords)
            if distances.max() > max(2 * np.ptp(seen), 5 * usual, 1e-3 * abs(self._table).max()):
                return int(passed[distances.argmax()])
        return None

    def _entry(self, index: int) -> Any:
        """The value is a Function of `V`, or an expression that is constant in space."""
        entry = self._entries[index]
        if self._V is None or (isinstance(entry, fd.Function) and entry.function_space() == self._V):
            return entry
        return fd.Function(self._V).interpolate(entry)


class _Knot(fd.Constant):
    """The time at which a stretch begins. Through it an expression tells which series it reads."""

    lookup: "Lookup"


class Lookup:
    """A series at a symbolic time: `expression` holds for the stretch, or the average, that is loaded."""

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

    def _argument_at(self, t: float) -> float:
        if self._argument is self._time:
            return t
        self._time.assign(t)
        return float(self._argument)

    def piece(self, t: float, end: float | None) -> Piece:
        """What the model needs at the time `t`, or for a step from then until `end`."""
        series = self._series
        segment = series._segment(self._argument_at(t))
        if end is None or series.times[segment] <= self._argument_at(end) <= series.times[segment + 1]:
            return segment
        return series._span(self._argument_at, t, end) or segment

    def check_seen(self, times: Sequence[float], place: str) -> None:
        """Refuses a pulse between two of these times, for a place in the model that cannot average it."""
        series = self._series
        found = ((series._span(self._argument_at, start, end), end - start) for start, end in pairwise(times))
        steps = {span: step for span, step in found if span is not None}
        pulse = series._unseen_pulse(list(steps)) if steps else None
        if pulse is not None:
            pace = max((upper - lower) / step for (lower, upper), step in steps.items())
            shortest = np.diff(series.times[max(pulse - 1, 0) : pulse + 2]).min()
            raise ValueError(
                f"a TimeSeries in {place} has a pulse at time {series.times[pulse]:g}, which lies between "
                f"two steps, and no average can stand for it there. Use a dt of at most {shortest / pace:.3g}"
            )

    def load(self, piece: Piece) -> None:
        if isinstance(piece, int):
            self._load_stretch(piece)
            return
        self._begin.assign(piece[0])
        self._length.assign(piece[1] - piece[0])
        mean = self._series._mean(piece)
        for placeholder in self._ends:
            if isinstance(placeholder, fd.Function):
                filled(placeholder, mean)
            else:
                placeholder.assign(mean if mean.shape else float(mean))

    def _load_stretch(self, segment: int) -> None:
        times = self._series.times
        self._begin.assign(times[segment])
        self._length.assign(times[segment + 1] - times[segment])
        for index, placeholder in enumerate(self._ends, segment):
            entry = self._series._entry(index)
            if isinstance(placeholder, fd.Function):
                filled(placeholder, coefficients(entry))
            else:
                placeholder.assign(_numbers(entry))


def _argument_at(argument: Any, time: Symbol, t: float) -> float:
    """The value of an expression of the symbol `time` at `t`. The symbol keeps its own value."""
    if argument is time:
        return t
    before = float(time)
    try:
        time.assign(t)
        return float(argument)
    finally:
        time.assign(before)


@contextmanager
def during_step(start: float, end: float | None) -> Iterator[None]:
    """A series that is called within the block is averaged over this step, if the step has an end."""
    token = _CALLED_STEP.set(None if end is None else (start, end))
    try:
        yield
    finally:
        _CALLED_STEP.reset(token)


def lookups_in(fields: set[Any]) -> list[Lookup]:
    """The lookups of an expression with these Constants and Functions, in the same order on every rank."""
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
    """The space that the entries share, or None if no entry varies in space."""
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
