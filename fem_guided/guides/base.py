"""The interface of a guide, and the guide that does nothing."""

from abc import ABC, abstractmethod
from collections.abc import Iterable

import numpy as np

from ..data.datum import Datum
from ..runtime import checks
from ..stepping.stepper import Stepper
from .factors import Factors


class Guide(ABC):
    """An approximation `g(t, x)` of the likelihood of the observations after `t`, given `X_t = x`.

    Whatever it is, the weights are exact: a guide decides their variance, never their target. To write one,
    implement `pull_back`.

    rank: the most columns that the factors keep at an observation; by default 100 more than it has sensors.
    tolerance: there, singular values of the later observations' factor below this fraction of the largest are
        dropped.
    """

    rank: int | None = None
    tolerance: float = 1e-6

    def __init__(self, *, rank: int | None = None, tolerance: float = 1e-6) -> None:
        self.rank = None if rank is None else checks.count("rank", rank)
        self.tolerance = checks.fraction("tolerance", tolerance, one=False)

    @abstractmethod
    def pull_back(self, stepper: Stepper, end: Factors, times: np.ndarray) -> Iterable[Factors]:
        """The guide at each of `times`, from the last to the first.

        `end` is the guide that follows `times[-1]`, times the likelihood of any observation there.
        `stepper.space.V` is the function space.
        """

    def _stand_in(self, datum: Datum) -> Datum:
        return datum

    def _shift(self, stepper: Stepper) -> np.ndarray:
        """How far the parameters that the guide follows are now from the values that it was made for."""
        return np.zeros(0)

    def __repr__(self) -> str:
        settings = (
            f"{name}={value!r}" for name, value in vars(self).items() if isinstance(value, (int, float, str))
        )
        return f"{type(self).__name__}({', '.join(settings)})"


class Unguided(Guide):
    """The model's own dynamics: with it, the particle filter is the bootstrap filter."""

    def pull_back(self, stepper: Stepper, end: Factors, times: np.ndarray) -> Iterable[Factors]:
        return [Factors.flat(stepper.space.size)] * len(times)
