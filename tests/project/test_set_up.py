"""How `run` chooses and resumes a build. Scripts stand in for the installers, which take minutes."""

import shutil
import subprocess
import sys

import pytest
from problems import ROOT

TOOLS = "bash cat cut dirname env flock grep id mkdir nproc realpath rm sed sha256sum tail touch"
SOURCE, CONDA = "firedrake-2026.10.0", "firedrake-2026.10.0-conda"


def write_program(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)


@pytest.fixture
def run(tmp_path):
    """`run` on a machine with no Python, no Debian and no conda, other than what is put in `bin`."""
    (tmp_path / "bin").mkdir()
    for tool in TOOLS.split():
        (tmp_path / "bin" / tool).symlink_to(shutil.which(tool))

    def run(**variables):
        variables |= {"PATH": str(tmp_path / "bin"), "FEM_GUIDED_CACHE": str(tmp_path)}
        return subprocess.run([ROOT / "run", "python3"], env=variables, capture_output=True, text=True)

    return run


@pytest.mark.parametrize(
    "built, forced, used",
    [([SOURCE, CONDA], "", SOURCE), ([CONDA], "", CONDA), ([SOURCE, CONDA], "conda", CONDA)],
)
def test_a_finished_build_is_used(run, tmp_path, built, forced, used):
    write_program(tmp_path / "bin/micromamba", "exit 1")
    for name in built:
        write_program(tmp_path / name / "stamps/firedrake", "")
        write_program(tmp_path / name / "venv/bin/python3", f"[ $# != 0 ] || echo {name}")
    assert run(FEM_GUIDED_BUILD=forced).stdout == f"{used}\n"


@pytest.mark.parametrize(
    "has_conda, forced, message",
    [
        (False, "", "needs Debian's packages"),
        (True, "source", "needs Debian's packages"),
        (False, "conda", "needs micromamba, mamba or conda on the PATH"),
        (True, "spack", "must be source or conda, not 'spack'"),
    ],
)
def test_the_choice_of_a_new_build(run, tmp_path, has_conda, forced, message):
    if has_conda:
        write_program(tmp_path / "bin/conda", "exit 1")
    done = run(FEM_GUIDED_BUILD=forced)
    assert done.returncode and message in done.stderr


@pytest.mark.parametrize("program", ["micromamba", "mamba", "conda"])
def test_a_broken_conda_environment_is_made_afresh_from_conda_forge_alone(run, tmp_path, program):
    write_program(tmp_path / "bin" / program, 'echo "$@"; exit 1')
    write_program(left_over := tmp_path / CONDA / "venv/bin/python3", "")
    done = run()
    assert done.returncode and not done.stdout and "FEM_GUIDED_BUILD=source" in done.stderr
    assert "--override-channels --channel conda-forge " in done.stderr and " petsc=3.26" in done.stderr
    assert not left_over.exists() and not any((tmp_path / CONDA / "stamps").iterdir())


def ranks(in_all, on_this_machine):
    return {"OMPI_COMM_WORLD_SIZE": str(in_all), "OMPI_COMM_WORLD_LOCAL_SIZE": str(on_this_machine)}


@pytest.mark.parametrize(
    "variables, transport",
    [
        ({}, "self,sm"),
        (ranks(2, 2), "self,sm"),
        (ranks(4, 2), "None"),
        (ranks(4, 2) | {"OMPI_MCA_btl": "self,sm", "FEM_GUIDED_SHARED_MEMORY": "1"}, "None"),
        ({"PMIX_RANK": "0"}, "None"),
        ({"OMPI_MCA_btl": "self,tcp"}, "self,tcp"),
    ],
)
def test_only_a_job_on_one_machine_is_kept_to_shared_memory(variables, transport):
    script = (ROOT / ".ci/sitecustomize.py").read_text() + "print(os.environ.get('OMPI_MCA_btl'))"
    printed = subprocess.check_output([sys.executable, "-S", "-c", script], env=variables, text=True)
    assert printed == f"{transport}\n"
