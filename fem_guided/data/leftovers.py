"""Columns that were given no role. None is passed over if it could change what the values mean."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from . import cells, quantities, row_numbers
from .layout import words_of
from .sheet import Column, Sheet

_NOTES = re.compile(
    r"(note|comment|remark|flag|qual|qc|qa|status|descr|info|method|source|observer|operator|bemerk|unnamed)"
    r"\w*|units?|uom|cd|code|id|name|type"
)
_PLACES = frozenset(words_of("depth z elevation elev altitude alt height level pressure distance"))
_BEYOND_A_LIMIT = re.compile(
    r"(?i)[<>≤≥]=?\s*(lod|loq|m?dl|rl)?|n\.d\.|nd|bdl|bld|bql|(non|not)[- ]?detect(ed)?"
    r"|(below|above) (the )?(detection|quantification|reporting|lo[dq]|limit).*|(less|greater) than"
)
_ALMOST_A_NUMBER = re.compile(
    r"(?i)[<>≤≥~=(]*\s*[-+−]?\.?\d[\d.,' ]*(e[-+]?\d+)?\s*([*)%]+|±.*|(?<=[\s])\S+)?|[-+]?\d*[.,]\d+\S+"
    r"|[-–—.?*]+|#\S+|[-+]?inf|tr|trace|missing"
)
_UNIT_WORDS = frozenset(("unit", "units", "uom", "einheit"))
_WITH_UNIT = frozenset(words_of("value result measure measurement of code cd name parameter variable obs"))


def rivals(chosen: Column, others: Sequence[Column], sheet: Sheet) -> list[Column]:
    """The columns that could hold the values as well as the only one with numbers, though they have none.

    Such a column is empty, has entries like "<0.5" or "ND", or has a unit. If the numbers are named like a
    coordinate, such as a depth, a column of yes and no is one too.
    """
    marks = set(map(str, sheet.spelling.missing))
    is_place = bool(_PLACES & set(words_of(chosen.name)))

    def is_reading(text: str) -> bool:
        if is_place and text.lower() in ("true", "false", "yes", "no", "present", "absent"):
            return True
        is_like_one = _ALMOST_A_NUMBER.fullmatch(text) or _BEYOND_A_LIMIT.fullmatch(text)
        return text in marks or (bool(is_like_one) and not cells.is_time(text))

    def could_be(column: Column) -> bool:
        if column.is_auxiliary or row_numbers.says_nothing(column.name) or column.entries.dtype.kind in "mM":
            return False
        if any(map(_NOTES.fullmatch, words_of(column.name))):
            return False
        sample = column.sample()
        count = sum(map(is_reading, sample))
        return count == len(sample) or (count > 0 and bool(quantities.unit_of(column)))

    return [column for column in others if column is not chosen and could_be(column)]


def unit_columns(unused: Sequence[Column], values: Sequence[Column]) -> list[Column]:
    """Those that give the unit of each row's value."""
    own = _WITH_UNIT | _UNIT_WORDS | {word for column in values for word in words_of(column.name)}
    named = [c for c in unused if (words := set(words_of(c.name))) & _UNIT_WORDS and words <= own]
    return [column for column in named if not all(map(str.isdecimal, column.sample()))]


def check_units(sheet: Sheet, columns: Sequence[Column], rows: np.ndarray, variable: np.ndarray) -> None:
    """Each variable must have one unit in these rows."""
    for column in columns:
        codes, labels = sheet.labels(column)
        spellings = [re.sub(r"\s|deg(rees?)?|°", "", label.casefold()).replace("μ", "u") for label in labels]
        same = np.append(pd.factorize(np.array(spellings, dtype=object))[0], -1)[codes[rows]]
        stated = pd.DataFrame({"variable": variable, "unit": same}, rows)[same >= 0].drop_duplicates()
        if (again := stated.variable.duplicated()).any():
            own = stated[stated.variable == stated.variable[again].iloc[0]]
            one, other = own.index[:2]
            raise ValueError(
                f"the column {column.name!r} has {labels[codes[one]]!r} on {sheet.places[one]} and "
                f"{labels[codes[other]]!r} on {sheet.places[other]}: convert the values to one unit, or drop "
                "that column if they are in one"
            )


def check_limits(sheet: Sheet, unused: Sequence[Column], rows: np.ndarray) -> None:
    """No value in these rows may be marked as a limit that the truth lies beyond."""
    for column in unused:
        if column.entries.dtype.kind in "iufbmM":
            continue
        codes, entries, _ = cells.distinct(column.entries[rows])
        is_qualifier = any(map(_NOTES.fullmatch, words_of(column.name))) or "detect" in column.name.lower()
        for k, entry in enumerate(entries[:1000].tolist()):
            text = str(entry).strip()
            is_sure = text.upper() != "ND" or (
                is_qualifier and not re.search("(?i)code|name|id", column.name)
            )
            if _BEYOND_A_LIMIT.fullmatch(text) and is_sure:
                raise ValueError(
                    f"{sheet.places[rows[(codes == k).argmax()]]}: {text!r} in the column {column.name!r} "
                    "says that the value is only a limit. Give likelihood=fg.Censored(...), or drop that "
                    "column to take the values as they are"
                )
