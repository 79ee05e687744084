"""What likelihoods share that are built around another."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from .base import Likelihood
from .full import FullLikelihood, Placement, in_full
from .settings import BuiltIn, Setting, name_mark


class Wrapper(BuiltIn):
    def __init__(self, noise: Likelihood, *settings: Setting) -> None:
        if not isinstance(noise, Likelihood):
            raise TypeError(f"noise must be a likelihood, such as fg.Normal(0.1), not {noise!r}")
        super().__init__(*settings)
        self._noise = in_full(noise)
        self._count: int | None = None  # of the sensors, once it is placed
        self._is_smooth &= self._noise._is_smooth
        self._varies_in_time |= self._noise._varies_in_time

    def _width(self, sensors: np.ndarray) -> int:
        """How many sensors there are, the missing ones included."""
        return self._count or int(sensors.max()) + 1

    def _noise_terms(self, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray) -> np.ndarray:
        terms = self._noise._terms(values, predicted, sensors)
        if terms.ndim == 1:
            raise ValueError(f"the noise of {type(self).__name__} must give a log density for each sensor")
        return terms

    @staticmethod
    def _widths(
        likelihood: FullLikelihood, values: np.ndarray, predicted: np.ndarray, sensors: np.ndarray
    ) -> np.ndarray:
        """Over which a density changes, for its central differences."""
        variances = likelihood._location(values, sensors)[1]
        return sizes(predicted) if variances is None else np.sqrt(variances)

    def _place_of_noise(self, place: Placement) -> Placement:
        return place

    def _placed(self, place: Placement) -> Self:
        placed = super()._placed(place)
        noise = self._noise._placed(self._place_of_noise(place))
        assert noise is not None
        placed._noise = noise
        placed._count = place.count
        return placed

    def _offers(self, method: str, sensors: np.ndarray) -> bool:
        has_source = self._is_rewritten(method) or self._noise._offers(method, sensors)
        return has_source and super()._offers(method, sensors)

    def _with_settings(self, change: Callable[[Setting], Setting]) -> Self:
        changed = super()._with_settings(change)
        noise = self._noise._with_settings(change) if isinstance(self._noise, BuiltIn) else self._noise
        if noise is not self._noise:
            changed = copy.copy(changed)
            changed._noise = noise
            changed._varies_in_time |= noise._varies_in_time
        return changed

    def _live_constants(self) -> set[Any]:
        return super()._live_constants() | self._noise._live_constants()

    def _frozen(self) -> Self:
        frozen = super()._frozen()
        frozen._noise = self._noise._frozen()
        return frozen

    def _marks(self, sensors: np.ndarray) -> list[np.ndarray]:
        return [*super()._marks(sensors), *every_mark(self._noise, sensors)]


def every_mark(likelihood: FullLikelihood, sensors: np.ndarray) -> list[np.ndarray]:
    """Of a likelihood inside another, whose stand-in and density may hide its settings."""
    own = likelihood._marks(sensors)
    if not own and isinstance(likelihood, BuiltIn):
        return BuiltIn._marks(likelihood, sensors)
    return own or [name_mark("own")]


def sizes(numbers: np.ndarray) -> np.ndarray:
    """A positive scale for each."""
    return abs(numbers) + (abs(numbers).mean() or 1.0)
