"""What `ParticleFilter` asks of a way to filter."""

from typing import Protocol

from ..guides.intervals import Interval
from ..runs.particles import Particles
from ..runs.results import FilterStep
from ..runs.samples import Sample
from ..runtime.store import Arrays
from .safeguards import Safeguards


class Method(Protocol):
    particles: Particles
    safeguards: Safeguards

    def prepare(self, intervals: list[Interval], is_first: bool) -> None:
        """Settle what depends on the observations to come, and refuse them if they cannot fit in memory."""

    def fix_past(self) -> None:
        """The model has changed, so the steps that were taken must not be taken again."""

    def assimilate(self, number: int, interval: Interval) -> FilterStep:
        """Take in the observation with this number."""

    def sample(self) -> Sample:
        """This member's particles at the last observation."""

    def own_arrays(self) -> Arrays:
        """For a checkpoint: a row for each of this member's particles."""

    def shared_arrays(self, steps: list[FilterStep]) -> Arrays:
        """For a checkpoint after these steps: the rest, which is the same on every member."""

    def restore(self, done: list[Interval], steps: list[FilterStep], own: Arrays, shared: Arrays) -> None:
        """As it was after these intervals and their steps, to which it may add."""
