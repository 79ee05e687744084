"""Tests marked `ranks(n)` run on n ranks. All those with the same n share one launch of mpiexec.

The first of them starts pytest under mpiexec for them all, and each then reads its own outcome from a file.
A failure on any rank ends the launch, so that no rank is left waiting, and the next test starts another.
Every ensemble member must build the same meshes, since Scotch's partitions depend on those made before.
"""

import faulthandler
import hashlib
import os
import sys

import pytest
from launch import ROOT, SECONDS, environment, run

OUTCOMES = "FEM_GUIDED_TEST_OUTCOMES"  # set under mpiexec: the folder of outcomes
PASSED = "passed"


def count(test):
    """Its number of ranks, or 0 for an ordinary test."""
    marker = test.get_closest_marker("ranks")
    return marker.args[0] if marker else 0


def outcome(nodeid, folder):
    return folder / f"{hashlib.sha256(nodeid.encode()).hexdigest()}.outcome"


def awaits_launch(test, folder):
    return OUTCOMES not in os.environ and count(test) > 0 and not outcome(test.nodeid, folder).exists()


def launch_together(tests, folder):
    nodeids = [test.nodeid for test in tests]
    line = ["mpiexec", "-n", count(tests[0]), sys.executable, "-m", "pytest", "-n0", "-qs", *nodeids]
    variables = environment() | {OUTCOMES: str(folder), "PYTEST_DEBUG_TEMPROOT": str(folder)}
    done = run(line, seconds=SECONDS * len(tests), env=variables, cwd=ROOT)
    files = [outcome(nodeid, folder) for nodeid in nodeids]
    unfinished = [file for file in files if not file.exists()]
    explained = any(file.read_text() != PASSED for file in files if file.exists())
    if not explained and (unfinished or done.returncode):
        culprit = unfinished[0] if unfinished else files[-1]
        culprit.write_text(f"mpiexec ended with status {done.returncode}:\n{done.stdout}{done.stderr}")


class Launcher:
    """The plug-in of an ordinary session."""

    def pytest_collection_modifyitems(self, items):
        """Tests that need both cores go last, when the others have compiled the kernels."""
        items.sort(key=lambda test: (count(test), test.get_closest_marker("alone") is not None))

    @pytest.hookimpl(tryfirst=True)
    def pytest_pyfunc_call(self, pyfuncitem):
        if not count(pyfuncitem):
            return None
        folder = pyfuncitem.funcargs["session_folder"]
        while awaits_launch(pyfuncitem, folder):
            alike = [test for test in pyfuncitem.session.items if count(test) == count(pyfuncitem)]
            launch_together([test for test in alike if awaits_launch(test, folder)], folder)
        found = outcome(pyfuncitem.nodeid, folder).read_text()
        if found != PASSED:
            pytest.fail(found, pytrace=False)
        return True


class Reporter:
    """The plug-in of each rank under mpiexec."""

    def __init__(self, folder):
        self.folder = folder

    def pytest_runtest_logstart(self):
        faulthandler.dump_traceback_later(SECONDS, exit=True)  # a hang shows where each rank is

    def pytest_runtest_logreport(self, report):
        from mpi4py import MPI

        world = MPI.COMM_WORLD
        file = outcome(report.nodeid, self.folder)
        if not report.passed:
            file.write_text(f"on rank {world.rank} of {world.size}:\n{report.longreprtext}")
            world.Abort(1)
        if report.when == "teardown":
            world.barrier()
            if world.rank == 0:
                file.write_text(PASSED)
