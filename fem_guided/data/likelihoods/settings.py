"""A likelihood's numbers: one for all, one for each sensor, or a table (time, sensor)."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from ...runtime import checks
from ...tables import labelled
from ..live import Live
from .base import refuse
from .full import NUDGE, FullLikelihood, Placement, finite_or_zero


@dataclass(frozen=True)
class Rule:
    """What numbers a setting may have."""

    words: str
    allows: Callable[[np.ndarray], np.ndarray]
    is_estimable: bool = True


POSITIVE = Rule("positive", lambda a: (a > 0) & np.isfinite(a))
NOT_NEGATIVE = Rule("zero or positive", lambda a: (a >= 0) & np.isfinite(a))


class Setting:
    """Called, it gives its present numbers. NaN stands where a sensor has none.

    A text names a column of a table, and has no numbers until `read_observations` replaces it.
    """

    def __init__(self, name: str, given: Any, rule: Rule) -> None:
        self.name = name
        self._rule = rule
        self._given = pd.Series(given) if isinstance(given, Mapping) else given
        self._live = self._checked([np.nan] if isinstance(given, str) else self._given)
        self._by_names: dict[tuple[str, ...] | None, Live] = {}
        if self.constants and not rule.is_estimable:
            raise ValueError(f"{name} belongs to the data, and cannot be a Constant: give numbers")
        self.is_table = self().ndim == 2
        self._needs_names = isinstance(given, Mapping)

    def __call__(self) -> np.ndarray:
        return self._live()

    @property
    def constants(self) -> tuple[Any, ...]:
        return self._live.constants

    @property
    def given(self) -> Any:
        """What the user gave, or None if that was a dict."""
        return None if self._needs_names else self._given

    def replaced(self, given: Any) -> "Setting":
        return Setting(self.name, given, self._rule)

    def placed(self, place: Placement) -> "Setting":
        """A number, or one for each sensor of this place."""
        if isinstance(self._given, str):
            raise ValueError(
                f"{self.name} must be numbers, not {self._given!r}: only read_observations takes a column"
            )
        if place.names not in self._by_names:
            self._by_names[place.names] = self._in_order(place.names)
        live = self._by_names[place.names]
        if self.is_table:
            live = live.then(lambda table: self._row(table, place))
        if live().ndim and len(live()) != place.count:
            hint = ". For one for each time, give a column of shape (times, 1)"
            raise ValueError(
                f"{self.name} has {len(live())} entries, but there are {place.count} sensors"
                + (hint if len(live()) == place.times else "")
            )
        return self._holding(live)

    def frozen(self) -> "Setting":
        return self._holding(self._live.fixed())

    def _holding(self, live: Live) -> "Setting":
        setting = copy.copy(self)
        setting._live = live
        setting._given = None
        setting._by_names = {}
        setting._needs_names = False
        setting.is_table = False
        return setting

    def _in_order(self, names: tuple[str, ...] | None) -> Live:
        """Labels are matched to the names. A Series may have more, as sensors come and go."""
        given = self._given
        if isinstance(given, pd.Series):
            by_name = dict(zip(map(checks.text, given.index), given, strict=True))
            if names is not None and all(name in by_name for name in names):
                return self._checked([by_name[name] for name in names])
            if self._needs_names or (names is not None and given.index.inferred_type == "string"):
                lacking = [name for name in names or () if name not in by_name]
                fault = f"has nothing for {lacking}" if lacking else "the sensors have no names"
                raise ValueError(f"{self.name} is given by name, but {fault}")
        ordered = labelled.in_order(given, names)
        return self._live if ordered is given else self._checked(ordered)

    def _row(self, table: np.ndarray, place: Placement) -> np.ndarray:
        fits = len(table) == place.times
        if fits and table.shape[1] == 1:
            return np.full(place.count, table[place.time, 0])
        if not fits or table.shape[1] < place.count or not np.isnan(table[place.time, place.count :]).all():
            raise ValueError(
                f"{self.name} is a table of shape {table.shape}, but there are {place.times} times "
                f"and {place.count} sensors"
            )
        return table[place.time, : place.count]

    def _checked(self, given: Any) -> Live:
        live = Live.of(self.name, given)
        return live.then(lambda value: self._numbers(value, may_lack=not live.constants))

    def _numbers(self, value: Any, may_lack: bool) -> np.ndarray:
        array = checks.array(self.name, _padded(value))
        if array.ndim > 2:
            raise ValueError(f"{self.name} must be a number, one for each sensor, or a table (time, sensor)")
        present = array[~np.isnan(array)] if may_lack and array.ndim else array.ravel()
        with np.errstate(invalid="ignore"):
            refused = present[~self._rule.allows(present)]
        if len(refused):
            raise ValueError(f"{self.name} must be {self._rule.words}, not {refused[0]}")
        return array


def _padded(value: Any) -> Any:
    """Rows of different lengths, for sensors that change, as one table."""
    if not isinstance(value, (list, tuple)) or not all(np.ndim(row) == 1 for row in value):
        return value
    width = max(map(len, value), default=0)
    return [[*row, *[np.nan] * (width - len(row))] for row in value]


class BuiltIn(FullLikelihood):
    """One of the package's own: it has `Setting`s, and independent sensors unless it says otherwise.

    A user's subclass may rewrite a public method. Nothing is then used that was derived for the old one.
    """

    _takes_covariance = False

    def __init__(self, *settings: Setting) -> None:
        self._settings = {setting.name: setting for setting in settings}
        self._varies_in_time = any(setting.is_table for setting in settings)
        self._is_smooth = not self._is_rewritten("log_density")

    @classmethod
    def _author(cls, method: str) -> type:
        return next(parent for parent in cls.__mro__ if method in vars(parent))

    @classmethod
    @cache
    def _is_rewritten(cls, method: str) -> bool:
        """By a user's subclass."""
        return cls._author(method).__module__.rpartition(".")[0] != __package__

    def _offers(self, method: str, sensors: np.ndarray) -> bool:
        """Not if it was inherited from a law with another density."""
        if not self._is_rewritten("log_density"):
            return True
        order = type(self).__mro__
        return order.index(self._author(method)) <= order.index(self._author("log_density"))

    def _log_tails(self) -> tuple[Callable[..., np.ndarray], Callable[..., np.ndarray]]:
        if self._is_rewritten("cdf") or self._is_rewritten("cdf_below"):
            return partial(FullLikelihood._log_at_most, self), partial(FullLikelihood._log_at_least, self)
        return super()._log_tails()

    @abstractmethod
    def _draw(self, generator: np.random.Generator, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        """One for each entry of `predicted` (particle, sensor)."""

    def sample(self, generator: np.random.Generator, predicted: np.ndarray) -> np.ndarray:
        count = len(predicted)
        return self._placed(Placement(0, 1, count, None))._draw(generator, predicted[None], np.arange(count))[
            0
        ]

    def check(self, values: np.ndarray) -> None:
        for name, setting in self._settings.items():
            refuse(
                np.isnan(setting()) & ~np.isnan(values), values, f"without its {name} a value must be missing"
            )

    def _by_sensor(self, name: str, sensors: np.ndarray) -> np.ndarray:
        array = self._settings[name]()
        return array[sensors] if array.ndim else np.full(len(sensors), array)

    def _placed(self, place: Placement) -> Self:
        placed = copy.copy(self)
        placed._settings = {name: setting.placed(place) for name, setting in self._settings.items()}
        placed._varies_in_time = False
        return placed

    def _with_settings(self, change: Callable[[Setting], Setting]) -> Self:
        """A copy in which every setting is changed, or itself if none is."""
        settings = {name: change(setting) for name, setting in self._settings.items()}
        if settings == self._settings:
            return self
        changed = copy.copy(self)
        changed._settings = settings
        changed._varies_in_time |= any(setting.is_table for setting in settings.values())
        return changed

    def _live_constants(self) -> set[Any]:
        return {constant for setting in self._settings.values() for constant in setting.constants}

    def _frozen(self) -> Self:
        frozen = copy.copy(self)
        frozen._settings = {name: setting.frozen() for name, setting in self._settings.items()}
        return frozen

    def _marks(self, sensors: np.ndarray) -> list[np.ndarray]:
        return [name_mark(type(self).__name__), *(self._by_sensor(name, sensors) for name in self._settings)]

    def _possible_values(self, count: int) -> np.ndarray:
        values = np.zeros(count)
        for setting in self._settings.values():
            values = np.where(np.isnan(setting()), np.nan, values)
        return values

    def _replicates(
        self, generator: np.random.Generator, predicted: np.ndarray, sensors: np.ndarray, count: int
    ) -> np.ndarray:
        if self._is_rewritten("sample"):
            return super()._replicates(generator, predicted, sensors, count)
        return self._draw(generator, predicted, sensors)

    def _slopes(
        self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray, widths: np.ndarray
    ) -> np.ndarray:
        if self._is_rewritten("log_density"):
            return super()._slopes(values, predicted, sensors, widths)
        nudges = NUDGE * widths
        terms = self._terms(values, np.array([predicted + nudges, predicted - nudges]), sensors)
        return finite_or_zero((terms[0] - terms[1]) / (2 * nudges))


def name_mark(name: str) -> np.ndarray:
    return np.frombuffer(name.encode(), np.uint8)
