"""What a column's heading says of its numbers: per cent, degrees west, radians and their like."""

import re
import unicodedata

import numpy as np

from .layout import words_of
from .sheet import Column, Sheet

_PER_CENT = re.compile(r"%|\b(pct|perc|per ?cent(age)?)\b")
_PREFIXES = {"k": 1e3, "h": 1e2, "": 1.0, "d": 1e-1, "c": 1e-2, "m": 1e-3, "u": 1e-6, "μ": 1e-6, "n": 1e-9}
_PREFIXED = re.compile(r"([khdcmuμn]?)((?:m|g|s|[lL]|mol|M|Pa|bar|V|A|W|S|T|K|Bq|Sv)(?:[/ ].*)?)")
_PARTS = {"ppm": 1e-6, "ppb": 1e-9}
_HEMISPHERES = {"longitude": ("e", "east", "w", "west"), "latitude": ("n", "north", "s", "south")}


def unit_of(column: Column) -> str:
    """The unit in an attribute or a row of units, or else in brackets after the name."""
    bracketed = re.search(r"[(\[](.*)[)\]]", column.name)
    unit = column.axis.units if column.axis else bracketed[1] if bracketed else ""
    return unicodedata.normalize("NFKC", unit).strip("()[] ")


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
    return not column.is_numeric and re.search(rf"^(ns|ew|we)|hem|^{role[:3]}", name) is not None
