"""Twin data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..data.observations import AnyLikelihood, Observations, each_datum, sensors_by_time
from ..equation.sensors import Sensors
from ..equation.spde import SPDE
from ..guides import intervals
from ..guides.free import FreePath
from ..runtime import checks
from ..runtime.parallel import total
from ..runtime.random import Stream
from ..stepping.start import Start
from ..stepping.stepper import Stepper
from .ranks import Ranks
from .results import Path


def simulate(
    model: SPDE,
    x0: Any,
    times: Any,
    L: Sensors | Sequence[Sensors],
    covariance: Any = None,
    *,
    dt: float,
    seed: int | None = None,
    likelihood: AnyLikelihood = None,
    t0: float = 0.0,
    extra_times: Any = None,
) -> tuple[Path, Observations]:
    """One path of the model at `times`, and noisy observations of it. A seed gives every ensemble member the
    same."""
    stepper, times = Stepper(model), checks.increasing("times", times)
    space, ranks, start = stepper.space, Ranks(stepper.space, None), Start(x0, stepper)
    if start.log_density is not None:
        raise ValueError("an x0 with a log_density cannot be drawn from; give simulate a draw, or a sampler")
    zeros = [np.zeros(len(sensors)) for sensors in sensors_by_time(L, len(times))]
    blank = Observations(times, zeros, L, covariance, likelihood=likelihood)
    stream, one = Stream(f"{ranks.seed(seed)}/simulate"), np.zeros(1, dtype=int)
    extra, generator = intervals.extra_times(extra_times, t0), stream.child("data").generator()
    x, states, between, values = start.base_states(stream, one).T, [], [], []
    for i, interval in enumerate(
        intervals.cut(t0, each_datum(blank, model.V, t0), checks.positive("dt", dt), extra)
    ):
        path, logs = FreePath(stepper, None if i else start, interval).run(x, stream.child(i), one)
        if np.isinf(logs).any():
            raise FloatingPointError(
                f"the path blew up by time {interval.times[-1]:g}. F is explicit: try a smaller dt"
            )
        x = path[-1]
        between += [space.function(state[:, 0], "truth") for state in path[:-1]]
        if (datum := interval.datum) is not None:
            states.append(space.function(x[:, 0], "truth"))
            predicted = total(space.comm, datum.rows @ x[:, 0])
            if datum.likelihood is not None:
                values.append(datum.likelihood.sample(generator, predicted))
            else:
                root = np.linalg.cholesky(datum.dense_covariance())
                values.append(predicted + root @ generator.standard_normal(len(predicted)))
        ranks.collect_garbage()
    return Path(times, states, Path(extra, between)), Observations(
        times, values, L, covariance, likelihood=likelihood
    )
