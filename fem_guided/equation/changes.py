"""Noticing which of a model's Constants and Functions a user has changed."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np

from ..forms.integrals import Integral
from ..runtime.parallel import total
from ..runtime.undocumented import write_count
from .assembler import Assembler
from .drift import Local
from .held_values import is_constant
from .time_series import lookups_in
from .tracing import Symbol


class Changes(NamedTuple):
    """What differs from the values that were remembered. All the ranks of a mesh find the same."""

    fields: set[Any]  # Constants and Functions that stand in the model's expressions
    in_traces: bool  # numbers that a user's function computed with, when it was called with symbols
    in_calls: bool  # those of a function that is called at every step

    @property
    def exist(self) -> bool:
        return bool(self.fields) or self.in_traces or self.in_calls


class _Record:
    """A copy of some data or, if they are too many to copy, PyOP2's count of the writes to them."""

    def __init__(self, dat: Any, by_count: bool = False) -> None:
        self._dat = dat
        self._by_count = by_count
        self._remembered = self._present()

    def _present(self) -> Any:
        return write_count(self._dat) if self._by_count else [part.data_ro.tobytes() for part in self._dat]

    def differs(self) -> bool:
        return bool(self._present() != self._remembered)


class ChangeDetector:
    """Remembers the values of all that a model reads, apart from the time and the state."""

    def __init__(self, assembler: Assembler) -> None:
        self._assembler = assembler
        model = assembler.model
        fields = assembler.in_linear_part | assembler.in_F | assembler.in_G | set(model.parameters.values())
        lookups = lookups_in(fields)
        fields -= {drift._state.function for drift in model._drifts if isinstance(drift, Local)}
        fields = fields.difference(*(lookup.placeholders for lookup in lookups))
        entries = set().union(*(lookup.depends_on for lookup in lookups))
        own = (field for field in fields if not isinstance(field, (Symbol, Integral)))
        self._fields = {
            field: _Record(field.dat, by_count=field in entries and not is_constant(field))
            for field in sorted(own, key=_order)
        }
        self._in_traces = _records(assembler.read_once())
        self.remember_calls()

    def remember_calls(self) -> None:
        """Call this after a run, which shows what the called functions read, and in which they may write."""
        self._in_calls = _records(self._assembler.read_at_each_step())

    def changes(self) -> Changes:
        flags = [record.differs() for record in self._fields.values()]
        flags += [any(map(_Record.differs, records)) for records in (self._in_traces, self._in_calls)]
        *differ, in_traces, in_calls = (
            total(self._assembler.space.comm, np.array(flags, float)) > 0
        ).tolist()
        return Changes(
            {field for field, flag in zip(self._fields, differ, strict=True) if flag}, in_traces, in_calls
        )


def _records(dats: Iterable[Any]) -> list[_Record]:
    return [_Record(dat) for dat in dats]


def _order(field: Any) -> tuple[bool, bool, int]:
    """A key that sorts the fields alike on every rank."""
    return isinstance(field, fd.Constant), isinstance(field, fd.Cofunction), field.count()
