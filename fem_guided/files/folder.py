"""A folder that is written beside its place, and takes that place only once it is whole."""

import secrets
import shutil
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

from mpi4py import MPI

from ..runtime.manifest import sync
from ..runtime.parallel import together


@contextmanager
def replacing(path: Path, contents: Callable[[Path], Collection[str]], comm: MPI.Comm) -> Iterator[Path]:
    """Yield a draft folder, which replaces `path` if the block ends without an error.

    If `path` is not empty, `contents(path)` names the entries to be replaced, or raises. The rest are kept.
    """
    path = path.resolve()
    own: set[str] = set()
    draft = path.with_name(f"{path.name}.new-{comm.bcast(secrets.token_hex(4))}")
    with together(comm):
        if comm.rank == 0:
            if Path.cwd().is_relative_to(path):
                raise ValueError(f"{path} holds the working directory; give a folder of its own")
            is_empty = path.is_dir() and not any(path.iterdir())
            if path.exists() and not is_empty:
                own.update(contents(path))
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
    taken = {entry.name for entry in draft.iterdir() if (path / entry.name).exists()} - set(own)
    if taken:
        raise FileExistsError(f"{path / min(taken)} is in the way, and is no part of the result there")
    old = path.with_name(f"{path.name}.old-{secrets.token_hex(4)}")
    replaces = path.exists()
    if replaces:
        path.rename(old)
    try:
        draft.rename(path)
    except BaseException:
        if replaces and not path.exists():
            old.rename(path)
        raise
    sync(path.parent)
    if replaces:
        for entry in old.iterdir():
            if entry.name not in own:
                entry.rename(path / entry.name)
        shutil.rmtree(old, ignore_errors=True)


def writing(mesh_ranks: MPI.Comm, world: MPI.Comm) -> AbstractContextManager[None]:
    """Guard a write that is collective over a mesh. If one of several ranks fails inside it, the others
    cannot be told, so that error is left to end the job."""
    return together(world) if mesh_ranks.size == 1 else nullcontext()
