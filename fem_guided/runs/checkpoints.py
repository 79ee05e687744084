"""A run that goes step by step, and may be stored and resumed between any two."""

import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, Protocol

import numpy as np
from mpi4py import MPI

from ..equation.spde import SPDE
from ..fem.space import Space
from ..runtime import checks
from ..runtime.progress import track
from ..runtime.store import Arrays, Store
from . import old_formats
from .identity import difference
from .ranks import Ranks

Location = str | os.PathLike[str] | None
_STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1)
_SECONDS_BETWEEN_POLLS = 0.2  # chains on different members wait for each other only so often


class Run(Protocol):
    """What a method provides. Its steps are observations for a filter, and iterations for a sampler."""

    ranks: Ranks
    description: str
    total: int

    @property
    def done(self) -> int:
        """The steps taken so far."""

    def begin(self) -> None:
        """Prepare the first step, when there is nothing to resume."""

    def advance(self) -> None:
        """Take one step."""

    def identity(self, record: dict[str, Any]) -> dict[str, Any]:
        """What this run is, as far as the record goes."""

    def record(self) -> dict[str, Any]:
        """The part of its state that is stored as JSON."""

    def parts(self) -> Iterator[tuple[str, Arrays]]:
        """Yield this rank's part of the other state, as named archives. It must not communicate."""

    def restore(self, record: dict[str, Any], store: Store) -> None: ...


class Checkpoints:
    """The folder that a run is stored in: periodically, on SIGTERM or SIGUSR1, and at the end. With no
    `path`, nothing is stored."""

    def __init__(
        self,
        path: Location = None,
        every: float = 0.0,
        model: Any = None,
        ensemble: Any = None,
        method: str = "",
    ) -> None:
        self._store = None
        self._record: dict[str, Any] | None = None
        if path is None:
            return
        checks.instance("model", model, SPDE, "an fg.SPDE")
        self._every = checks.number("checkpoint_every", every)
        ranks = Ranks(Space(model.V), ensemble)
        ranks.agree("checkpoint and checkpoint_every", (os.fspath(path), self._every))
        self._store = Store(path, ranks.world)
        if self._store.record is not None:
            self._record = old_formats.checkpoint_record(self._store.record)
        stored = self.setting("method", None)
        if stored not in (None, method):
            raise ValueError(f"the checkpoint in {path} is that of another method: {stored}")

    def setting(self, name: str, given: Any) -> Any:
        """Return the given value or, if that is None, the one of the run that is to be resumed."""
        return self.stored(name, None) if given is None else given

    def stored(self, name: str, otherwise: Any) -> Any:
        """Return the setting of the run that is to be resumed, if there is such a run and it has one."""
        return (
            otherwise if self._record is None else self._record["identity"]["settings"].get(name, otherwise)
        )

    def complete(self, run: Run, progress: bool) -> None:
        """Begin or resume the run, and take its remaining steps."""
        writer = None if self._store is None else _Writer(run, self._store, self._every)
        with nullcontext() if self._store is None else self._store.locked(), _noting_signals(writer):
            self._begin_or_resume(run)
            for _ in track(range(run.done, run.total), run.description, progress and run.ranks.is_root):
                run.advance()
                if writer is not None:
                    writer.after_step()

    def _begin_or_resume(self, run: Run) -> None:
        if self._store is None or self._record is None:
            run.begin()
            return
        reason = run.ranks.world.bcast(difference(self._record["identity"], run.identity(self._record)))
        if reason:
            raise ValueError(
                f"the checkpoint in {self._store.path} was made for {reason}. To start afresh, "
                "give another folder"
            )
        run.restore(self._record, self._store)


class _Writer:
    """Decides, alike on all ranks, after which steps to write."""

    def __init__(self, run: Run, store: Store, every: float) -> None:
        self.run = run
        self.store = store
        self.every = every
        self.signal_number = 0  # none has come
        self.written_at = time.monotonic()
        self.polled_at = self.written_at
        self.steps_since_poll = 0
        self.steps_between_polls = 0

    def note_signal(self, number: int, _frame: object) -> None:
        self.signal_number = number

    def after_step(self) -> None:
        last = self.run.done == self.run.total
        self.steps_since_poll += 1
        if self.steps_since_poll < self.steps_between_polls and not last:
            return
        now = time.monotonic()
        shared = np.array(
            [self.signal_number, now - self.written_at, (now - self.polled_at) / self.steps_since_poll]
        )
        self.run.ranks.world.Allreduce(MPI.IN_PLACE, shared, op=MPI.MAX)
        self.run.ranks.raise_failure()
        signal_number, unsaved_seconds, seconds_per_step = shared
        if signal_number or last or unsaved_seconds >= self.every:
            saved = self._write()
            self.written_at = time.monotonic()
            if signal_number:
                self._stop(signal.Signals(int(signal_number)), saved)
        self.steps_since_poll = 0
        self.polled_at = time.monotonic()
        affordable = int(min(_SECONDS_BETWEEN_POLLS, self.every) / max(seconds_per_step, 1e-9))
        self.steps_between_polls = min(2 * self.steps_between_polls + 1, affordable)

    def _write(self) -> bool:
        """A full disk is no reason to give up the work that is in memory."""
        record = self.run.record()
        try:
            self.store.write({"identity": self.run.identity(record), **record}, self.run.parts())
        except OSError as error:
            self.run.ranks.warn(f"no checkpoint could be written to {self.store.path}: {error}")
            return False
        return True

    def _stop(self, cause: signal.Signals, saved: bool) -> None:
        if self.run.ranks.is_root:
            outcome = "run it again to resume" if saved else "the last checkpoint stands"
            print(f"stopped by {cause.name}; {outcome}: {self.store.path}", file=sys.stderr, flush=True)
        self.run.ranks.world.barrier()
        sys.exit(128 + cause)


@contextmanager
def _noting_signals(writer: _Writer | None) -> Iterator[None]:
    if writer is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = {number: signal.signal(number, writer.note_signal) for number in _STOP_SIGNALS}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
