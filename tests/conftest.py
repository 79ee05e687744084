"""Nothing here imports Firedrake at once: a process that has started MPI cannot start pytest's workers."""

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
