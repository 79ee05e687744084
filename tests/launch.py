"""Real processes, under mpiexec."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
SECONDS = 240  # after which a test counts as hung


def command(script, *arguments, ranks=1):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, str(ROOT / script), *map(str, arguments)]


def environment():
    """Without what MPI added to this process's environment when it started, which os.environ does not see."""
    return {
        "OMPI_MCA_odls_base_sigkill_timeout": "5",  # Open MPI 4's time for a checkpoint after SIGTERM
        **os.environ,
        "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")]),
        # Other tests share the cores.
        "OMPI_MCA_mpi_yield_when_idle": "1",
        "OMPI_MCA_hwloc_base_binding_policy": "none",  # Open MPI 4
        "PRTE_MCA_hwloc_default_binding_policy": "none",  # Open MPI 5
    }


def run(line, seconds=SECONDS, **options):
    """A hang ends with SIGTERM, which mpiexec passes on to its ranks."""
    limited = ["timeout", "--kill-after=10", seconds, *line]
    return subprocess.run([*map(str, limited)], capture_output=True, text=True, **options)


def launch(script, *arguments, ranks=1, check=True, cwd=None):
    """For what needs a process of its own. Other parallel tests are marked `ranks(n)`, which is quicker."""
    done = run(command(script, *arguments, ranks=ranks), env=environment(), cwd=cwd)
    assert done.returncode not in (124, 137), f"it hung:\n{done.stdout}{done.stderr}"
    assert not (check and done.returncode), done.stdout + done.stderr
    return done
