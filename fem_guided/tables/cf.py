"""What the variables of an xarray object stand for under the CF conventions, for tables and grids alike.

`unpacked` gives a variable's values and `times_of` its times, whether or not xarray has decoded them.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..runtime import checks
from . import calendars
from .calendars import Axis

_NEVER_WRITTEN = 9.969209968386869e36  # what netCDF fills floats with, unless told otherwise
# The same for integers. Bytes have no such number, since all of theirs are in use.
_NEVER_WRITTEN_INTEGERS = {
    "int16": -(2**15) + 1,
    "uint16": 2**16 - 1,
    "int32": -(2**31) + 1,
    "uint32": 2**32 - 1,
    "int64": -(2**63) + 2,
    "uint64": 2**64 - 2,
}
_LIMITS = ("valid_range", "valid_min", "valid_max")
_MOST_FLAGS = 8  # a file marks its gaps by no more different numbers than this


def text_of(variable: Any, attribute: str) -> str:
    """An attribute as a text, which is empty if the variable lacks it."""
    return checks.text(variable.attrs.get(attribute, ""))


def referred_to(variables: Iterable[Any], *attributes: str) -> set[str]:
    """The variables that attributes such as "bounds" refer to. Decoding moves some into the encoding."""
    every = [{**variable.encoding, **variable.attrs} for variable in variables]
    return {name for own in every for key in attributes for name in checks.text(own.get(key) or "").split()}


def is_marked_as_time(variable: Any) -> bool:
    return text_of(variable, "axis") == "T" or text_of(variable, "standard_name") == "time"


def with_words(variable: Any) -> Any:
    """The variable with names that are stored letter by letter put together."""
    variable = variable.to_base_variable()
    if variable.dtype != np.dtype("S1") or variable.ndim != 2:
        return variable
    words = np.array([b"".join(letters) for letters in variable.values])
    return type(variable)(variable.dims[:1], words, variable.attrs)


def axis_of(attributes: Any, name: Any = "") -> Axis:
    """The units and the calendar in these attributes. If there are no units, the name may tell them."""
    units = attributes.get("units", Axis.from_name(str(name)).units)
    return Axis(checks.text(units), checks.text(attributes.get("calendar", "standard")).lower())


def times_of(variable: Any) -> pd.Index:
    """The numbers, dates or durations in a variable of times, flattened. Numbers count along `axis_of`."""
    if variable.dtype.kind in "iuf":
        numbers = unpacked(variable).ravel()
        is_single = variable.dtype == np.float32
        return pd.Index(_without_rounding(numbers.astype(np.float32)) if is_single else numbers)
    when = variable.to_index() if variable.ndim == 1 else pd.Index(variable.values.ravel())
    return _with_zone_applied(_decoded_without_rounding(when, variable.encoding), variable.encoding)


def _with_zone_applied(when: pd.Index, encoding: Any) -> pd.Index:
    """The dates are put right if xarray took a zone without a sign for the hour."""
    units = str(encoding.get("units", ""))
    step, _, start = units.partition(" since ")
    if when.dtype.kind != "M" or calendars.with_signed_zone(start) == start.strip():
        return when
    import xarray  # slow to import

    texts = {"taken": units, "right": f"{step} since {calendars.with_signed_zone(start)}"}
    zero = xarray.decode_cf(xarray.Dataset({name: ((), 0, {"units": text}) for name, text in texts.items()}))
    return when + (zero["right"].values - zero["taken"].values)


def _decoded_without_rounding(when: pd.Index, encoding: Any) -> pd.Index:
    """The dates or durations that were meant, if xarray decoded these from single precision."""
    axis = axis_of(encoding)
    step = calendars.length_of_word(axis.units.strip().partition(" ")[0], axis.calendar)
    if np.dtype(encoding.get("dtype", float)) != np.float32 or step is None:
        return when
    try:
        start = pd.Timedelta(0) if when.dtype.kind == "m" else axis.start()
        dates = when
        if when.dtype.kind == "M":  # in microseconds, which do not overflow after 292 years
            start, dates = calendars.timestamp(start, None).as_unit("us"), when.as_unit("us")
        elapsed = [None if pd.isna(date) else calendars.nanoseconds(date - start) for date in dates]
    except (ValueError, TypeError):  # the encoding is not that of these times
        return when
    numbers = np.array(elapsed, dtype=float) / step
    stored = numbers.astype(np.float32)
    if not np.allclose(stored, numbers, rtol=1e-12, atol=2000 / step, equal_nan=True):
        return when
    tick, unit = (1000, "us") if step >= calendars.SECOND else (1, "ns")
    meant = pd.TimedeltaIndex(np.rint(_without_rounding(stored) * (step / tick)).astype(f"m8[{unit}]"))
    return start + meant if when.dtype.kind in "mM" else pd.Index(start + meant.to_pytimedelta())


def _without_rounding(numbers: np.ndarray) -> np.ndarray:
    """The times that an array in single precision stands for, such as 0.7 for 0.69999999, or 7/24."""
    exact = numbers.astype(float)
    finite = np.isfinite(exact)
    known = exact[finite]
    rounding = 2 * np.spacing(abs(numbers[finite])).astype(float)
    for parts in (*range(1, 101), 120, 144, 240, 288, 360, 365, 366, 1000, 1440, 3600, 8760, 86400):
        meant = np.round(known * parts) / parts
        is_clear = parts * rounding.max(initial=0) < 0.5 or np.array_equal(meant, known)
        if is_clear and (abs(meant - known) <= rounding).all():
            exact[finite] = meant
            return exact
    # A number with few binary places is exact, and any other is the shortest decimal that rounds to it.
    return np.where(exact * 16 == np.round(exact * 16), exact, numbers.astype(str).astype(float))


def as_floats(name: str, value: Any) -> np.ndarray:
    """A copy of any array as floats, with NaN for what is masked or marked as missing."""
    if type(value) is np.ndarray and value.dtype == float:
        return value.copy()
    is_labelled = hasattr(value, "attrs") and hasattr(value, "encoding") and hasattr(value, "dims")
    return checks.array(name, unpacked(with_limits_settled(value)) if is_labelled else value)


def unpacked(variable: Any) -> np.ndarray:
    """A variable's values, with NaN for fill values and invalid ones. What is not a number stays as it is."""
    stored = np.asarray(variable.values)
    if stored.dtype.kind not in "iuf":
        return stored
    variable = with_limits_settled(variable)
    stored = np.asarray(variable.values)
    attributes = variable.attrs
    numbers = _with_sign(stored, stored.dtype, attributes).astype(float)
    missing = numbers == _NEVER_WRITTEN
    for key in ("_FillValue", "missing_value"):
        for fill in _attribute(attributes, key):
            missing |= _equal(numbers, _with_sign(fill, stored.dtype, attributes), stored.dtype)
    scale, offset = _packing(attributes)
    values = numbers * scale + offset
    return np.where(missing | _invalid(variable, numbers, values), np.nan, values)


