"""The kernels in `c/`, and the arguments that they take."""

import ctypes
import functools
from ctypes import c_double, c_int64, c_uint64, c_void_p
from pathlib import Path
from typing import Any

import numpy as np

from .libraries import load

Address = int  # 0 is the null pointer

_SOURCES = Path(__file__).parent / "c"

# The parameters of the functions in `c/`, in order. None of them returns anything.
_SIGNATURES: dict[str, dict[str, Any]] = {
    "apply_block": {
        "operator": c_void_p,
        "block": c_void_p,
        "result": c_void_p,
        "columns": c_int64,
        "work": c_void_p,
    },
    "fill_normals": {
        "key": c_uint64,
        "labels": c_void_p,
        "particles": c_int64,
        "first_step": c_int64,
        "steps": c_int64,
        "rank": c_int64,
        "size": c_int64,
        "old": c_void_p,
        "beta": c_double,
        "out": c_void_p,
    },
    "fill_coloured": {
        "key": c_uint64,
        "labels": c_void_p,
        "particles": c_int64,
        "first_step": c_int64,
        "steps": c_int64,
        "rank": c_int64,
        "colour": c_void_p,
        "old": c_void_p,
        "beta": c_double,
        "out": c_void_p,
        "work": c_void_p,
    },
    "advance": {
        "steps": c_void_p,
        "count": c_int64,
        "terms": c_void_p,
        "term_count": c_int64,
        "amplitudes": c_void_p,
        "shift": c_void_p,
        "slots": c_void_p,
        "start": c_void_p,
        "fields": c_int64,
        "particles": c_int64,
        "begin": c_int64,
        "end": c_int64,
        "group": c_int64,
        "noise": c_void_p,
        "noise_stride": c_int64,
        "states": c_void_p,
        "log_weights": c_void_p,
        "by_dof": c_void_p,
        "work": c_void_p,
    },
    "make_panels": {
        "size": c_int64,
        "count": c_int64,
        **dict.fromkeys(["column_starts", "rows", "entries", "starts", "sizes", "work"], c_void_p),
        "index": c_void_p,
        "values": c_void_p,
    },
    "make_blocks": {
        "rows": c_int64,
        **dict.fromkeys(["starts", "columns", "entries", "blocks", "index", "pool", "sizes"], c_void_p),
    },
    "own_factorise": {
        "size": c_int64,
        **dict.fromkeys(["starts", "index", "above", "rows", "places", "upper", "lower", "work"], c_void_p),
    },
    "apply_pieces": {
        "term": c_void_p,
        "t": c_double,
        "block": c_void_p,
        "result": c_void_p,
        "block_rows": c_int64,
        "result_rows": c_int64,
        "columns": c_int64,
        "work": c_void_p,
    },
    "sum_pieces": {
        "term": c_void_p,
        "t": c_double,
        "block": c_void_p,
        "rows": c_int64,
        "columns": c_int64,
        "outputs": c_int64,
        "sums": c_void_p,
        "work": c_void_p,
    },
    "sweep_paths": {
        "guide": c_void_p,
        "steps": c_int64,
        "paths": c_void_p,
        "count": c_int64,
        "knows_shifted": c_int64,
        "work": c_void_p,
    },
    "sweep_duals": {
        "guide": c_void_p,
        "steps": c_int64,
        "paths": c_void_p,
        "count": c_int64,
        "work": c_void_p,
    },
    "join_patches": {
        "rows": c_int64,
        "starts": c_void_p,
        "patches": c_void_p,
        "shares": c_void_p,
        "ancestors": c_void_p,
        "states": c_void_p,
        "particles": c_int64,
        "joined": c_void_p,
    },
}


@functools.cache
def kernels(width: int) -> ctypes.CDLL:
    """The kernels of `c/`, for tiles of `width` particles."""
    names = (
        "lanes.h",
        "blocks.h",
        "panels.h",
        "own.h",
        "linear.h",
        "normals.h",
        "terms.h",
        "stages.h",
        "conditioning.h",
        "time_loop.h",
        "sweeps.h",
        "patches.h",
    )
    library = load(f"#define W {width}\n" + "".join((_SOURCES / name).read_text() for name in names))
    for name, parameters in _SIGNATURES.items():
        if width > 1 and name.startswith("sweep_"):
            continue  # these are for single paths
        function = getattr(library, name)
        function.argtypes = list(parameters.values())
        function.restype = None
    return library


def tile_width(columns: int) -> int:
    """The width of tile that serves a block with this many columns best."""
    return 1 if columns <= 2 else 8


def address(array: Any) -> int:
    """The address of an array's first entry, or 0 for None.

    The buffer protocol is several times faster than `array.ctypes`, but does not take every array.
    """
    if array is None:
        return 0
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    except (TypeError, ValueError):
        return array.ctypes.data


def struct(record: Any) -> np.dtype:
    """The layout in C of a named tuple of ints and floats, whose fields all take 8 bytes."""
    formats = {int: np.int64, float: np.float64}
    return np.dtype([(name, formats[kind]) for name, kind in record.__annotations__.items()])


def padded(rows: int) -> int:
    """`rows` rounded up to a multiple of 8, as by `PADDED` in the kernels."""
    return -(-rows // 8) * 8
