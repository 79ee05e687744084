"""The model at one value of the parameters `θ`.

The parameters are the user's own Constants and Functions, which can hold only one value at a time. A sampler
needs several at once: those of its chains, of a candidate, and of a finite difference. So each is a
`ModelAt`, which never changes:

    model = ModelAt(stepper, start, intervals).at({"rate": 2.0})
    with model.in_force():
        paths = Proposal(model.stepper, model.start, model.intervals, guide).run(...)

The user's Constants and Functions have other values only inside such a block.
"""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any, Self

from ..data.datum import Datum
from ..equation.held_values import Value
from ..stepping.start import Start
from ..stepping.stepper import Stepper
from .intervals import Interval
from .proposal import reread


@dataclass(frozen=True, eq=False)
class ModelAt:
    """The steps, the law of `X₀` and the observations' laws, at these `values` of the parameters.

    `values` has a number for a Constant and the coefficients for a Function, by name. A parameter that is not
    among them stays as it is. `start` is None for paths that do not begin at `X₀`.
    """

    stepper: Stepper
    start: Start | None = None
    intervals: Sequence[Interval] = ()
    values: Mapping[str, Any] = field(default_factory=dict)

    @property
    def data(self) -> list[Datum]:
        return [interval.datum for interval in self.intervals if interval.datum is not None]

    def at(self, changes: Mapping[str, Value]) -> Self:
        """The model with these parameters changed. It shares with this one whatever they do not reach.

        All the ranks of a mesh must name the same parameters.
        """
        values = {**self.values, **changes}
        parameters = self.stepper.model.parameters
        changed = {parameters[name] for name in changes}
        with self.stepper.assembler.assigned(values):
            stepper = self.stepper.after_change(changed)
            start = self.start
            if start is not None and changed & start.depends_on:
                start = Start(start.x0, stepper)
            may_change = any(interval.datum and interval.datum.dependence for interval in self.intervals)
            intervals = reread(self.intervals) if may_change else self.intervals
        return replace(self, stepper=stepper, start=start, intervals=intervals, values=values)

    def in_force(self) -> AbstractContextManager[None]:
        """Within the block, the Constants and Functions have this model's values.

        Guides must be made, and paths run and weighed, inside it. A form that is not compiled, a function of
        the user's and a user's likelihood all read the parameters at the time when they are called.
        """
        return self.stepper.assembler.assigned(self.values)
