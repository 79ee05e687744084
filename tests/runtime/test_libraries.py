"""The cache of compiled libraries. Locks are held by open files, so threads contend as ranks do."""

import errno
import fcntl
import os
import shlex
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import petsctools
import pytest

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


@pytest.mark.parametrize("scalars, name", [(np.complex128, "a complex build"), (np.float32, "float32")])
def test_other_scalars_are_refused_by_name(scalars, name):
    with pytest.raises(ImportError, match=name):
        require_real_doubles(scalars)
