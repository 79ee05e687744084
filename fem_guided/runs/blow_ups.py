"""Why a run blew up.

The step may be too long for `F`, or the data may have driven the particles to states that the model cannot
step. Free runs of the model tell the two apart, and show whether some value was nonsense.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from ..data.datum import Datum
from ..fem.places import DofPositions
from ..guides.free import FreePath
from ..guides.intervals import cut
from ..runtime.parallel import total
from .outliers import Screen
from .problem import Setup
from .ranks import SMALLER_DT, BlowUp
from .results import Rejection

_FREE_RUNS = 24


@contextmanager
def explaining_blow_ups(setup: Setup, data: Sequence[Datum]) -> Iterator[None]:
    """Adds the cause to a `BlowUp`. `data` are the observations that may be to blame: the latest
    that a filter has met, or all those that a whole path is guided towards."""
    try:
        yield
    except BlowUp as error:
        raise FloatingPointError(f"{error}. {_cause(setup, data)}") from None


def _cause(setup: Setup, data: Sequence[Datum]) -> str:
    """Each ensemble member finds it for itself, since the others may not have failed."""
    stream = setup.stream.child("free runs")
    labels = np.arange(_FREE_RUNS)
    states = setup.start.base_states(stream, labels).T
    screen = Screen(DofPositions(setup.space), setup.stepper.may_be_nonlinear)
    nonsense: list[tuple[float, Rejection]] = []
    for i, interval in enumerate(cut(setup.t0, data, setup.dt, np.zeros(0))):
        path = FreePath(setup.stepper, setup.start if i == 0 else None, interval)
        recorded, log_weights = path.run(states, stream.child(i), labels)
        states = recorded[-1]
        blown_up = ~states.any(axis=0) & np.isinf(log_weights)  # a density of X₀ can take the weight too
        if blown_up.any():
            return f"Free runs of the model blow up too, by time {interval.end:g}. {SMALLER_DT}"
        predicted = total(setup.space.comm, data[i].footprint @ states)
        nonsense += [(data[i].time, each) for each in screen.rejections(data[i], predicted)]
    if not nonsense:
        return (
            "Free runs of the model do not blow up, so the data have driven it to states that it cannot "
            "reach or step, and no one value is to blame. Check x0, Q, the sensors' noise and the units"
        )
    time, worst = max(nonsense, key=lambda pair: pair[1].distance)
    others = f" ({len(nonsense)} values are unexplained in all)" if len(nonsense) > 1 else ""
    return (
        f"Free runs of the model do not blow up, but {worst.describe(time)}{others}. Remove such values "
        'from the data, or give a filter outliers="auto"'
    )
