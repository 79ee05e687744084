"""Twin data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..data.observations import AnyLikelihood, Observations, each_datum, sensors_by_time
from ..guides import legs
from ..guides.base import Unguided
from ..guides.proposal import Proposal
from ..operators.model import SPDE
from ..operators.sensors import Sensors
from ..runtime import checks
from ..runtime.parallel import total
from ..runtime.random import Stream
from ..stepping.grid import step_sizes
from ..stepping.start import Start
from ..stepping.stepper import Stepper
from .results import Path
from .team import Team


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
    """One path of the model at `times`, and noisy observations of it. A seed gives every ensemble member the same."""
    stepper, times = Stepper(model), checks.increasing("times", times)
    space, team, start = stepper.space, Team(stepper.space, None), Start(x0, stepper)
    if start.log_density is not None:
        raise ValueError("an x0 with a log_density cannot be drawn from; give simulate a draw, or a sampler")
    zeros = [np.zeros(len(sensors)) for sensors in sensors_by_time(L, len(times))]
    blank = Observations(times, zeros, L, covariance, likelihood=likelihood)
    stream, one, extra = (
        Stream(f"{team.seed(seed)}/simulate"),
        np.zeros(1, dtype=int),
        legs.extra_times(extra_times, t0),
    )
    x, initial, generator = (
        start.anchors(stream, one).T,
        start.noise(stream, one),
        stream.child("data").generator(),
    )
    states, between, values = [], [], []
    for i, leg in enumerate(legs.cut(t0, each_datum(blank, model.V, t0), checks.positive("dt", dt), extra)):
        stepper.schemes.retain(step_sizes(leg.times))
        for j, piece in enumerate(leg.pieces(100)):
            free = Proposal(
                stepper, None if i or j else start, [legs.Leg(piece.times, None, piece.marks)], Unguided()
            )
            noise = stepper.source.draw(stream.child(i, j), one, range(piece.steps))
            trace = free.run(x, initial, noise, record="marks")
            if np.isinf(trace.log_weights).any():
                raise FloatingPointError(
                    f"the path blew up by time {piece.times[-1]:g}. F is explicit: try a smaller dt"
                )
            x = trace.ends[-1]
            between += [space.function(state[:, 0], "truth") for state in trace.recorded]
        if (datum := leg.datum) is not None:
            states.append(space.function(x[:, 0], "truth"))
            predicted = total(space.comm, datum.rows @ x[:, 0])
            if datum.likelihood is not None:
                values.append(datum.likelihood.sample(generator, predicted))
            else:
                root = np.linalg.cholesky(datum.dense_covariance())
                values.append(predicted + root @ generator.standard_normal(len(predicted)))
        team.collect_garbage()
    return Path(times, states, Path(extra, between)), Observations(
        times, values, L, covariance, likelihood=likelihood
    )
