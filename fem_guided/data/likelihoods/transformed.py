"""Sensors that read a nonlinear function of `L x`."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from ...runtime import checks
from .base import Likelihood, refuse
from .formulas import Formula, formula
from .full import (
    NO_STAND_IN,
    NUDGE,
    Placement,
    SensorPrediction,
    finite_or_zero,
)
from .wrappers import Wrapper, every_mark, sizes

_LARGEST = 1e150  # infinite readings are cut to this, so that a density can tell their sign
_PROBES = np.outer([1, -1], 1.1 * 3.0 ** np.arange(-7, 10)).ravel()  # for telling functions apart
_POINTS = 16  # over which the other inputs of a function are integrated
_SECANT = 0.25  # predictive standard deviations, over which a function's slope is taken
_SPREAD = 2.0  # of the `_POINTS`, in predictive standard deviations


class Transformed(Wrapper):
    """A sensor that reads `function(L x)`, with noise. The function need not be monotone.

    Parameters
    ----------
    function : callable
        Either in NumPy, from an array (particle, sensor) to one of that shape, or in UFL, from a scalar to a
        scalar. In UFL it may hold Constants; in NumPy it may read them with `float`. Where it is NaN, the
        likelihood is zero.
    noise : Likelihood
        The law of a value, with the function's result in place of `L x`, such as `Normal(0.1)`.
    inputs : int
        How many arguments the function has. With two, as for a speed, `L` is `first.join(second)`, and
        each value stands in the columns of both its sensors. The settings of `noise` are for one such half.

    Examples
    --------
    >>> V = fd.FunctionSpace(fd.UnitIntervalMesh(8), "CG", 1)
    >>> L = fg.point_values(V, [0.25, 0.75])
    >>> power = fg.Transformed(lambda u: u**2, fg.Normal(0.1))
    >>> fg.Observations([1.0], [[0.3, 1.2]], L, likelihood=power)
    <Observations: 1 times from 1 to 1, 2 values, 0 missing>
    """

    def __init__(self, function: Callable[..., Any], noise: Likelihood, inputs: int = 1) -> None:
        super().__init__(noise)
        if not callable(function) or hasattr(function, "ufl_shape"):
            raise TypeError(f"function must be a Python function, such as lambda u: u**2, not {function!r}")
        if isinstance(noise, Transformed):
            raise ValueError("the noise of Transformed cannot be Transformed: write the two functions as one")
        self._function = function
        self._inputs = checks.count("inputs", inputs)
        self._formulas: dict[int, Formula] = {}  # by the number of readings
        self._formula: Formula | None = None  # once it is placed

    def _readings(self, sensors: np.ndarray) -> np.ndarray:
        """The numbers of the values that these sensors give together."""
        return sensors[: len(sensors) // self._inputs]

    def _formula_for(self, count: int) -> Formula:
        if self._formula is not None:
            return self._formula
        if count not in self._formulas:
            self._formulas[count] = formula(self._function, self._inputs, count)
        return self._formulas[count]

    def _read(self, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        """From (particle, sensor) to (particle, reading). The function sees missing sensors too, so that it
        may hold an array with an entry for each."""
        readings = self._readings(sensors)
        count = self._width(sensors) // self._inputs
        inputs = np.hsplit(predicted, self._inputs)
        if len(readings) == count:
            inputs = [block.copy() for block in inputs]  # the function may change them
            return np.clip(self._formula_for(count)(*inputs), -_LARGEST, _LARGEST)
        whole = [np.repeat(block[:, :1], count, axis=1) for block in inputs]
        for wide, block in zip(whole, inputs, strict=True):
            wide[:, readings] = block
        return np.clip(self._formula_for(count)(*whole)[:, readings], -_LARGEST, _LARGEST)

    def _for_noise(
        self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        readings = self._readings(sensors)
        return values[: len(readings)], self._read(predicted, sensors), readings

    @np.errstate(all="ignore")
    def _log_noise(self, values: np.ndarray, read: np.ndarray, readings: np.ndarray) -> np.ndarray:
        logs = self._noise_terms(values, read, readings)
        return np.where(np.isnan(read) | np.isnan(logs), -np.inf, logs)

    def log_density(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        """The sensors of one reading share its log density."""
        logs = self._log_noise(*self._for_noise(values, predicted, sensors))
        return np.tile(logs / self._inputs, self._inputs)

    def _log_marginals(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        return self._inputs * self.log_density(values, predicted, sensors)

    def stand_in(self, values: np.ndarray, sensors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """It has none of its own: which `L x` gave a value depends on the prediction."""
        if self._inputs > 1:
            starts = np.arange(self._inputs) * (self._width(sensors) // self._inputs)
            if not np.array_equal(sensors, np.add.outer(starts, self._readings(sensors)).ravel()):
                raise ValueError("the sensors that give one value together must be left out together")
        return np.zeros(len(values)), np.full(len(values), NO_STAND_IN)

    def cdf(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        return np.tile(self._noise.cdf(*self._for_noise(values, predicted, sensors)), self._inputs)

    def cdf_below(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        return np.tile(self._noise.cdf_below(*self._for_noise(values, predicted, sensors)), self._inputs)

    def check(self, values: np.ndarray) -> None:
        first = values[: len(values) // self._inputs]
        expected = np.tile(first, self._inputs)
        differs = (values != expected) & ~(np.isnan(values) & np.isnan(expected))
        rule = f"with inputs={self._inputs}, the columns must repeat as in np.tile(values, {self._inputs})"
        refuse(differs, values, rule)
        self._noise.check(first)

    def _draw(self, generator: np.random.Generator, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        count = self._width(sensors) // self._inputs
        read = self._read(predicted, sensors)
        return np.tile(self._noise._replicates(generator, read, self._readings(sensors), count), self._inputs)

    def _place_of_noise(self, place: Placement) -> Placement:
        count, rest = divmod(place.count, self._inputs)
        if rest:
            raise ValueError(
                f"with inputs={self._inputs}, the number of sensors must be a multiple of that, "
                f"not {place.count}"
            )
        return replace(place, count=count, names=place.names and place.names[:count])

    def _placed(self, place: Placement) -> Self:
        placed = super()._placed(place)
        placed._formula = self._formula_for(place.count // self._inputs)
        return placed

    def _live_constants(self) -> set[Any]:
        assert self._formula is not None
        return super()._live_constants() | set(self._formula.constants)

    def _frozen(self) -> Self:
        assert self._formula is not None
        frozen = super()._frozen()
        frozen._formula = self._formula.frozen()
        return frozen

    def _marks(self, sensors: np.ndarray) -> list[np.ndarray]:
        marks = every_mark(self._noise, self._readings(sensors))
        probes = np.column_stack([np.roll(_PROBES, j) for j in range(self._inputs)])
        try:
            return [self._read(np.repeat(probes, len(sensors) // self._inputs, axis=1), sensors), *marks]
        except ValueError:  # from a look-up table, say
            return marks

    def _first_columns(self, count: int) -> np.ndarray:
        return np.arange(count) % (count // self._inputs)

    def _possible_values(self, count: int) -> np.ndarray:
        return np.tile(self._noise._possible_values(count // self._inputs), self._inputs)

    def _slopes(
        self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray, widths: np.ndarray
    ) -> np.ndarray:
        """By the chain rule. One nudge of an input serves all the readings."""
        if self._is_rewritten("log_density"):
            return super()._slopes(values, predicted, sensors, sizes(predicted) / 10)
        readings = self._readings(sensors)
        values = values[: len(readings)]
        nudges = NUDGE * sizes(predicted) / 10
        steps = np.repeat(np.eye(self._inputs), len(readings), axis=1) * nudges
        read = self._read(predicted + np.vstack([np.zeros(len(sensors)), steps, -steps]), sensors)
        up, down = np.split(read[1:], 2)
        widths = self._widths(self._noise, values, read[0], readings)
        outer = self._noise._slopes(values, read[0], readings, widths)
        return finite_or_zero(((up - down) * outer).ravel() / (2 * nudges))

    @np.errstate(all="ignore")
    def _resolution(
        self, values: np.ndarray, mean: np.ndarray, deviation: np.ndarray, sensors: np.ndarray
    ) -> np.ndarray:
        """Each input's variance, times the ratio of the noise's to that which they all give the reading."""
        readings = self._readings(sensors)
        points = mean + deviation * np.repeat(_normal_points(self._inputs), len(readings), axis=1)
        spread = np.zeros(len(readings))
        for step in np.repeat(np.eye(self._inputs), len(readings), axis=1) * deviation * _SECANT / 2:
            rises = self._read(points + step, sensors) - self._read(points - step, sensors)
            spread += np.square(finite_or_zero(rises) / _SECANT).mean(axis=0)
        noise = self._noise._location(values[: len(readings)], readings)[1]
        ratios = np.tile((0.0 if noise is None else noise) / spread, self._inputs)
        return np.fmin(ratios * deviation**2, NO_STAND_IN)

    def _is_defined(self, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        return np.tile(~np.isnan(self._read(predicted, sensors)), self._inputs)

    def _is_monotone(self, nodes: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        if self._inputs > 1:
            return np.zeros(len(sensors), dtype=bool)
        rises = np.diff(self._read(nodes, sensors), axis=0)
        return ~(np.any(rises > 0, axis=0) & np.any(rises < 0, axis=0))

    def _profiles(
        self, values: np.ndarray, nodes: np.ndarray, sensors: np.ndarray, prediction: SensorPrediction
    ) -> np.ndarray:
        """A reading's other inputs are integrated out under their predictions. Were they held, a ridge
        would look far narrower than it is. The points of that integral lie around their best values."""
        readings = self._readings(sensors)
        normals = _normal_points(self._inputs - 1)
        profiles = np.empty(nodes.shape)
        for j, own in enumerate(np.split(np.arange(len(sensors)), self._inputs)):
            offsets = np.repeat(np.insert(normals, j, 0, axis=1), len(readings), axis=1)
            points = prediction.best + _SPREAD * prediction.deviation * offsets
            log_ratios = (offsets**2 - ((points - prediction.mean) / prediction.deviation) ** 2) / 2
            log_ratios[:, own] = 0
            predicted = np.tile(points, (len(nodes), 1, 1))
            predicted[:, :, own] = nodes[:, None, own]
            read = self._read(predicted.reshape(-1, len(sensors)), sensors)
            read = read.reshape(len(nodes), -1, len(own))
            logs = self._log_cell_means(values[own], read, readings, prediction.power[own])
            logs += np.sum(np.hsplit(log_ratios, self._inputs), axis=0)
            top = np.nan_to_num(logs.max(axis=1), neginf=0.0)
            profiles[:, own] = top + np.log(np.exp(logs - top[:, None]).sum(axis=1))
        return profiles / prediction.power

    def _log_cell_means(
        self, values: np.ndarray, read: np.ndarray, readings: np.ndarray, power: np.ndarray
    ) -> np.ndarray:
        """The rough mean of the density's `power` around each node, from `read` (node, point, reading).

        A precise sensor has a narrow peak wherever the function passes its value. The nodes would miss some,
        and the guide would then lead every particle to the others.
        """

        def log_noise(at: np.ndarray) -> np.ndarray:
            logs = self._log_noise(values, at.reshape(-1, len(readings)), readings)
            return power * logs.reshape(at.shape)

        peak, variances = self._noise._location(values, readings)
        if variances is None:
            return log_noise(read)
        edges = np.concatenate([read[:1], (read[:-1] + read[1:]) / 2, read[-1:]])
        low = np.fmin(read, np.fmin(edges[:-1], edges[1:]))
        high = np.fmax(read, np.fmax(edges[:-1], edges[1:]))
        peak_widths = (high - low) / np.sqrt(2 * np.pi * variances / power)
        is_coarse = peak_widths > 1
        logs = log_noise(np.where(is_coarse, np.clip(peak, low, high), read))
        if not is_coarse.any():
            return logs
        at_edges = log_noise(edges)
        level = np.minimum(at_edges[:-1], at_edges[1:])  # what counts where the density is flat
        return np.where(is_coarse, np.maximum(level, logs - np.log(peak_widths)), logs)


@cache
def _normal_points(dimensions: int) -> np.ndarray:
    """A lattice (point, dimension) of standard normals."""
    count = max(_POINTS * dimensions, 1)
    steps = np.array([pow(7, j, count) for j in range(dimensions)], dtype=int)
    return ndtri((np.outer(np.arange(count), steps) % count + 0.5) / count)
