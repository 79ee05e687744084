"""Excel workbooks and Parquet files, which pandas reads if it has the library for them."""

import io
from pathlib import Path
from typing import Any

import pandas as pd


def text_of_workbook(content: bytes) -> str:
    """Its only sheet with cells as text, in which the header is then found as in any other file."""
    try:
        sheets = pd.read_excel(
            io.BytesIO(content), sheet_name=None, header=None, dtype=object, na_filter=False
        )
    except Exception as error:  # every engine has its own errors, and may not be installed
        raise ValueError(f"it is a workbook that pandas cannot read; save it as CSV. {error}") from None
    filled = {name: sheet for name, sheet in sheets.items() if sheet.size}
    if len(filled) != 1:
        raise ValueError(
            f"it is a workbook with the sheets {list(filled)}: read one with pandas.read_excel first"
        )
    (sheet,) = filled.values()
    return sheet.map(_written).to_csv(header=False, index=False)


def _written(cell: Any) -> str:
    """A heading may run over several lines."""
    return " ".join(str(cell).split())


def frame_of_parquet(path: Path) -> pd.DataFrame:
    try:
        return pd.read_parquet(path)
    except ImportError:
        raise ValueError("it is a Parquet file, for which pandas needs pyarrow: install that") from None
