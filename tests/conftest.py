"""Nothing here imports Firedrake at once: a process that has started MPI cannot start pytest's workers."""

import fcntl
import os

import pytest
from hypothesis import settings

os.environ["MPLBACKEND"] = "agg"
settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def quiet_petsc():
    from firedrake.petsc import PETSc

    PETSc.Options()["options_left"] = 0  # PETSc takes pytest's arguments for its own


@pytest.fixture(autouse=True)
def cores(request, tmp_path_factory):
    """Ranks that wait for each other at every step crawl beside a busy worker, so tests marked `alone` get
    none."""
    folder = tmp_path_factory.getbasetemp().parent
    with open(folder / "queue.lock", "w") as queue, open(folder / "cores.lock", "w") as lock:
        fcntl.flock(queue, fcntl.LOCK_EX)
        fcntl.flock(lock, fcntl.LOCK_EX if request.node.get_closest_marker("alone") else fcntl.LOCK_SH)
        fcntl.flock(queue, fcntl.LOCK_UN)
        yield
