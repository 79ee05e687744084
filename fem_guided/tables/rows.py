"""From a text to its rows and columns.

The rows are found and measured on the array of the text's bytes, and pandas parses their cells. Python
itself looks only at single rows, such as those that may be the header.
"""

import csv
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

DELIMITERS = ("\t", ";", ",", "|", " ")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?]|#{3,}[,;\t])")
_COMMENT = re.compile(r"\n[ \t]*(?:#|%|//).*")
_DATE_AND_HOUR = re.compile(r"(?m)(^ *\d\S*|(?<!\S)\d{1,4}[-/.]\w+[-/.]\d{1,4}) +(\d\d?:\d\d\S*)")
_NEWLINE, _SPACE, _QUOTE = b'\n "'
_OTHER_SPACES = "\xa0\u2009\u202f\u3000"
_STAND_IN = "\x1f"  # for a delimiter of several bytes, which pandas' parser does not take
# Older versions of pandas round the last digit wrongly unless they are asked not to.
_EXACT: dict[str, Any] = (
    {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}
)


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]

    @property
    def used(self) -> int:
        """The number of cells, without the empty ones at the end."""
        return max((j + 1 for j, cell in enumerate(self.cells) if cell), default=0)


@dataclass(frozen=True)
class Rows:
    """Row `i` is `content[starts[i]:ends[i]]`. It begins on line `lines[i]`, and has `widths[i]` cells."""

    content: bytes
    delimiter: str
    starts: np.ndarray
    ends: np.ndarray
    lines: np.ndarray
    widths: np.ndarray
    used: np.ndarray  # the width without the empty cells at the end

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, i: int) -> Row:
        text = self.text(i)
        limit = csv.field_size_limit(max(csv.field_size_limit(), len(text)))
        try:
            found = next(csv.reader([text], delimiter=self.delimiter, skipinitialspace=True))
        finally:
            csv.field_size_limit(limit)
        return Row(int(self.lines[i]), [cell.strip() for cell in found])

    def __iter__(self) -> Iterator[Row]:
        return map(self.__getitem__, range(len(self)))

    def text(self, i: int) -> str:
        text = self.content[self.starts[i] : self.ends[i]].decode()
        return text.strip() if self.delimiter == " " else text

    def part(self, which: slice | np.ndarray) -> "Rows":
        arrays = (self.starts, self.ends, self.lines, self.widths, self.used)
        return Rows(self.content, self.delimiter, *(array[which] for array in arrays))

    def after(self, line: int) -> "Rows":
        return self.part(slice(np.searchsorted(self.lines, line, "right"), None))

    def check_widths(self, width: int, model_line: int) -> None:
        misfits = (self.widths < width) | (self.used > width)
        if misfits.any():
            row = self[int(misfits.argmax())]
            is_short = len(row.cells) < width
            hint = "write NA for a missing value" if is_short else "quote a cell that holds the delimiter"
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells, but line {model_line} has {width}; {hint}"
            )

    def texts(self, j: int) -> np.ndarray:
        """The cells of one column, as Python's strings."""
        return stripped(self.parse([j], dtype=object, na_filter=False)[j])

    def parse(self, columns: Sequence[int], **options: Any) -> pd.DataFrame:
        """These columns, as `pandas.read_csv` reads them with these options. Every row must have them."""
        breaks = np.flatnonzero(self.starts[1:] != self.ends[:-1] + 1)
        runs = zip(self.starts[np.append(0, breaks + 1)], self.ends[np.append(breaks, -1)], strict=True)
        if len(breaks) or self.ends[-1] + 1 < len(self.content):
            file = io.BytesIO(b"".join(memoryview(self.content)[start : end + 1] for start, end in runs))
        else:  # the rows run to the end, and need no copy
            file = io.BytesIO(self.content)
            file.seek(self.starts[0])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of columns with mixed entries, which the caller reads again
            return pd.read_csv(
                file,
                sep=self.delimiter,
                header=None,
                usecols=columns,
                skipinitialspace=True,
                skip_blank_lines=False,
                **_EXACT,
                **options,
            )


def stripped(column: pd.Series | pd.Index) -> np.ndarray:
    return np.fromiter(map(str.strip, column.to_numpy()), object, len(column))


def is_comment(line: str) -> bool:
    line = line.lstrip(" \t")
    return line.startswith(("#", "%", "//")) and not _SPREADSHEET_ERROR.match(line)


def comments_of(text: str) -> dict[int, str]:
    """The comments, by the numbers of their lines."""
    found: dict[int, str] = {}
    text, line, position = "\n" + text if _may_have_comments(text) else "", 0, 0
    for match in _COMMENT.finditer(text):
        line += text.count("\n", position, match.end())
        position = match.end()
        if is_comment(match[0][1:]):
            found[line] = match[0][1:]
    return found


