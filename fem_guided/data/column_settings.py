"""Settings of a likelihood that have an entry for each row of a table, such as the trials of a count."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..runtime import checks
from ..tables.columns import FoundColumns
from ..tables.sheet import Column, Sheet
from .arrangement import Arrangement
from .likelihoods.settings import BuiltIn, Setting
from .measurements import Measurements, named_by
from .stations import TableSensors


@dataclass(frozen=True)
class ByRow:
    """A number for each row. Unless that `is_sure`, they may be meant for the sensors in their order."""

    numbers: np.ndarray
    is_sure: bool


def _changed(likelihood: Any, change: Callable[[Setting], Setting]) -> Any:
    return likelihood._with_settings(change) if isinstance(likelihood, BuiltIn) else likelihood


def _settings(likelihood: Any) -> list[Setting]:
    found: list[Setting] = []

    def note(setting: Setting) -> Setting:
        found.append(setting)
        return setting

    for own in likelihood.values() if isinstance(likelihood, Mapping) else [likelihood]:
        _changed(own, note)
    return found


def names(likelihood: Any) -> list[str]:
    """The columns that settings name."""
    return list(dict.fromkeys(each.given for each in _settings(likelihood) if isinstance(each.given, str)))


def by_row(
    likelihood: Any, sheet: Sheet, columns: FoundColumns, table: Measurements, has_stations: bool
) -> dict[Setting, ByRow]:
    """The settings that name a column, equal one, or have an entry for each row of a long table."""
    named = dict(zip(names(likelihood), columns.settings, strict=True))
    if not _settings(likelihood):
        return {}
    count = len(columns.value[0].entries if columns.value[0].parsed is None else columns.value[0].parsed)
    labels = sheet.places.labels
    index = labels if isinstance(labels, pd.Index) else pd.RangeIndex(count)
    found = {}
    for setting in _settings(likelihood):
        given = setting.given
        if isinstance(given, str):
            found[setting] = ByRow(sheet.numbers(named[given]), True)
            continue
        if given is None or setting.constants or setting().shape != (count,):
            continue
        numbers = setting()
        is_series = isinstance(given, pd.Series)
        if is_series and not given.index.equals(index) and set(given.index) == set(index):
            numbers = numbers[given.index.get_indexer(index)]
        equal = [
            column
            for column in columns.unused + columns.error + columns.settings
            if _holds(sheet, column, numbers)
        ]
        is_column = bool(equal)
        if is_series and _is_by_name(given, table) and not (is_column and given.index.dtype.kind in "iu"):
            continue
        is_long = bool(columns.station) or not has_stations
        if is_column and (is_long or is_series):
            found[setting] = ByRow(numbers, True)
            columns.settings.append(equal[0])
            columns.unused = [column for column in columns.unused if column is not equal[0]]
        elif is_long and not (has_stations and count == len(np.unique(table.station))):
            found[setting] = ByRow(numbers, is_series and set(given.index) == set(index))
    return found


def _is_by_name(given: pd.Series, table: Measurements) -> bool:
    if given.index.inferred_type == "string":
        return given.index.is_unique
    stations = [table.station_names[k] for k in np.unique(table.station)] if table.station_names else None
    return (
        stations is not None and given.index.is_unique and set(stations) <= set(map(checks.text, given.index))
    )


def _holds(sheet: Sheet, column: Column, numbers: np.ndarray) -> bool:
    try:
        return column.has_numbers() and np.allclose(sheet.numbers(column), numbers, 1e-12, 0, equal_nan=True)
    except ValueError:
        return False


def for_sensors(
    likelihood: Any,
    settings: Mapping[Setting, ByRow],
    table: Measurements,
    arrangement: Arrangement,
    whole: TableSensors,
) -> Any:
    """The likelihood as `Observations` takes it, with sensors as keys and tables as settings."""

    def laid_out(own: Any, lay_out: Callable[[np.ndarray], Any], count: int) -> Any:
        def change(setting: Setting) -> Setting:
            if setting not in settings:
                return setting
            numbers = settings[setting].numbers
            result = setting.replaced(lay_out(numbers[table.rows]))
            if settings[setting].is_sure or len(numbers) != count:
                return result
            if result().shape[1] == count and np.all((result() == numbers) | np.isnan(result())):
                return setting
            raise ValueError(
                f"{setting.name} may follow the rows of the table or the sensors, whose order differs: "
                "give the name of a column, or a dict by the sensors' names"
            )

        return _changed(own, change)

    def of_some(members: tuple[str, ...], own: Any) -> Any:
        def lay_out(entries: np.ndarray) -> np.ndarray:
            member = whole.numbers_among(members)[arrangement.sensor]
            step = np.searchsorted(arrangement.times, table.every_time[table.step])
            result = np.full((len(arrangement.times), len(members)), np.nan)
            result[step[member >= 0], member[member >= 0]] = entries[member >= 0]
            return result

        return laid_out(own, lay_out, len(members))

    if not isinstance(likelihood, Mapping):
        return laid_out(likelihood, arrangement.by_time, len(arrangement.first))
    keyed = {
        whole.different_names(named_by(key, table)[arrangement.first]): own for key, own in likelihood.items()
    }
    return {members: of_some(members, own) for members, own in keyed.items()}
