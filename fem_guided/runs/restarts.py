"""When to write a checkpoint: periodically, on SIGTERM and at the end."""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
from mpi4py import MPI

from ..algebra.space import Space
from ..equation.spde import SPDE
from ..runtime import checks
from ..runtime.store import Store
from .identity import difference
from .ranks import Ranks

Location = str | os.PathLike[str] | None
_SECONDS_BETWEEN_POLLS = 0.2  # chains on different members wait for each other only so often


class Restarts:
    def __init__(
        self, path: str | os.PathLike[str], every: float, model: SPDE, ensemble: Any, method: str
    ) -> None:
        checks.instance("model", model, SPDE, "an fg.SPDE")
        self._every, self._ranks = checks.number("checkpoint_every", every), Ranks(Space(model.V), ensemble)
        self._ranks.agree("checkpoint and checkpoint_every", (os.fspath(path), self._every))
        self.store = Store(path, self._ranks.world)
        self.record, self._signalled = self.store.record, False
        if (stored := self.setting("method", None)) not in (None, method):
            raise ValueError(f"the checkpoint in {path} is that of another method: {stored}")

    def setting(self, name: str, given: Any) -> Any:
        """One that was left to its default is as it was stored."""
        return (
            given if given is not None or self.record is None else self.record["identity"]["settings"][name]
        )

    def check(self, identity: dict[str, Any]) -> None:
        assert self.record is not None
        if reason := self._ranks.world.bcast(difference(self.record["identity"], identity)):
            raise ValueError(
                f"the checkpoint in {self.store.path} was made for {reason}. To start afresh, "
                "give another folder"
            )

    @contextmanager
    def watching(self, write: Callable[[], None]) -> Iterator[Callable[[bool], None]]:
        """Yields a function to call after each step of the run, with whether that was the last."""
        written = polled = time.monotonic()
        steps = wait = 0

        def after_step(last: bool) -> None:
            nonlocal written, polled, steps, wait
            if (steps := steps + 1) < wait and not last:
                return
            now = time.monotonic()
            state = np.array([self._signalled, now - written, (now - polled) / steps])
            self._ranks.world.Allreduce(MPI.IN_PLACE, state, op=MPI.MAX)
            if state[0] or last or state[1] >= self._every:
                saved, written = self._attempt(write), time.monotonic()
                if state[0]:
                    self._stop(saved)
            steps, polled = 0, time.monotonic()
            wait = min(2 * wait + 1, int(min(_SECONDS_BETWEEN_POLLS, self._every) / max(state[2], 1e-9)))

        handles = threading.current_thread() is threading.main_thread()
        previous = signal.signal(signal.SIGTERM, self._note) if handles else None
        try:
            yield after_step
        finally:
            if handles:
                signal.signal(signal.SIGTERM, signal.SIG_DFL if previous is None else previous)

    def _note(self, *_: object) -> None:
        self._signalled = True

    def _attempt(self, write: Callable[[], None]) -> bool:
        """A full disk is no reason to give up the work that is in memory."""
        try:
            write()
        except OSError as error:
            self._ranks.warn(f"no checkpoint could be written to {self.store.path}: {error}")
            return False
        return True

    def _stop(self, saved: bool) -> None:
        if self._ranks.is_root:
            outcome = "run it again to resume" if saved else "the last checkpoint stands"
            print(f"stopped by SIGTERM; {outcome}: {self.store.path}", file=sys.stderr, flush=True)
        self._ranks.world.barrier()
        sys.exit(128 + signal.SIGTERM)


def watching(
    restarts: Restarts | None, write: Callable[[], None]
) -> AbstractContextManager[Callable[[bool], None]]:
    return nullcontext(lambda last: None) if restarts is None else restarts.watching(write)
