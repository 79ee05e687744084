"""Where a forecast or a later run starts: the law at a result's last time."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..fem.space import Space
from .ranks import Ranks
from .results import Estimates
from .same_mesh import CoefficientMap
from .samples import LastState, Normal


class Running(ABC):
    """A filter that is still running, and so can stand for a result."""

    @abstractmethod
    def _origin(self) -> "Origin": ...


def is_result(value: Any) -> bool:
    return isinstance(value, Running) or (isinstance(value, Estimates) and hasattr(value, "settings"))


@dataclass(frozen=True)
class Origin:
    """What a forecast or a later run needs of a result."""

    time: float
    last: LastState
    ranks: Ranks
    settings: dict[str, Any]
    diagnosis: str | None

    @classmethod
    def of(cls, result: Any) -> "Origin":
        if isinstance(result, Running):
            return result._origin()
        if not is_result(result):
            raise TypeError(
                "result must be the result of a filter, a smoother, a sampler or a forecast, or an "
                f"online filter such as fg.ParticleFilter, not {type(result).__name__}"
            )
        if result._last is None:
            raise ValueError(
                f"this result ({result.settings['method']}) was stored by an earlier release, without the "
                "joint law at its last time that is needed to go on from it. Run it again"
            )
        diagnosis = getattr(result, "diagnosis", None)
        return cls(result.times[-1].item(), result._last, result._ranks, result.settings, diagnosis)

    def normal(self, space: Space) -> Normal:
        assert self.last.normal is not None
        mean, root = self.last.normal
        carried = CoefficientMap(self.ranks.space, space, "the model")(np.vstack([mean, root.T]))
        return Normal(carried[0], carried[1:].T)
