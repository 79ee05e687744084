"""The values that an xarray variable stands for, by its attributes under the CF conventions."""

from typing import Any

import numpy as np

from ..runtime import checks

_NEVER_WRITTEN = 9.969209968386869e36  # what netCDF fills floats with, unless told otherwise


def as_floats(name: str, value: Any) -> np.ndarray:
    """A copy of any array as floats, with NaN for what is masked or marked as missing."""
    if type(value) is np.ndarray and value.dtype == float:
        return value.copy()
    is_labelled = hasattr(value, "attrs") and hasattr(value, "encoding") and hasattr(value, "dims")
    return checks.array(name, unpacked(value) if is_labelled else value)


def unpacked(variable: Any) -> np.ndarray:
    """With NaN for fill values and invalid ones. What is not a number is returned as it is."""
    stored = np.asarray(variable.values)
    if stored.dtype.kind not in "iuf":
        return stored
    attributes = variable.attrs
    numbers = _with_sign(stored, stored.dtype, attributes).astype(float)
    missing = numbers == _NEVER_WRITTEN
    for key in ("_FillValue", "missing_value"):
        for fill in _attribute(attributes, key):
            missing |= _equal(numbers, _with_sign(fill, stored.dtype, attributes), stored.dtype)
    scale, offset = _packing(attributes)
    values = numbers * scale + offset
    return np.where(missing | _invalid(variable, numbers, values), np.nan, values)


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


def _invalid(variable: Any, numbers: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Where the valid range is left. It bounds the packed numbers, even after xarray has unpacked them."""
    attributes = variable.attrs
    valid_range = _attribute(attributes, "valid_range")
    if len(valid_range) not in (0, 2):
        raise ValueError(f"the attribute valid_range must have two numbers, not {valid_range}")
    least = valid_range[:1] if len(valid_range) else _attribute(attributes, "valid_min")
    most = valid_range[1:] if len(valid_range) else _attribute(attributes, "valid_max")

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
    for limits, outward in ((least, -1), (most, 1)):
        for limit in limits:
            if is_packed and stored.kind in "iu" and limits.dtype.kind == "f":
                # Floats cannot be of the packed type: such files give the range of the values.
                invalid |= outward * (values - limit) > abs(scale) / 2
            else:
                limit = limit.astype(stored) if stored.kind == "f" else _with_sign(limit, stored, storage)
                invalid |= outward * (numbers - limit) > 0
    return invalid
