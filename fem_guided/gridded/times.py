"""Which coordinates of an xarray object tell its times, and what these are in the model's time."""

import re
from typing import Any

import numpy as np

from ..data.clock import Clock
from ..runtime import checks
from ..tables import cf
from ..tables.names import is_time_name

_ISSUE = r"(forecast_?)?(ref(erence)?|init(ial|iali[sz]ation)?|issue|base)_?(time|date)|init"
_LEAD = r"step|lead(_?time)?|forecast_?(period|hour)|prediction_timedelta"
_VALID = r"valid_?(time|date)|time_?valid"


def _standard_name(variable: Any) -> str:
    return cf.text_of(variable, "standard_name")


def _called(variables: Any, standard_name: str, pattern: str) -> list[Any]:
    """The variables with a standard name, or else those without any whose name fits a pattern."""
    marked = [name for name, variable in variables.items() if _standard_name(variable) == standard_name]
    unmarked = [name for name, variable in variables.items() if not _standard_name(variable)]
    return marked or [name for name in unmarked if re.fullmatch(pattern, str(name).casefold())]


def time_name(source: Any) -> Any:
    """That of the coordinate of time, or None. For a forecast it may be the time of issue."""
    variables = source.coords.variables
    if "time" in variables:
        return "time"
    found = []
    for name, variable in variables.items():
        is_marked = cf.is_marked_as_time(variable)
        is_own = name in source.dims
        if is_marked or is_time_name(str(name), is_own) or (is_own and variable.dtype.kind == "M"):
            found.append(name)
    found = [name for name in found if name in source.dims] or found
    along = [dim for dim in source.dims if str(dim).casefold() == "time"]
    if along:  # a dimension without a coordinate of its own, as WRF has it
        dated = [name for name, variable in variables.items() if variable.dtype.kind == "M"]
        found = [name for name in found or dated if variables[name].dims == (along[0],)] or found
    if "time" in along and not any("time" in variables[name].dims for name in found):
        raise ValueError('the dimension "time" has no coordinate')
    if len(found) > 1:
        raise ValueError(f'any of {found} could be the time: rename one to "time", and select from the rest')
    return found[0] if found else None


def _names(source: Any) -> list[Any]:
    """Of the time that the values hold for, or of a forecast's time of issue and its lead, or none."""
    variables = source.coords.variables
    issues = _called(variables, "forecast_reference_time", _ISSUE)
    leads = [
        name
        for name in _called(variables, "forecast_period", _LEAD)
        if variables[name].dtype.kind == "m" or "units" in variables[name].attrs or issues
    ]
    valid = [name for name in _called(variables, "time", _VALID) if name not in issues]
    if len(valid) == 1 and (issues or leads or re.fullmatch(_VALID, str(valid[0]).casefold())):
        return valid
    time = time_name(source)
    if len(leads) != 1:
        return [] if time is None else [time]
    if time is None or time in leads:
        return [*issues, *leads] if len(issues) == 1 else [] if time is None else [time]
    runs_apart = not set(variables[leads[0]].dims) <= set(variables[time].dims)
    return [time, *leads] if time in issues or (runs_apart and not issues) else [time]


class Times:
    """The times of an xarray object, in C order over `sizes`. `names` is empty if it has none."""

    def __init__(self, source: Any) -> None:
        self.names = _names(source)
        self._variables = [source[name].variable for name in self.names]
        self.sizes = {dim: size for variable in self._variables for dim, size in variable.sizes.items()}
        self.count = int(np.prod(list(self.sizes.values())))

    def place(self, index: int) -> dict[Any, Any]:
        """The index along each dimension of one of the times."""
        return dict(zip(self.sizes, np.unravel_index(index, tuple(self.sizes.values())), strict=True))

    def read(self, clock: Clock) -> tuple[np.ndarray, Clock | None]:
        """The model's times, and the clock to keep if they are dates."""
        times, kept = self._read(0, clock)
        if len(self.names) > 1:
            if clock.unit is None and len({checks.text(v.attrs.get("units")) for v in self._variables}) > 1:
                raise ValueError(f"{self.names} are a time of issue and a lead: give origin= and unit=")
            lead = self._variables[1]
            if clock.unit is not None and lead.dtype.kind != "m" and "units" not in lead.attrs:
                raise ValueError(
                    f'the lead {self.names[1]!r} does not say what it counts: give it the attribute "units"'
                )
            times = times + self._read(1, Clock(None, clock.unit))[0]
        if sum(size > 1 for size in self.sizes.values()) > 1 and len(np.unique(times)) < len(times):
            raise ValueError(
                f"several forecasts over the dimensions {tuple(self.sizes)} hold for the same time: "
                "select one run, or one lead"
            )
        return times, kept

    def _read(self, which: int, clock: Clock) -> tuple[np.ndarray, Clock | None]:
        variable = self._variables[which]
        times, kept = clock.read(cf.times_of(variable), cf.axis_of(variable.attrs, self.names[which]))
        shaped = type(variable.to_base_variable())(variable.dims, times.reshape(variable.shape))
        return shaped.set_dims(self.sizes).values.ravel(), kept
