"""Install what a pyproject.toml names, extras included, unless the environment has it already."""

import subprocess
import sys
import tomllib
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement


def is_satisfied(line: str) -> bool:
    requirement = Requirement(line)
    try:
        version = metadata.version(requirement.name)
    except metadata.PackageNotFoundError:
        return False
    # A Firedrake is never replaced: it is compiled against its own PETSc.
    return requirement.name == "firedrake" or requirement.specifier.contains(version, prereleases=True)


project = tomllib.loads(Path(sys.argv[1]).read_text(encoding="utf-8"))["project"]
wanted = sum(project["optional-dependencies"].values(), project["dependencies"])
if missing := [line for line in wanted if not is_satisfied(line)]:
    print(f"run: installing into {sys.prefix} (a minute or two): {' '.join(missing)}", file=sys.stderr)
    pip = subprocess.run([sys.executable, "-m", "pip", "install", *missing], capture_output=True, text=True)
    if pip.returncode:
        tail = "\n".join((pip.stdout + pip.stderr).splitlines()[-30:])
        sys.exit(f"{tail}\nrun: pip could not install: {' '.join(missing)}")
