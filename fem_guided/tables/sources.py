"""A sheet from any source: a text, Excel, Parquet or netCDF file, or a pandas or xarray object."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ..runtime import checks
from . import labelled
from .calendars import Axis
from .cells import Places
from .columns import Request, header_merit
from .files import read_text
from .heading import Body, Merit, find_body
from .names import Layout
from .positions import Stations
from .roles import listed
from .sheet import Column, Sheet, Spelling, written_columns

_NETCDF = (b"\x89HDF", b"CDF\x01", b"CDF\x02")
_PARQUET = b"PAR1\x15"


def sheet_of(
    name: str, source: Any, spelling: Spelling, request: Request, stations: Stations | None
) -> Sheet:
    """`name` is what messages call the source. The request and the stations tell which names to expect."""
    if isinstance(source, (pd.DataFrame, pd.Series)):
        return _sheet_of_frame(source, spelling)
    variables = list(request.components) if isinstance(request.components, Mapping) else []
    wanted = listed(request.value) + listed(variables)
    if hasattr(source, "coords"):
        return labelled.sheet_of(source, spelling, wanted)
    if not isinstance(source, (str, os.PathLike)):
        raise TypeError(f"{name} must be a path, or a pandas or xarray object, not {type(source).__name__}")
    path = Path(source)
    start = _first_bytes(path)
    if start == _PARQUET:
        return _sheet_of_frame(_frame_of_parquet(path), spelling)
    if start[:4] in _NETCDF:
        import xarray  # slow to import

        with xarray.open_dataset(path, decode_times=False, decode_timedelta=False) as dataset:
            return labelled.sheet_of(dataset.load(), spelling, wanted)
    names = wanted + ([] if stations is None else stations.every_name)
    return sheet_of_text(path, spelling, names, header_merit(request, stations))[0]


def sheet_of_text(
    path: Path, spelling: Spelling, names: Sequence[str], expected: Merit | Layout
) -> tuple[Sheet, Body]:
    """The `names` find the code page, and what is `expected` finds the header."""
    text, is_guess = read_text(path, spelling.encoding, names)
    body = find_body(text, spelling.delimiter, expected, spelling.header)
    del text
    columns = written_columns(body.rows, body.names or [""] * body.width, spelling)
    for column, unit in zip(columns, body.units, strict=False):
        column.axis = Axis(unit) if unit else None
    places = Places("line", body.rows.lines)
    return Sheet(columns, places, spelling, body.rows.delimiter, body.doubtful_line, is_guess), body


def _sheet_of_frame(frame: pd.DataFrame | pd.Series, spelling: Spelling) -> Sheet:
    """The levels of the index are columns too, unless they only repeat one."""
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("value" if frame.name is None else frame.name)
    if isinstance(frame.columns, pd.MultiIndex):
        raise ValueError("the columns have several levels of names: stack all but one of them")
    if not len(frame):
        raise ValueError("the table has no rows")
    columns = [
        Column("" if name is None else checks.text(name), frame.index.get_level_values(level).infer_objects())
        for level, name in enumerate(frame.index.names)
        if name is None or name not in frame.columns
    ]
    columns += [
        Column(checks.text(name), pd.Index(entries).infer_objects()) for name, entries in frame.items()
    ]
    has_row_labels = frame.index.dtype.kind in "iu" and frame.index.name is None and frame.index.is_unique
    return Sheet(columns, Places("row", frame.index if has_row_labels else range(len(frame))), spelling)


def _first_bytes(path: Path) -> bytes:
    if not path.is_file():  # a pipe can be read only once
        return b""
    with path.open("rb") as file:
        return file.read(5)


def _frame_of_parquet(path: Path) -> pd.DataFrame:
    try:
        return pd.read_parquet(path)
    except ImportError:
        raise ValueError("it is a Parquet file, for which pandas needs pyarrow: install that") from None
