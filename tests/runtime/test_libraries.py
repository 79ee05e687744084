"""The cache of compiled libraries. Locks are held by open files, so threads contend as ranks do."""

import ctypes
import errno
import fcntl
import os
import platform
import shlex
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import petsctools
import pytest
from packaging.version import Version

from fem_guided.runtime import libraries
from fem_guided.runtime.scalars import require_real_doubles

SOURCE = "int answer(void) { return 42; }"
load = libraries.load.__wrapped__  # as a new process would


@pytest.fixture
def compilations(tmp_path, monkeypatch):
    """An empty cache, and the number of times that the compiler has run."""
    libraries._target()
    log = tmp_path / "log"
    script = tmp_path / "cc"
    script.write_text(f'echo >>"{log}"; sleep 0.1; exec {petsctools.get_petscvariables()["CC"]} "$@"')
    monkeypatch.setenv("FEM_GUIDED_CC", shlex.join(["sh", str(script)]))
    monkeypatch.setenv("FEM_GUIDED_CACHE", str(tmp_path))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    return lambda: len(log.read_text())


def test_the_default_compiler_is_petscs(monkeypatch):
    monkeypatch.delenv("FEM_GUIDED_CC", raising=False)
    assert shlex.join(libraries._command()).startswith(petsctools.get_petscvariables()["CC"])


@pytest.mark.parametrize("without_locks", [None, "kernels", "."])
def test_those_who_want_a_library_at_once_compile_it_once(compilations, tmp_path, monkeypatch, without_locks):
    real_flock = fcntl.flock

    def flock(file, operation):
        if without_locks and str(file.name).startswith(str(tmp_path / without_locks)):
            raise OSError(errno.ENOSYS, "Function not implemented")
        real_flock(file, operation)

    monkeypatch.setattr(fcntl, "flock", flock)
    with ThreadPoolExecutor(3) as pool:
        assert [library.answer() for library in pool.map(load, [SOURCE] * 3)] == [42] * 3
    assert compilations() == 1 or without_locks == "."


@pytest.mark.parametrize("length", [0, 2000])
def test_a_truncated_library_is_compiled_again(compilations, tmp_path, monkeypatch, length):
    with monkeypatch.context() as patch:
        patch.setattr("ctypes.CDLL", str)  # once loaded, it would not be read again
        path = load(SOURCE)
    os.truncate(path, length)
    assert load(SOURCE).answer() == 42
    assert load(SOURCE).answer() == 42
    assert compilations() == 2


def test_another_environment_compiles_its_own_library(compilations, monkeypatch):
    first = load(SOURCE)
    monkeypatch.setattr("sys.prefix", "/another/environment")
    assert load(SOURCE)._name != first._name
    assert compilations() == 2


@pytest.mark.parametrize("name, since", [("exp", (2, 22)), ("tanh", (2, 35))])
def test_a_function_is_vectorised_if_the_running_glibc_has_it(name, since):
    loop = f"#pragma omp simd\nfor (int i = 0; i < 64; i++) x[i] = {name}(x[i]);"
    library = load(f"#include <math.h>\n{libraries.vector_math()}void apply(double *x) {{\n{loop}\n}}")
    values = (x := np.linspace(-3, 3, 64)).copy()
    library.apply(ctypes.c_void_p(values.ctypes.data))
    np.testing.assert_allclose(values, getattr(np, name)(x), rtol=1e-14)
    libc, version = platform.libc_ver()
    has_it = (platform.machine(), libc) == ("x86_64", "glibc") and Version(version).release >= since
    assert (f"v_{name}".encode() in Path(library._name).read_bytes()) == has_it


def test_nothing_is_vectorised_if_the_linker_refuses(compilations, monkeypatch):
    monkeypatch.setattr(libraries, "_LIBRARIES", ["-Wl,--no-undefined"])
    monkeypatch.setattr(libraries, "load", load)
    assert libraries.vector_math.__wrapped__() == ""


@pytest.mark.parametrize("scalars, name", [(np.complex128, "a complex build"), (np.float32, "float32")])
def test_other_scalars_are_refused_by_name(scalars, name):
    with pytest.raises(ImportError, match=name):
        require_real_doubles(scalars)
