"""From the bytes of a text file to rows of cells."""

import codecs
import csv
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

MOST_BYTES = 50_000_000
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
_BINARY = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x89HDF", b"CDF\x01", b"CDF\x02", b"\x93NUMPY")


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]


def _evident_encoding(content: bytes) -> str | None:
    """By a byte order mark, or by the zero bytes of UTF-16."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    head = content[:2000]
    if head.count(0) <= len(head) / 4:
        return None
    return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"


def read_text(path: Path, encoding: str | None, fits: Callable[[str], bool]) -> str:
    """A code page affects only names, so the first is taken in which the text `fits` the names expected."""
    with path.open("rb") as file:
        content = file.read(MOST_BYTES + 1)
    if len(content) > MOST_BYTES:
        raise ValueError(
            f"it is larger than the limit of {MOST_BYTES // 10**6} MB; pass arrays to Observations instead"
        )
    if content.startswith(_BINARY):
        raise ValueError("it is a workbook, an archive or a binary data file, not text; save it as CSV")
    encoding = encoding or _evident_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"it is not valid {encoding}: {error}") from None
        readings = (content.decode(page, errors="replace") for page in _CODE_PAGES)
        text = next(filter(fits, readings), content.decode("cp1252", errors="replace"))
    if "\0" in text:
        raise ValueError("it is not a text file")
    return text.lstrip("\ufeff").rstrip("\x1a")


def lines_of(text: str) -> list[str]:
    return re.split(r"\r*\n|\r", text)


def is_comment(line: str) -> bool:
    line = line.lstrip(" \t")
    return line.startswith(("#", "%", "//")) and not _SPREADSHEET_ERROR.match(line)


def rows_of(lines: Sequence[str], delimiter: str) -> list[Row]:
    """The rows that are neither blank nor comments. A space stands for any run of white space."""
    kept = ["" if is_comment(line) else line for line in lines]
    if delimiter == " ":
        kept = [line.replace("\t", " ").strip() for line in kept]
    reader = csv.reader((line + "\n" for line in kept), delimiter=delimiter, skipinitialspace=True)
    rows = []
    line = 1
    try:
        for record in reader:
            cells = [cell.strip() for cell in record]
            if delimiter == " " and len(cells) > 1 and re.fullmatch(r"\d\d?:\d\d\S*", cells[1]):
                cells[:2] = [" ".join(cells[:2])]  # a date and its time of day
            if any(cell.count("\n") > 1 or re.search(r"\n\s*[-+.\d]", cell) for cell in cells):
                raise csv.Error("a quotation mark is not closed")
            if any(cells):
                rows.append(Row(line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: {error}") from None
    return rows
