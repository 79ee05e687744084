"""Compile C at run time, as Firedrake does, into a cache that processes may share."""

import ctypes
import fcntl
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

import petsctools

# Not -ffast-math: a particle that blows up must stay recognisable by its NaNs.
_FLAGS = ["-O3", "-fPIC", "-shared", "-fno-math-errno", "-fno-trapping-math", "-fopenmp-simd"]
_LIBRARIES = ["-lm"]
if platform.machine() == "x86_64":
    _FLAGS += ["-march=native", "-mprefer-vector-width=512"]
_SECONDS_TO_WAIT = 120.0  # for another process's compiler, which may have been suspended
_VECTOR_FUNCTIONS = {  # those of glibc's libmvec, with their numbers of arguments
    **dict.fromkeys(["exp", "log", "sin", "cos"], 1),
    **dict.fromkeys(["tanh", "cosh", "sinh", "tan", "atan", "asin", "acos", "erf"], 1),  # from glibc 2.35
    "pow": 2,
}


@functools.cache
def load(source: str) -> ctypes.CDLL:
    """The shared library of this source. Not collective: ranks take turns by a lock on a file."""
    command = _command()
    # The compiler of each environment links its own MPI, though both may be called mpicc.
    key = [sys.prefix, shutil.which(command[0]), *command, source]
    digest = hashlib.sha256(_target() + repr(key).encode()).hexdigest()
    path = _directory() / f"{digest[:32]}.so"
    library = _cached(path)
    if library is not None:
        return library
    with _one_at_a_time(path):
        library = _cached(path)  # another rank may have compiled it meanwhile
        if library is not None:
            return library
        _compile(source, path)
    return ctypes.CDLL(str(path))


@functools.cache
def vector_math() -> str:
    """C declarations of those of glibc's vectorised functions that a library can call here.

    glibc declares them itself only under -ffast-math. A compiler may link against an older glibc than the
    running one, as conda's does. The running libmvec is therefore loaded for all libraries to see, and
    supplies what the linker left open. A trial library shows whether that works.
    """
    if platform.machine() != "x86_64":
        return ""
    try:
        libmvec = ctypes.CDLL("libmvec.so.1", ctypes.RTLD_GLOBAL)
    except OSError:
        return ""
    declarations, calls = "", ""
    for name, count in _VECTOR_FUNCTIONS.items():
        if hasattr(libmvec, f"_ZGVbN2{'v' * count}_{name}"):  # its name for a vector of two
            parameters, arguments = ", ".join(["double"] * count), ", ".join(["x[i]"] * count)
            declarations += f"#pragma omp declare simd notinbranch\ndouble {name}({parameters});\n"
            calls += f"x[i] = {name}({arguments});"
    loop = f"#pragma omp simd\nfor (int i = 0; i < 64; i++) {{ {calls} }}"
    try:
        load(f"{declarations}void trial(double *x) {{\n{loop}\n}}")
    except (RuntimeError, OSError):
        return ""
    return declarations


def _command() -> list[str]:
    compiler = os.environ.get("FEM_GUIDED_CC") or petsctools.get_petscvariables()["CC"]
    return [*shlex.split(compiler), *_FLAGS]


@functools.cache
def _target() -> bytes:
    """The compiler's predefined macros: they tell apart the nodes of a cluster that share a cache."""
    try:
        return subprocess.run([*_command(), "-dM", "-E", "-xc", os.devnull], capture_output=True).stdout
    except OSError as error:
        raise RuntimeError(f"fem_guided needs a C compiler; set FEM_GUIDED_CC to one ({error})") from None


def _directory() -> Path:
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    directory = Path(os.environ.get("FEM_GUIDED_CACHE") or home / "fem_guided") / "kernels"
    directory.mkdir(parents=True, exist_ok=True)
    return directory


def _checksum(path: Path) -> bytes:
    return hashlib.sha256(path.read_bytes()).hexdigest().encode()


def _cached(path: Path) -> ctypes.CDLL | None:
    """The library, unless it is missing or damaged. The check comes first: a truncated one crashes dlopen."""
    try:
        if _checksum(path) != path.with_suffix(".sha256").read_bytes():
            return None
        return ctypes.CDLL(str(path))
    except OSError:
        return None


def _compile(source: str, path: Path) -> None:
    """Files arrive by renaming, so this is safe even where several processes do it at once."""
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        built = Path(scratch) / path.name
        command = [*_command(), "-xc", "-", "-o", str(built), *_LIBRARIES]
        compiler = subprocess.run(command, input=source, capture_output=True, text=True)
        if compiler.returncode:
            raise RuntimeError(
                f"{shlex.join(command)} failed. FEM_GUIDED_CC chooses another compiler, such as gcc or "
                f"clang.\n{compiler.stderr}"
            )
        checksum = built.with_suffix(".sha256")
        checksum.write_bytes(_checksum(built))
        built.replace(path)
        checksum.replace(path.with_suffix(".sha256"))


@contextmanager
def _one_at_a_time(path: Path) -> Iterator[None]:
    """Hold a lock beside the library or, if that file system has no locks, in the node's temporary folder.

    The lock only saves work, so a process that can get neither goes on without.
    """
    on_the_node = Path(tempfile.gettempdir()) / f"fem_guided-{os.getuid()}-{path.stem}.lock"
    with ExitStack() as files:
        for lock in (path.with_suffix(".lock"), on_the_node):
            try:
                _wait_for(files.enter_context(lock.open("ab")))
            except OSError:
                continue
            break
        yield


def _wait_for(lock: IO[bytes]) -> None:
    deadline = time.monotonic() + _SECONDS_TO_WAIT
    while time.monotonic() < deadline:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return
        except BlockingIOError:
            time.sleep(0.05)
