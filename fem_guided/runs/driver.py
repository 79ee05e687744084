"""The one loop that drives every filter.

`Driver.assimilate` is its body, and `method.py` says what it drives. A driver lasts from one call to the
next, so data may be given to it all at once or as they arrive.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from ..data.datum import Datum
from ..data.observations import Observations
from ..equation.changes import ChangeDetector
from ..fem.fields import coefficients
from ..guides.intervals import Interval
from ..runtime import checks
from ..runtime.parallel import together
from ..runtime.state import Stateful
from ..runtime.store import Arrays, Store
from . import old_formats, stored_steps
from .blow_ups import explaining_blow_ups
from .checkpoints import Checkpoints
from .continuation import adaptation_of, adopt
from .identity import identity
from .method import Law, Method, Observer
from .outliers import without
from .problem import Keep
from .results import FilterResult, FilterStep, filter_result
from .samples import LastState, Normal, Sample

_SUSPECTS = 10  # the latest observations, among which the cause of a blow-up is sought
_REMEMBERED = 64  # intervals, which is more than a filter's lag or its window at a vague X₀ can hold


def last_state_of(law: Law, size: int) -> LastState:
    """The law of states with so many rows, which leaves out any averages over time that extend them."""
    if isinstance(law, Normal):
        return LastState(Sample.empty(), normal=Normal(law.mean[:size], law.root[:size]))
    return LastState(Sample(law.states[:, :size], law.weights, law.labels))


@dataclass(frozen=True)
class Snapshot:
    """A driver between two observations, as a checkpoint would hold it."""

    count: int
    time: float
    log_evidence: float
    done: list[Interval]
    own: Arrays
    shared: Arrays
    has_changed: bool  # whether the model has, since the last observation


class Driver:
    """It takes a `Method` through observations, and shows its laws to the `observers`."""

    def __init__(self, method: Method, observers: Sequence[Observer] = ()) -> None:
        checks.instance("observers", observers, Sequence, "a list")
        for observer in observers:
            if not isinstance(observer, Observer):
                raise TypeError(f"an observer needs `see` and `wants_predictions`, which {observer!r} lacks")
        self.method = method
        self.setup = method.setup
        self.observers = observers
        self.count = 0  # of the observations that have been taken in
        self.time = self.setup.t0  # of the last one
        self.log_evidence = 0.0  # of them all
        self.diagnosis: str | None = None
        self._inputs = ChangeDetector(self.setup.stepper.assembler)
        self._latest_data: deque[Datum] = deque(maxlen=_SUSPECTS)
        self._is_broken = False
        self._done: deque[Interval] = deque(maxlen=_REMEMBERED)  # without the values that were set aside
        self._has_changed = False  # whether the model has, since the last observation
        self.model_version = 0  # it counts the changes of the model's Constants and Functions
        if self.setup.origin is not None:
            adopt(self._adaptive_parts(), self.setup.origin, self.setup.settings, self.setup.space)

    def _adaptive_parts(self) -> dict[str, Stateful]:
        parts = {name: getattr(self.method, name) for name in self.method.adaptive}
        return {name: part for name, part in parts.items() if part is not None}

    def run(
        self,
        data: Observations,
        extra_times: Any = None,
        keep: Keep = "auto",
        progress: bool = False,
        checkpoints: Checkpoints | None = None,
    ) -> FilterResult:
        """Take in these observations, and return the estimates at their times."""
        return self.run_over(self.prepare(data, extra_times, keep), progress, checkpoints)

    def prepare(self, data: Observations, extra_times: Any, keep: Keep) -> list[Interval]:
        """Return the intervals up to these observations, once all is seen to be in order."""
        if self._is_broken:
            raise RuntimeError("this filter failed in the middle of an observation, and cannot go on")
        checks.instance("data", data, Observations, "an fg.Observations")
        if self.count and data.times[0] < self.time:
            raise ValueError(
                f"times must be strictly increasing, but {data.times[0]} follows {self.time}. To take in a "
                "late value by update, give the filter a history= longer than the number of observations "
                "since then. A change of the model's Constants or Functions empties that history"
            )
        self.follow_changes()
        fields = self.setup.fields
        intervals = self.setup.cut(data, self.time, extra_times, forecasts=False)
        # The earlier intervals know nothing of new averages, nor of a second observation at their end.
        if self.count and (self.setup.fields != fields or data.times[0] == self.time):
            self.method.fix_past()
        self.method.plan_draws(keep, sum(1 + len(interval.extra_steps) for interval in intervals))
        self.method.prepare(intervals, is_first=not self.count)
        return intervals

    def run_over(
        self,
        intervals: list[Interval],
        progress: bool = False,
        checkpoints: Checkpoints | None = None,
        before_each: Callable[[int], None] | None = None,
    ) -> FilterResult:
        """Take in intervals that the method has been prepared for. A checkpoint covers a whole run, so only a
        new driver may be given `checkpoints`. `before_each` is told the index of each interval first."""
        earlier_log_evidence = self.log_evidence
        run = _FilterRun(self, intervals, before_each)
        (checkpoints or Checkpoints()).complete(run, progress)
        setup = self.setup
        return filter_result(setup.ranks, run.steps, setup.settings, self.last_state(), earlier_log_evidence)

    def assimilate(self, interval: Interval) -> FilterStep:
        """Take in the next interval, with the observation at its end if it has one."""
        method, number = self.method, self.count
        self._is_broken = True
        self._note_data([interval])
        with explaining_blow_ups(self.setup, self._latest_data):
            method.forecast(number, interval)
            if any(observer.wants_predictions for observer in self.observers):
                self.show(interval, method.prediction(number, interval), is_prediction=True)
            step = method.assimilate(number, interval)
        self.setup.ranks.raise_failure()
        self.setup.growth.see(interval.end, coefficients(step.mean), list(filter(None, [interval.datum])))
        if self.observers:
            self.show(interval, method.law(), is_prediction=False)
        self._has_changed = False
        self._done.append(without(interval, step.diagnostics.rejected))
        step = self._counted([replace(step, parameters=method.parameter_draws())])
        self._inputs.remember_calls()
        self._is_broken = False
        self.setup.ranks.collect_garbage()
        return step

    def show(self, interval: Interval, law: Law, is_prediction: bool) -> None:
        """Show a law at the interval's end to those observers that want its kind."""
        for observer in self.observers:
            if observer.wants_predictions == is_prediction and interval.datum is not None:
                observer.see(self.setup.ranks, interval.datum, law)

    def last_state(self) -> LastState:
        """Return the law at the last observation, from which a forecast starts."""
        if self._is_broken or not self.count:
            raise ValueError("this filter has no particles: it has taken in no observation, or it failed")
        law = self.method.law()
        parts = self._adaptive_parts()
        adaptation = adaptation_of(parts, self.setup.space) if parts else None
        last = self.method.with_parameters(last_state_of(law, self.setup.space.size))
        return replace(last, adaptation=adaptation)

    def resume(self, done: list[Interval], steps: list[FilterStep], own: Arrays, shared: Arrays) -> None:
        """Become the driver as it was after these intervals. The last of their steps gets its diagnosis."""
        self._note_data(done)
        seen = [without(each, step.diagnostics.rejected) for each, step in zip(done, steps, strict=True)]
        self.method.resume(seen, own, shared)
        steps[-1] = self._counted(steps)

    def snapshot(self) -> Snapshot:
        own, shared = _copied(self.method.own_arrays()), _copied(self.method.arrays())
        return Snapshot(
            self.count, self.time, self.log_evidence, list(self._done), own, shared, self._has_changed
        )

    def return_to(self, snapshot: Snapshot) -> None:
        """Become the driver that the snapshot was taken of. This one must be new, with the same settings."""
        setup, method, done = self.setup, self.method, snapshot.done
        setup.fields = done[-1].fields
        setup.stepper.plan_steps([interval.times for interval in done])
        method.prepare(done, is_first=True)
        own, shared = _copied(snapshot.own), _copied(snapshot.shared)
        method.resume(done, method.own_share(setup.ranks.members.allgather(own)), shared)
        self._has_changed = snapshot.has_changed
        if snapshot.has_changed:
            method.fix_past()
        self._done.extend(done)
        self._note_data(done)
        self.count, self.time, self.log_evidence = snapshot.count, snapshot.time, snapshot.log_evidence

    def _note_data(self, intervals: list[Interval]) -> None:
        self._latest_data.extend(interval.datum for interval in intervals if interval.datum is not None)

    def _counted(self, steps: list[FilterStep]) -> FilterStep:
        """Add these steps to the running totals, and return the last with the method's diagnosis."""
        self.count += len(steps)
        self.time = steps[-1].time
        self.log_evidence += sum(step.diagnostics.log_evidence for step in steps)
        self.diagnosis = self.method.diagnosis()
        return replace(steps[-1], diagnosis=self.diagnosis)

    def follow_changes(self) -> None:
        """Let the model take the present values of its Constants and Functions."""
        stepper, members = self.setup.stepper, self.setup.ranks.members
        changes = self._inputs.changes()
        if not members.allreduce(changes.exist):
            return
        with together(members):
            stepper.follow(changes, self.time)
        self.method.fix_past()
        self.model_version += 1
        self._has_changed = True
        self._inputs = ChangeDetector(stepper.assembler)


