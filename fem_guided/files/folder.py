"""A folder that is written beside its place, and takes that place only once it is whole."""

import secrets
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from ..runtime.manifest import sync
from ..runtime.parallel import together


@contextmanager
def replacing(path: Path, head: str, own: Collection[str], comm: MPI.Comm) -> Iterator[Path]:
    """A folder at `path` must be empty or hold the file `head`. Its files other than `own` are carried
    over."""
    path = path.resolve()
    draft = path.with_name(f"{path.name}.new-{comm.bcast(secrets.token_hex(4))}")
    with together(comm):
        if comm.rank == 0:
            if path.exists() and not (path.is_dir() and ((path / head).exists() or not any(path.iterdir()))):
                raise FileExistsError(f"{path} exists and is not a saved result; give a folder of its own")
            draft.mkdir(parents=True)
    try:
        yield draft
        with together(comm):
            if comm.rank == 0:
                _swap(draft, path, own)
    finally:
        if comm.rank == 0:
            shutil.rmtree(draft, ignore_errors=True)


def _swap(draft: Path, path: Path, own: Collection[str]) -> None:
    for entry in [*draft.iterdir(), draft]:
        sync(entry)
    old = path.with_name(f"{path.name}.old-{secrets.token_hex(4)}")
    if replaces := path.exists():
        path.rename(old)
    draft.rename(path)
    sync(path.parent)
    if replaces:
        for entry in old.iterdir():
            if entry.name not in own:
                entry.rename(path / entry.name)
        shutil.rmtree(old, ignore_errors=True)