def _may_have_comments(text: str) -> bool:
    return "#" in text or "%" in text or ("/" in text and "//" in text)


def rows_of(text: str, delimiter: str) -> Rows:
    """The rows that are neither blank nor comments. A space stands for any run of white space."""
    if len(delimiter) != 1:
        raise ValueError(f"delimiter must be one character, not {delimiter!r}")
    if _may_have_comments(text):
        text = _COMMENT.sub(lambda match: "\n" if is_comment(match[0][1:]) else match[0], "\n" + text)[1:]
    if not delimiter.isascii():
        text, delimiter = text.replace(delimiter, _STAND_IN), _STAND_IN
    if any(space in text for space in _OTHER_SPACES):  # a cell that has nothing else is empty
        text = re.sub(rf"[{_OTHER_SPACES}]+(?=[ \t]*(\n|$|{re.escape(delimiter)}))", "", text)
    if delimiter == " ":
        text = text.replace("\t", " ")
        text = _DATE_AND_HOUR.sub(r'"\1 \2"', text) if ":" in text else text
    content = text.encode() if text.endswith("\n") else text.encode() + b"\n"
    array = np.frombuffer(content, np.uint8)
    newlines = np.flatnonzero(array == _NEWLINE)
    ends, lines = newlines, np.arange(1, len(newlines) + 1)
    if b'"' in content:
        array = _with_quotations_hidden(content, delimiter, newlines)
        is_end = np.flatnonzero(array[newlines] == _NEWLINE)
        ends, lines = newlines[is_end], np.append(1, is_end[:-1] + 2)
    starts = np.append(0, ends[:-1] + 1)

    is_delimiter = array == ord(delimiter)
    if delimiter == " ":  # only the last of a run counts, and only between two cells
        is_delimiter[:-1] &= (array[1:] != _SPACE) & (array[1:] != _NEWLINE)
    widths = np.diff(np.searchsorted(np.flatnonzero(is_delimiter), ends), prepend=0) + 1
    if delimiter == " ":
        widths -= array[starts] == _SPACE

    # The empty cells at the ends of the rows are counted backwards, a byte at a time.
    is_empty = np.zeros(256, dtype=bool)
    is_empty[list(f' \t\f\v"{delimiter}'.encode())] = True
    used, rows, at = widths.copy(), np.arange(len(ends)), ends - 1
    while len(rows):
        byte = array[at]
        used[rows[byte == _NEWLINE]] = 0
        goes_on = is_empty[byte]
        rows, at = rows[goes_on], at[goes_on]
        used[rows] -= is_delimiter[at]
        at -= 1
    every = Rows(content, delimiter, starts, ends, lines, widths, used)
    return every if used.all() else every.part(used > 0)


def _with_quotations_hidden(content: bytes, delimiter: str, newlines: np.ndarray) -> np.ndarray:
    """The bytes, with a letter in place of each delimiter and line break that is within quotation marks."""
    array = np.frombuffer(content, np.uint8).copy()
    marks = np.flatnonzero(array == _QUOTE)
    if not np.isin(array[marks[::2] - 1], [ord(delimiter), _NEWLINE, _QUOTE]).all():
        # A mark opens a quotation only at the start of a cell. Elsewhere it may stand for inches.
        quotation = rb'(?<![^\n%s]) *("(?:[^"]|"")*+"?)' % re.escape(delimiter.encode())
        spans = [match.span(1) for match in re.finditer(quotation, content)]
        marks = np.array([(start, end - 1) for start, end in spans], int).ravel()
    is_quoted = np.zeros(len(array), dtype=bool)
    is_quoted[marks] = True
    np.logical_xor.accumulate(is_quoted, out=is_quoted)
    is_quoted[-1] = False
    is_open = len(marks) % 2 or (len(marks) and marks[-1] == len(array) - 1)

    # A cell may hold a line break. One that holds several, or a row of data, has swallowed them.
    marks = np.append(marks, [len(array) - 1] * (len(marks) % 2)).astype(int)
    broken = np.unique(np.searchsorted(marks, newlines[is_quoted[newlines]]) - 1).tolist()
    for k in broken + [len(marks) - 2] * bool(is_open):
        cell = content[marks[k] + 1 : marks[k + 1] + 2].replace(b'"', b"").strip()
        if cell.count(b"\n") > 1 or re.search(rb"\n\s*[-+.\d]", cell) or marks[k + 1] == len(array) - 1:
            raise ValueError(
                f"line {np.searchsorted(newlines, marks[k]) + 1}: a quotation mark is not closed"
            )
    array[is_quoted & ((array == ord(delimiter)) | (array == _NEWLINE))] = ord("x")
    return array