def without_limits(variable: Any) -> Any:
    """A Variable or DataArray with the same values, and no valid range."""
    plain = (
        variable.to_base_variable() if hasattr(variable, "to_base_variable") else variable.copy(deep=False)
    )
    plain.attrs = {key: value for key, value in variable.attrs.items() if key not in _LIMITS}
    return plain


def with_limits_settled(variable: Any) -> Any:
    """A Variable or DataArray without a valid range that may no longer hold, and with NaN for its flags.

    A computation in xarray keeps a file's attributes and drops its encoding. After it, the valid range may be
    that of other numbers: of the packed ones, of another unit, or of the field that these are anomalies of.
    The decision needs all the values, so call this before a variable is read in parts.
    """
    attributes = variable.attrs
    limits = [attributes[key] for key in _LIMITS if attributes.get(key) is not None]
    is_as_stored = "dtype" in variable.encoding or _packing({**variable.encoding, **attributes}) != (1.0, 0.0)
    if not limits or is_as_stored or variable.dtype.kind != "f":
        return variable

    plain = without_limits(variable)
    values = unpacked(plain)
    known = values[np.isfinite(values)]
    # The readers of netCDF give attributes as NumPy's types, and coordinates keep their encoding.
    is_from_a_file = any(isinstance(limit, (np.ndarray, np.generic)) for limit in limits) or any(
        "dtype" in coordinate.encoding for coordinate in getattr(variable, "coords", {}).values()
    )
    if not known.size or not (is_from_a_file or abs(known.mean()) < 1e-6 * known.std()):
        return variable

    least, most = _limits(attributes)
    are_integers = all(own.dtype.kind in "iu" and own.itemsize < 8 for own in (least, most) if len(own))
    if are_integers and (known != known.round()).any():  # they bound the packed numbers
        return plain
    lower = float(least.astype(variable.dtype)[0]) if len(least) else -np.inf
    upper = float(most.astype(variable.dtype)[0]) if len(most) else np.inf
    is_flag = np.isin(values, _flags(known, lower, upper))
    return plain.copy(deep=False, data=np.where(is_flag, np.nan, variable.values))


