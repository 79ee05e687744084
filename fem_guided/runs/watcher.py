"""A way to look on while a filter runs."""

from typing import Protocol, runtime_checkable

from ..data.datum import Datum
from .ranks import Ranks
from .samples import Normal, Sample


@runtime_checkable
class Watcher(Protocol):
    """A filter takes one as its `keep`. It then keeps no draws, and shows the watcher its laws instead."""

    wants_predictions: bool  # the law before each observation, and not that after it

    def see(self, ranks: Ranks, datum: Datum, law: Sample | Normal) -> None:
        """Collective. The law is that of the state at the observation's time."""
