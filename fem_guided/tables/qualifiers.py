"""What changes the meaning of a column's numbers: a unit in its heading, or another column.

A column that was given no role is passed over only if it cannot change what the values mean.
"""

import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from . import cells
from .names import says_nothing, words_of
from .sheet import Column, Sheet

_PER_CENT = re.compile(r"%|\b(pct|perc|per ?cent(age)?)\b")
_PREFIXES = {"k": 1e3, "h": 1e2, "": 1.0, "d": 1e-1, "c": 1e-2, "m": 1e-3, "u": 1e-6, "μ": 1e-6, "n": 1e-9}
_PREFIXED = re.compile(r"([khdcmuμn]?)((?:m|g|s|[lL]|mol|M|Pa|bar|V|A|W|S|T|K|Bq|Sv)(?:[/ ].*)?)")
_PARTS = {"ppm": 1e-6, "ppb": 1e-9}
_HEMISPHERES = {"longitude": ("e", "east", "w", "west"), "latitude": ("n", "north", "s", "south")}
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


def unit_of(column: Column) -> str:
    """The unit in an attribute or a row of units, or else in brackets after the name."""
    bracketed = re.search(r"[(\[](.*)[)\]]", column.name)
    unit = column.axis.units if column.axis else bracketed[1] if bracketed else ""
    return unicodedata.normalize("NFKC", unit).strip("()[] ")


def caption(name: str, unit: str) -> str:
    """Return a label for an axis, such as "head (m)". A name that ends in brackets has its unit already."""
    return name if unit in ("", "1", "-") or name.endswith((")", "]")) else f"{name} ({unit})"


def _heading(column: Column) -> str:
    return f"{column.name} {unit_of(column)}".casefold().replace("_", " ")


def is_per_cent(text: str) -> bool:
    return _PER_CENT.search(text.casefold().replace("_", " ")) is not None


def _scale(unit: str) -> tuple[float, str]:
    """A unit as a multiple of another that has no prefix."""
    if unit in _PARTS:
        return _PARTS[unit], "parts"
    found = _PREFIXED.fullmatch(unit)
    return (_PREFIXES[found[1]], found[2].casefold()) if found else (1.0, unit)


def variances(
    errors: np.ndarray, column: Column, values: np.ndarray, of: Column, unit: str, is_variance: bool
) -> np.ndarray:
    """Errors as variances in the unit of the values, which are in the column `of`.

    `unit` is what a column of units says of these values, if there is one.
    """
    heading = _heading(column)
    unit = unit or unit_of(of)
    is_relative = bool({"rel", "relative", "fractional"} & set(words_of(heading)))
    in_per_cent = is_per_cent(heading)
    is_relative |= in_per_cent and not is_per_cent(f"{of.name} {unit}")
    if re.search(r"\b(6[78]|9\d)(\.\d+)? ?%", heading) or (is_variance and is_relative):
        raise ValueError(
            f"the column {column.name!r} does not hold plain standard deviations or variances: convert it "
            "and call it 'error', or give error=False"
        )
    if is_variance:
        return errors
    if multiple := re.search(r"\b([1-9]) ?-?(?:σ|sigma|sd)\b|\bk ?= ?([1-9])\b", heading):
        errors = errors / int(multiple[1] or multiple[2])
    if is_relative:
        return (errors * values / (100 if in_per_cent else 1)) ** 2
    (own_scale, own_base), (scale, base) = _scale(unit_of(column)), _scale(unit)
    return (errors * (own_scale / scale) if own_base == base else errors) ** 2


def degrees(angles: np.ndarray, column: Column, role: str, sheet: Sheet, keeps_radians: bool) -> np.ndarray:
    """A longitude or latitude in degrees east or north. It is the same array if it is so already."""
    words = {re.sub(r"^deg(rees?)?", "", word) for word in words_of(_heading(column))}
    if words & {"rad", "rads", "radian", "radians"} and not keeps_radians:
        angles = np.degrees(angles)
    forwards, backwards = _HEMISPHERES[role][:2], _HEMISPHERES[role][2:]
    is_reversed = np.full(len(angles), bool(words & set(backwards)) and not words & set(forwards))
    cause = column
    for other in sheet.columns:
        if _names_hemispheres(other, role):
            letters = np.strings.lower(other.texts())
            if set(letters.tolist()) <= {"", *forwards, *backwards} and (letters != "").any():
                is_reversed = (letters == backwards[0]) | (letters == backwards[1])
                cause = other
    if not is_reversed.any():
        return angles
    if (angles[is_reversed] < 0).any() and not (angles[is_reversed] > 0).any():
        if cause is not column:
            return angles  # the letters only repeat the signs
        raise ValueError(
            f"the column {column.name!r} counts to the {backwards[1]}, but its numbers are negative, which "
            f"may mean {backwards[1]} or {forwards[1]}: give it in degrees {forwards[1]} as {role!r}"
        )
    return np.where(is_reversed, -angles, angles)


def _names_hemispheres(column: Column, role: str) -> bool:
    name = "".join(words_of(column.name))
    has_texts = not column.is_numeric and column.parsed is None
    return has_texts and re.search(rf"^(ns|ew|we)|hem|^{role[:3]}", name) is not None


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
        if column.is_auxiliary or says_nothing(column.name) or column.dtype.kind in "mM":
            return False
        if any(map(_NOTES.fullmatch, words_of(column.name))):
            return False
        sample = column.sample()
        count = sum(map(is_reading, sample))
        return count == len(sample) or (count > 0 and bool(unit_of(column)))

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
        if column.dtype.kind in "iufbmM" or column.parsed is not None or column.dates is not None:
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