def _flags(values: np.ndarray, lower: float, upper: float) -> np.ndarray:
    """Those of a computed variable's values outside its old limits that still mark gaps."""
    distinct = np.unique(values)
    within = distinct[(lower <= distinct) & (distinct <= upper)]
    if not len(within):  # the unit has changed, and a flag has moved with the values
        if len(distinct) < 4:
            return distinct[:0]
        gaps = np.diff(distinct)[[0, -1]]
        return distinct[[0, -1]][gaps > 20 * (np.ptp(distinct) - gaps)]

    width = upper - lower if np.isfinite(upper - lower) else 10 * abs(within).max()
    flags = [distinct[:0]]
    for beyond, limit in ((distinct[distinct < lower], lower), (distinct[distinct > upper], upper)):
        if not 0 < len(beyond) <= _MOST_FLAGS:
            continue
        is_far = abs(beyond - limit).min() > max(width, np.ptp(beyond))
        is_apart = abs(beyond[:, None] - within[[0, -1]]).min() > 1.5 * np.ptp(within)
        is_varied = 2 * len(beyond) >= len(within)
        if not is_far and is_varied and (not is_apart or abs(values.mean()) < values.std()):
            continue
        if not (is_far or is_apart or (len(beyond) == 1 and beyond[0] == beyond[0].round())):
            raise ValueError(
                f"the value {beyond[0]:g} is outside the valid range from {lower:g} to {upper:g}, but the "
                "array was computed from a file's, so that range may no longer hold. Remove the attributes "
                "valid_range, valid_min and valid_max, after masking any invalid values by where()"
            )
        flags.append(beyond)
    return np.concatenate(flags)


def _attribute(attributes: Any, key: str) -> np.ndarray:
    """The numbers in an attribute: none, if it is absent."""
    value = attributes.get(key)
    numbers = np.ravel([] if value is None else value)
    if numbers.dtype.kind in "iuf":
        return numbers
    return checks.array(f"the attribute {key}", numbers)


def _packing(attributes: Any) -> tuple[float, float]:
    scale = next(iter(_attribute(attributes, "scale_factor")), 1.0)
    offset = next(iter(_attribute(attributes, "add_offset")), 0.0)
    return float(scale), float(offset)


def _with_sign(numbers: np.ndarray, stored: np.dtype, attributes: Any) -> np.ndarray:
    """`_Unsigned` says how the bits of an integer are meant."""
    unsigned = checks.text(attributes.get("_Unsigned", "")).lower()
    if stored.kind not in "iu" or unsigned not in ("true", "false"):
        return numbers
    span = 2.0 ** (8 * stored.itemsize)
    numbers = numbers.astype(float)
    if unsigned == "true":
        return np.where(numbers < 0, numbers + span, numbers)
    return np.where(numbers >= span / 2, numbers - span, numbers)


def _equal(numbers: np.ndarray, fill: np.ndarray, stored: np.dtype) -> np.ndarray:
    """Either may have been rounded to single precision."""
    if stored.kind != "f":
        return numbers == fill
    with np.errstate(over="ignore"):
        if fill.dtype == np.float32 and fill != 0:
            return numbers.astype(np.float32) == fill
        return (numbers == fill) | (numbers == fill.astype(np.float32))


def _limits(attributes: Any) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest valid number, each as an array that is empty if there is none."""
    valid_range = _attribute(attributes, "valid_range")
    if len(valid_range) not in (0, 2):
        raise ValueError(f"the attribute valid_range must have two numbers, not {valid_range}")
    if len(valid_range):
        return valid_range[:1], valid_range[1:]
    return _attribute(attributes, "valid_min"), _attribute(attributes, "valid_max")


def _invalid(variable: Any, numbers: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Where the valid range is left, or nothing was written.

    Both are told by the packed numbers, even after xarray has unpacked them.
    """
    attributes = variable.attrs
    least, most = _limits(attributes)
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    storage = {**variable.encoding, **attributes}
    scale, offset = _packing(storage)
    is_packed = (scale, offset) != (1.0, 0.0)
    was_unpacked = is_packed and _packing(attributes) == (1.0, 0.0)
    if was_unpacked:
        numbers = (values - offset) / scale
        if stored.kind in "iu":
            numbers = numbers.round()

    invalid = np.zeros(values.shape, dtype=bool)
    if stored.kind == "f" and was_unpacked:
        invalid |= abs(numbers / _NEVER_WRITTEN - 1) < 1e-6
    elif stored.name in _NEVER_WRITTEN_INTEGERS and storage.get("_FillValue") is None:
        default = float(_NEVER_WRITTEN_INTEGERS[stored.name])
        has_own_limit = len(least if stored.kind == "i" else most) > 0
        if not has_own_limit and "_Unsigned" not in storage:
            invalid |= abs(numbers - default) <= 1e-7 * abs(default) * was_unpacked
    for limits, outward in ((least, -1), (most, 1)):
        for limit in limits:
            if is_packed and stored.kind in "iu" and limits.dtype.kind == "f":
                # Floats cannot be of the packed type: such files give the range of the values.
                invalid |= outward * (values - limit) > abs(scale) / 2
            else:
                limit = limit.astype(stored) if stored.kind == "f" else _with_sign(limit, stored, storage)
                invalid |= outward * (numbers - limit) > 0
    return invalid
