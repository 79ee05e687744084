"""dependencies.py install|report PYPROJECT: what a pyproject.toml names and this environment lacks.

`install` is for the environment that `run` built, and includes the extras. `report` is for a user's own, and
changes nothing. It fails if something other than an extra is missing.
"""

import shlex
import subprocess
import sys
import tomllib
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement

PIP_INSTALL = [sys.executable, "-m", "pip", "install"]
COMPILED_BY_THE_BUILD = ("firedrake", "petsc4py")  # it may still be at work on them


def is_satisfied(line: str) -> bool:
    requirement = Requirement(line)
    try:
        version = metadata.version(requirement.name)
    except metadata.PackageNotFoundError:
        return False
    # A Firedrake is never replaced: it is compiled against its own PETSc.
    return requirement.name == "firedrake" or requirement.specifier.contains(version, prereleases=True)


def missing(lines: list[str]) -> list[str]:
    return [line for line in lines if not is_satisfied(line)]


def say(message: str) -> None:
    print(f"run: {message}", file=sys.stderr)


def install(lines: list[str]) -> None:
    if not lines:
        return
    say(f"installing into {sys.prefix} (about half a minute): {' '.join(lines)}")
    pip = subprocess.run([*PIP_INSTALL, *lines], capture_output=True, text=True)
    if pip.returncode:
        tail = "\n".join((pip.stdout + pip.stderr).splitlines()[-30:])
        sys.exit(f"{tail}\nrun: pip could not install: {' '.join(lines)}")


def report(required: list[str], extras: dict[str, list[str]]) -> None:
    purposes = {"what fem_guided needs": required}
    purposes.update({f"the optional '{name}' extra": lines for name, lines in extras.items()})
    if any(purposes.values()):
        say(f"packages are missing from {sys.prefix}. That environment is yours, and is left as it is.")
    for purpose, lines in purposes.items():
        if lines:
            say(f"to install {purpose}: {shlex.join([*PIP_INSTALL, *lines])}")
    if required:
        sys.exit(1)


def main(action: str, pyproject: str) -> None:
    project = tomllib.loads(Path(pyproject).read_text(encoding="utf-8"))["project"]
    required = missing(project["dependencies"])
    extras = {name: missing(lines) for name, lines in project["optional-dependencies"].items()}
    if action == "install":
        lines = sum(extras.values(), required)
        install([line for line in lines if Requirement(line).name not in COMPILED_BY_THE_BUILD])
    else:
        report(required, extras)


if __name__ == "__main__":
    main(*sys.argv[1:])
