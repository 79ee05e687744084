"""Nothing here imports Firedrake at once: a process that has started MPI cannot start pytest's workers."""

import fcntl
import gc
import os
import sys
from pathlib import Path

import pytest
import ranks
from hypothesis import settings

os.environ["MPLBACKEND"] = "agg"
# The suite starts about fifty Python processes. Without bytecode, each would compile the package again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False
settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")


def pytest_configure(config):
    if ranks.OUTCOMES in os.environ:
        config.pluginmanager.register(ranks.Reporter(Path(os.environ[ranks.OUTCOMES])))
    else:
        config.pluginmanager.register(ranks.Launcher())


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """The garbage collector is spared all that Firedrake imports, during the imports and afterwards."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.set_threshold(20_000)  # most of UFL's objects then die before any collection visits them
        gc.enable()


def pytest_collectstart():
    """Irksome must be imported before any form is processed, and some test files process one at once."""
    import firedrake  # noqa: F401
    import irksome  # noqa: F401


def pytest_runtest_logfinish():
    """What outlives a test lies in a cache, so later collections need not visit it."""
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def quiet_petsc():
    from firedrake.petsc import PETSc

    PETSc.Options()["options_left"] = 0  # PETSc takes pytest's arguments for its own


@pytest.fixture(scope="session")
def session_folder(request, tmp_path_factory):
    """The same for all of pytest's workers."""
    own = tmp_path_factory.getbasetemp()
    return own.parent if hasattr(request.config, "workerinput") else own


@pytest.fixture(autouse=True)
def cores(request, session_folder):
    """Ranks that wait for each other at every step crawl beside a busy worker, so they get none."""
    test = request.node
    alone = test.get_closest_marker("alone") or ranks.awaits_launch(test, session_folder)
    with open(session_folder / "queue.lock", "w") as queue, open(session_folder / "cores.lock", "w") as lock:
        fcntl.flock(queue, fcntl.LOCK_EX)
        fcntl.flock(lock, fcntl.LOCK_EX if alone else fcntl.LOCK_SH)
        fcntl.flock(queue, fcntl.LOCK_UN)
        yield
