"""A model with all its observations, checked and cut into intervals."""

from typing import Any

import numpy as np

from ..data.observations import Observations, each_datum, fingerprint
from ..equation.spde import SPDE
from ..guides import intervals
from ..guides.base import Guide
from ..guides.linearised import chosen_guide
from ..runtime import checks
from ..runtime.random import Stream
from ..stepping.start import Start
from ..stepping.stepper import Stepper
from .ranks import Ranks
from .results import Estimates, estimates


class Problem:
    """With `forecasts`, extra times may follow the last observation."""

    def __init__(
        self,
        method: str,
        model: SPDE,
        data: Observations,
        x0: Any,
        *,
        dt: float,
        t0: float,
        seed: int | None,
        ensemble: Any,
        extra_times: Any = None,
        forecasts: bool = True,
    ) -> None:
        self.stepper = Stepper(model)
        self.space, self.ranks = self.stepper.space, Ranks(self.stepper.space, ensemble)
        dt, t0 = checks.positive("dt", dt), checks.number("t0", t0)
        self.data = list(each_datum(data, model.V, t0))
        self.ranks.agree("the observations", [fingerprint(datum) for datum in self.data])
        self.times = data.times.copy()
        self.extra_times = intervals.extra_times(extra_times, t0, np.inf if forecasts else self.times[-1])
        self.intervals = intervals.cut(t0, self.data, dt, self.extra_times)
        self.start = Start(x0, self.stepper)
        self.settings: dict[str, Any] = {}
        self.record(
            method=method, seed=self.ranks.seed(seed), dt=dt, t0=t0, extra_times=self.extra_times.tolist()
        )
        self.stream = Stream(f"{self.settings['seed']}/{method}")

    def record(self, **settings: Any) -> None:
        self.ranks.agree("the settings", settings)
        self.settings |= settings

    def guide(self, guide: Guide | None, memory: float) -> Guide:
        guide = chosen_guide(guide, self.stepper.model, self.data)
        checks.positive("guide_memory", memory)
        self.record(guide=repr(guide))
        return guide

    def estimates(self, mean: np.ndarray, variance: np.ndarray) -> tuple[Estimates, Estimates]:
        """From arrays over the observation times and then the extra times."""
        count = len(self.times)
        return (
            estimates(self.ranks, self.times, mean[:count], variance[:count]),
            estimates(self.ranks, self.extra_times, mean[count:], variance[count:]),
        )
