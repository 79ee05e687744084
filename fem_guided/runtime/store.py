"""A folder whose content is replaced all at once.

Each state is a folder of NumPy archives, which any rank may write and read. It counts once `checkpoint.json`,
which is replaced atomically, names it. Whenever a write stops, that file names a whole state.
"""

import fcntl
import json
import os
import re
import secrets
import shutil
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from mpi4py import MPI

from . import manifest
from .parallel import together

Arrays = dict[str, np.ndarray]
_NAME = "checkpoint.json"
_FORMAT = "fem_guided checkpoint"
_VERSION = 5
_STATE = re.compile(r"state-[0-9a-f]{12}")


@contextmanager
def _durable(path: Path) -> Iterator[IO[bytes]]:
    with path.open("xb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


def _is_held_by_another(descriptor: int) -> bool:
    """If it is not, this process takes its lock."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


class Store:
    """A checkpoint's folder. Opening and writing are collective.

    `record` is what had been written beside the arrays when the folder was opened, or None if it was new.
    """

    def __init__(self, path: str | os.PathLike[str], comm: MPI.Comm) -> None:
        self.path = Path(path)
        self._comm = comm
        with together(comm):
            found = self._open() if comm.rank == 0 else None
        self._state, self.record = comm.bcast(found)

    def _open(self) -> tuple[str | None, dict[str, Any] | None]:
        self.path.mkdir(parents=True, exist_ok=True)
        if not os.access(self.path, os.W_OK):
            raise PermissionError(f"checkpoints cannot be written to {self.path}")
        if (self.path / _NAME).exists():
            content = manifest.read(self.path / _NAME, _FORMAT, _VERSION)
            return content["state"], content["record"]
        if not all(_STATE.fullmatch(entry.name) for entry in self.path.iterdir()):
            raise FileExistsError(f"{self.path} holds other files and no {_NAME}; give a folder of its own")
        return None, None

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keeps other jobs out, since each would remove the other's states. The lock ends with its process,
        however that ends. A file system without locks gives no protection."""
        with ExitStack() as stack:
            with together(self._comm):
                if self._comm.rank == 0:
                    folder = os.open(self.path, os.O_RDONLY)
                    stack.callback(os.close, folder)
                    if _is_held_by_another(folder) or self._open()[0] != self._state:
                        raise BlockingIOError(
                            f"another job is using the checkpoint folder {self.path}. Wait for it to end, or "
                            "give this one a folder of its own"
                        )
            yield

    def read(self, part: str) -> Arrays:
        """Not collective. The archive's own checksums show damage."""
        path = self.path / str(self._state) / f"{part}.npz"
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            if arrays.pop("origin") != f"{self._state}/{part}":
                raise ValueError("it belongs elsewhere")
        except (OSError, ValueError, KeyError, EOFError, NotImplementedError, zipfile.BadZipFile) as error:
            raise ValueError(f"the checkpoint is damaged: {path}: {error}") from None
        return arrays

    def write(self, record: Mapping[str, Any], parts: Iterable[tuple[str, Arrays]]) -> None:
        """`parts` are this rank's, and must come without communication."""
        is_root = self._comm.rank == 0
        state = self._comm.bcast(f"state-{secrets.token_hex(6)}")
        folder = self.path / state
        try:
            with together(self._comm):
                folder.mkdir(exist_ok=True)
                for part, arrays in parts:
                    with _durable(folder / f"{part}.npz") as file:
                        np.savez(file, allow_pickle=False, origin=f"{state}/{part}", **arrays)
            with together(self._comm):
                if is_root:
                    with _durable(folder / _NAME) as file:
                        file.write(manifest.encode(_FORMAT, _VERSION, {"state": state, "record": record}))
                    manifest.sync(folder)
                    (folder / _NAME).replace(self.path / _NAME)
                    manifest.sync(self.path)
        finally:
            if is_root:
                self._sweep()
        self._state = state

    def _sweep(self) -> None:
        """Remove every state but the one that counts."""
        named = self.path / _NAME
        current = json.loads(named.read_bytes())["content"]["state"] if named.exists() else None
        for entry in self.path.iterdir():
            if _STATE.fullmatch(entry.name) and entry.name != current:
                shutil.rmtree(entry, ignore_errors=True)


def prefixed(prefix: str, arrays: Mapping[str, Any]) -> Arrays:
    return {f"{prefix}.{name}": np.asarray(array) for name, array in arrays.items()}


def section(prefix: str, arrays: Arrays) -> Arrays:
    """The inverse of `prefixed`."""
    return {name[len(prefix) + 1 :]: a for name, a in arrays.items() if name.startswith(f"{prefix}.")}