def _copied(arrays: Arrays) -> Arrays:
    return {key: np.array(array) for key, array in arrays.items()}


class _FilterRun:
    """A driver's way through some intervals, as the `Run` that `checkpoints.py` takes, stores and resumes."""

    def __init__(
        self, driver: Driver, intervals: list[Interval], before_each: Callable[[int], None] | None
    ) -> None:
        self._before_each = before_each
        self.ranks = driver.setup.ranks
        self.description = driver.method.description
        self.total = len(intervals)
        self.steps: list[FilterStep] = []
        self._driver = driver
        self._intervals = intervals
        self._known_forcing: list[Any] = []  # so that each write evaluates the new intervals only
        self._rank = f"rank-{self.ranks.space.comm.rank}"

    @property
    def done(self) -> int:
        return len(self.steps)

    def begin(self) -> None:
        return

    def advance(self) -> None:
        if self._before_each is not None:
            self._before_each(self.done)
        step = self._driver.assimilate(self._intervals[self.done])
        revised = self._driver.method.revised_steps()
        for i, new in zip(reversed(range(self.done)), reversed(revised), strict=False):
            old = self.steps[i]
            self.steps[i] = replace(new, diagnostics=old.diagnostics, parameters=old.parameters)
        self.steps.append(step)

    def identity(self, record: dict[str, Any]) -> dict[str, Any]:
        """The extra times are compared interval by interval, since a run may go on with further ones."""
        setup = self._driver.setup
        settings = {name: value for name, value in setup.settings.items() if name != "extra_times"}
        found = identity(setup, self._intervals[: len(record["diagnostics"])], settings, self._known_forcing)
        self._known_forcing = found["forcing"]
        return found

    def record(self) -> dict[str, Any]:
        diagnostics = [asdict(step.diagnostics) for step in self.steps]
        return {"members": self.ranks.members.size, "diagnostics": diagnostics, "has_draws": True}

    def parts(self) -> Iterator[tuple[str, Arrays]]:
        method, member = self._driver.method, self.ranks.members.rank
        yield f"member-{member}-{self._rank}", method.own_arrays()
        yield f"draws-{member}-{self._rank}", stored_steps.draws(self.steps)
        if member == 0:
            yield f"shared-{self._rank}", stored_steps.estimates(self.ranks, self.steps) | method.arrays()

    def restore(self, record: dict[str, Any], store: Store) -> None:
        method, setup = self._driver.method, self._driver.setup

        def of_each_member(part: str) -> Iterator[Arrays]:
            return (store.read(f"{part}-{member}-{self._rank}") for member in range(record["members"]))

        with together(self.ranks.world):
            shared = old_formats.filter_state(store.read(f"shared-{self._rank}"), method.arrays())
            own = method.own_share(of_each_member("member"))
        done = self._intervals[: len(record["diagnostics"])]
        draws = of_each_member("draws") if setup.kept and record["has_draws"] else ()
        self.steps = stored_steps.restored(setup, done, record["diagnostics"], shared, draws)
        self._driver.resume(done, self.steps, own, shared)
