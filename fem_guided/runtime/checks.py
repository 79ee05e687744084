"""Checks of arguments. Each returns the value in its plain form, or raises an error that names it."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import firedrake as fd
import numpy as np


def as_float(value: Any) -> float:
    """`float(value)`. A Constant is read directly, which is far quicker than UFL's evaluation."""
    if isinstance(value, fd.Constant) and not value.ufl_shape:
        return float(value.values()[0])
    return float(value)


def number(name: str, value: Any) -> float:
    try:
        result = as_float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number, not {value!r}") from None
    if not math.isfinite(result):
        raise ValueError(f"{name} must be finite, not {result}")
    return result


def positive(name: str, value: Any) -> float:
    result = number(name, value)
    if result <= 0:
        raise ValueError(f"{name} must be positive, not {result}")
    return result


def fraction(name: str, value: Any, *, zero: bool = True, one: bool = True) -> float:
    """A number between 0 and 1. `zero` and `one` say whether the ends are allowed."""
    result = number(name, value)
    above = result >= 0 if zero else result > 0
    below = result <= 1 if one else result < 1
    if not (above and below):
        opening = "[" if zero else "("
        closing = "]" if one else ")"
        raise ValueError(f"{name} must lie in {opening}0, 1{closing}, not {result}")
    return result


def count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def choice(name: str, value: str, options: Collection[str]) -> str:
    if value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value


def instance(name: str, value: Any, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {example}, not {type(value).__name__}")


def text(value: Any) -> str:
    """A name as a string. Bytes, as netCDF and HDF5 store names, are decoded and lose their padding."""
    if not isinstance(value, bytes):
        return str(value)
    unpadded = value.rstrip(b"\0 ")
    try:
        return unpadded.decode()
    except UnicodeDecodeError:
        return unpadded.decode("latin-1")


def _unmasked(value: Any) -> Any:
    """With NaN for masked entries, however deep in lists they are."""
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(float), np.nan)
    if isinstance(value, (list, tuple)):
        return [_unmasked(entry) for entry in value]
    return value


def array(name: str, value: Any) -> np.ndarray:
    """A copy as floats, with NaN for masked entries."""
    try:
        return np.array(np.ma.asarray(_unmasked(value), dtype=float).filled(np.nan))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None


def increasing(name: str, value: Any) -> np.ndarray:
    if np.asarray(value).dtype.kind in "mM":
        raise TypeError(f"{name} must be numbers in the model's unit of time, not dates")
    times = np.atleast_1d(array(name, value))
    if times.ndim != 1 or not np.isfinite(times).all():
        raise ValueError(f"{name} must be a one-dimensional array of finite numbers")
    out_of_order = np.diff(times) <= 0
    if out_of_order.any():
        i = out_of_order.argmax()
        fault = "repeated" if times[i] == times[i + 1] else "unsorted"
        raise ValueError(
            f"{name} must be strictly increasing, but are {fault}: "
            f"{name}[{i}] = {times[i]} and {name}[{i + 1}] = {times[i + 1]}"
        )
    return times
