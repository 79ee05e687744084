"""From the bytes of a text file to rows of cells."""

import bz2
import codecs
import csv
import gzip
import io
import itertools
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .workbooks import text_of_workbook

TEXT = np.dtypes.StringDType()  # a quarter of the memory of Python's strings
DELIMITERS = ("\t", ";", ",", "|", " ")
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp850",
    "cp437",
    "mac_roman",
    "cp932",
    "gbk",
    "latin-1",
)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?]|#{3,}[,;\t])")
_DATE_AND_HOUR = re.compile(r"(^\d\S*|(?<!\S)\d{1,4}[-/.]\w+[-/.]\d{1,4}) +(\d\d?:\d\d\S*)")
_ROWS_AT_ONCE = 256  # more lists than this would keep the garbage collector busy
_ZIP = b"PK\x03\x04"
_COMPRESSED = re.compile(rb"\x1f\x8b|BZh\d1AY&|\xfd7zXZ|PK\x03\x04")
_WORKBOOK = (_ZIP, b"\xd0\xcf\x11\xe0")
_BINARY = (
    *_WORKBOOK,
    b"PAR1\x15",
    b"\x1f\x8b",
    b"\x28\xb5\x2f\xfd",
    b"\x89HDF",
    b"CDF\x01",
    b"CDF\x02",
    b"\x93NUMPY",
)


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Rows:
    """Many rows. Row `i` is on line `lines[i]`, and has `widths[i]` of the `cells` from `starts[i]` on."""

    lines: np.ndarray
    starts: np.ndarray
    widths: np.ndarray
    used: np.ndarray  # the width without the empty cells at the end
    cells: np.ndarray

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, i: int) -> Row:
        return Row(int(self.lines[i]), self.cells[self.starts[i] : self.starts[i] + self.widths[i]].tolist())

    def __iter__(self) -> Iterator[Row]:
        return map(self.__getitem__, range(len(self)))

    def part(self, which: slice | np.ndarray) -> "Rows":
        return Rows(self.lines[which], self.starts[which], self.widths[which], self.used[which], self.cells)

    def column(self, j: int) -> np.ndarray:
        """Every row must be so wide."""
        steps = np.diff(self.starts)
        if len(steps) and steps.min() == steps.max():  # as is usual, and then nothing is copied
            return self.cells[self.starts[0] + j : self.starts[-1] + j + 1 : steps[0]]
        return self.cells[self.starts + j]


