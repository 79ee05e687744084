"""`run` in an environment that it did not build."""

import shutil
import subprocess

from launch import environment
from problems import ROOT

PYPROJECT = """
[project]
dependencies = ["numpy<1", "scipy"]
optional-dependencies = { plot = ["not-installed"] }
"""


def test_run_says_what_is_missing_and_installs_nothing(tmp_path):
    shutil.copy(ROOT / "run", tmp_path)
    shutil.copytree(ROOT / ".ci", tmp_path / ".ci")
    (tmp_path / "pyproject.toml").write_text(PYPROJECT)
    # To a `run` with another cache, this environment is the user's. Were pip called, it would do no harm.
    variables = environment() | {"FEM_GUIDED_CACHE": str(tmp_path / "cache"), "PIP_DRY_RUN": "1"}
    variables["PIP_NO_INDEX"] = "1"
    done = subprocess.run([tmp_path / "run", "echo", "ran"], env=variables, capture_output=True, text=True)
    assert done.stdout == "ran\n"
    assert "-m pip install 'numpy<1'\n" in done.stderr
    assert "-m pip install not-installed\n" in done.stderr
    assert "installing" not in done.stderr
    assert not (tmp_path / "cache").exists()
