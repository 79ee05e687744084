"""Compile C at run time, as Firedrake does, into a cache that processes may share."""

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

_SOURCES = Path(__file__).parent / "c"
# Not -ffast-math: a particle that blows up must stay recognisable by its NaNs.
_FLAGS = ["-O3", "-fPIC", "-shared", "-fno-math-errno", "-fno-trapping-math", "-fopenmp-simd"]
_LIBRARIES = ["-lm"]
if platform.machine() == "x86_64":
    _FLAGS += ["-march=native", "-mprefer-vector-width=512"]


def _command() -> list[str]:
    return [*shlex.split(os.environ.get("FEM_GUIDED_CC", "cc")), *_FLAGS]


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


@functools.cache
def load(source: str) -> ctypes.CDLL:
    """The shared library of this source. Not collective."""
    digest = hashlib.sha256(_target() + " ".join(_command()).encode() + source.encode()).hexdigest()
    library = _directory() / f"{digest[:32]}.so"
    if not library.exists():
        with tempfile.TemporaryDirectory(dir=library.parent) as scratch:
            built = Path(scratch) / library.name
            command = [*_command(), "-xc", "-", "-o", str(built), *_LIBRARIES]
            compiler = subprocess.run(command, input=source, capture_output=True, text=True)
            if compiler.returncode:
                raise RuntimeError(f"{shlex.join(command)} failed:\n{compiler.stderr}")
            built.replace(library)
    return ctypes.CDLL(str(library))


@functools.cache
def kernels(width: int) -> ctypes.CDLL:
    """The kernels of `c/`, for tiles of `width` particles."""
    names = ("lanes.h", "linear.h", "normals.h", "steps.h")
    library = load(f"#define W {width}\n" + "".join((_SOURCES / name).read_text() for name in names))
    types = {"p": ctypes.c_void_p, "i": ctypes.c_int64, "u": ctypes.c_uint64, "d": ctypes.c_double}
    signatures = {
        "apply_block": "pppip",
        "fill_normals": "upiiiiipdp",
        "fill_coloured": "upiiippdpp",
        "advance": "pipipppiiiipippp",
    }
    for name, signature in signatures.items():
        function = getattr(library, name)
        function.argtypes, function.restype = [types[letter] for letter in signature], None
    return library


def tile_width(columns: int) -> int:
    """The width of tile that serves a block with this many columns best."""
    return 1 if columns <= 2 else 8


def address(array: Any) -> int:
    """Of the first entry. The buffer protocol is several times faster than `array.ctypes`, but is
    choosier."""
    if array is None:
        return 0
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    except (TypeError, ValueError):
        return array.ctypes.data


def padded(rows: int) -> int:
    """`PADDED` of the kernels."""
    return -(-rows // 8) * 8


_scratch = np.empty(0)


def scratch(doubles: int) -> int:
    """The address of working memory on a cache line, valid until the next call."""
    global _scratch
    if _scratch.size < doubles + 8:
        _scratch = np.zeros(doubles + 8)
    return -(-address(_scratch) // 64) * 64