def _evident_encoding(content: bytes) -> str | None:
    """By a byte order mark, or by the zero bytes of UTF-16."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    head = content[:2000]
    if head.count(0) <= len(head) / 4:
        return None
    return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"


def _is_tar(content: bytes) -> bool:
    return content[257:263] in (b"ustar\0", b"ustar ") and b"\0" in content[:257]


def _only_file(names: list[str]) -> str:
    """Of an archive. Folders do not count, nor do the hidden files that macOS adds."""
    names = [name for name in names if not re.search(r"(^|/)(\.[^/.][^/]*)?$", name)]
    if len(names) != 1:
        raise ValueError(f"it is an archive of {len(names)} files, {names[:5]}; unpack the one to read")
    return names[0]


def _decompressed(content: bytes) -> bytes:
    """The one file in a compressed file or an archive. A workbook stays as it is."""
    try:
        if content.startswith(_ZIP):
            if not zipfile.is_zipfile(io.BytesIO(content)):
                return content
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                names = archive.namelist()
                is_workbook = "[Content_Types].xml" in names or "mimetype" in names
                return content if is_workbook else archive.read(_only_file(names))
        if _COMPRESSED.match(content):
            modules: dict[int, Any] = {0x1F: gzip, ord("B"): bz2, 0xFD: lzma}
            content = modules[content[0]].decompress(content)
        if _is_tar(content):
            with tarfile.open(fileobj=io.BytesIO(content)) as tar:
                member = tar.extractfile(_only_file([each.name for each in tar if each.isfile()]))
                assert member is not None
                return member.read()
    except (
        OSError,
        EOFError,
        RuntimeError,
        zlib.error,
        lzma.LZMAError,
        zipfile.BadZipFile,
        tarfile.TarError,
    ) as error:
        raise ValueError(f"it is compressed, but cannot be unpacked: {error}") from None
    return content


def read_text(path: Path, encoding: str | None, fit: Callable[[str], int]) -> tuple[str, bool]:
    """The text, and whether its code page is a guess.

    A code page affects only names, so the first is taken with the best `fit` to the names expected.
    """
    with path.open("rb") as file:
        head = file.peek(4096)
        if _COMPRESSED.match(head) or _is_tar(head) or head.startswith(_WORKBOOK):
            content = _decompressed(file.read())
        elif b"\0" * 8 in head and not head.startswith(_BINARY):
            raise ValueError("it is not a text file")
        else:
            content = file.read(8)
            content += b"" if content.startswith(_BINARY) else file.read()
    if content.startswith(_WORKBOOK):
        return text_of_workbook(content), False
    if content.startswith(_BINARY):
        raise ValueError("it is an archive or a binary data file, not text; save it as CSV")
    encoding = encoding or _evident_encoding(content)
    is_guess = False
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"there is no encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"it is not valid {encoding}: {error}") from None
        beginning = content[:100_000]
        page = max(_CODE_PAGES, key=lambda page: fit(beginning.decode(page, errors="replace")))
        text = content.decode(page, errors="replace")
        is_guess = True
    if "\0" in text:
        raise ValueError("it is not a text file")
    return text.lstrip("\ufeff").rstrip("\x1a"), is_guess


def lines_of(text: str) -> list[str]:
    if "\r\r" in text:
        return re.split(r"\r*\n|\r", text)
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def pop_declared_delimiter(lines: list[str]) -> str | None:
    """That of a first line such as "sep=;", as Excel reads it. The line is made blank."""
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0], re.IGNORECASE)
    if declared:
        lines[0] = ""
    return declared[1] if declared else None


def is_comment(line: str) -> bool:
    line = line.lstrip(" \t")
    return line.startswith(("#", "%", "//")) and not _SPREADSHEET_ERROR.match(line)


def rows_of(lines: Sequence[str], delimiter: str) -> Rows:
    """The rows that are neither blank nor comments. A space stands for any run of white space."""
    if len(delimiter) != 1:
        raise ValueError(f"delimiter must be one character, not {delimiter!r}")
    kept = ("" if line[:1] in "#%/ \t" and is_comment(line) else line for line in lines)
    if delimiter == " ":
        kept = (line.replace("\t", " ").strip() for line in kept)
        kept = (_DATE_AND_HOUR.sub(r'"\1 \2"', line) if ":" in line else line for line in kept)
    blocks: list[tuple[np.ndarray, ...]] = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0, TEXT))]
    # Under a delimiter that is only being tried, the longest line is one cell.
    limit = csv.field_size_limit(max(csv.field_size_limit(), 2 * max(map(len, lines), default=0)))
    try:
        for numbers, records in _records(kept, delimiter):
            stripped = list(map(str.strip, itertools.chain.from_iterable(records)))
            blocks.append((numbers, np.fromiter(map(len, records), int), np.array(stripped, TEXT)))
    finally:
        csv.field_size_limit(limit)
    numbers, widths, cells = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
    starts = np.cumsum(widths) - widths
    ends_of_filled = np.append(0, np.flatnonzero(cells != "") + 1)
    used = ends_of_filled[np.searchsorted(ends_of_filled, starts + widths, "right") - 1] - starts
    return Rows(numbers, starts, widths, used, cells).part(used > 0)


def _records(lines: Iterator[str], delimiter: str) -> Iterator[tuple[np.ndarray, list[list[str]]]]:
    """A few hundred at a time, with the line on which each begins."""
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    while True:
        first = reader.line_num + 1
        records: list[list[str]] = []
        try:
            records.extend(itertools.islice(reader, _ROWS_AT_ONCE))
        except csv.Error as error:
            line = _first_lines([*records, []], first)[-1]
            raise ValueError(f"line {line}: a quotation mark is not closed ({error})") from None
        if not records:
            return
        has_one_line_each = reader.line_num + 1 == first + len(records)
        yield first + np.arange(len(records)) if has_one_line_each else _first_lines(records, first), records


def _first_lines(records: list[list[str]], line: int) -> np.ndarray:
    """Where some cells hold line breaks. One that holds a row of data has swallowed it."""
    numbers = []
    for record in records:
        numbers.append(line)
        broken = [cell for cell in record if "\n" in cell]
        if any(cell.strip().count("\n") > 1 or re.search(r"\n\s*[-+.\d]", cell.strip()) for cell in broken):
            raise ValueError(f"line {line}: a quotation mark is not closed")
        line += 1 + sum(cell.count("\n") for cell in broken)
    return np.array(numbers)
