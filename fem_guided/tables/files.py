"""From a file to its text, whatever its encoding, and whether it is compressed or a workbook."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from .names import count_named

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


def read_text(path: Path, encoding: str | None, names: Sequence[str]) -> tuple[str, bool]:
    """The text with "\\n" at the ends of its lines, and whether its code page is a guess.

    A code page affects only names, so the first is taken under which most of these `names` appear.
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
        return _text_of_workbook(content), False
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
        page = max(_CODE_PAGES, key=lambda page: count_named(names, beginning.decode(page, errors="replace")))
        text = content.decode(page, errors="replace")
        is_guess = not count_named(names, text[:100_000])
    if "\0" in text:
        raise ValueError("it is not a text file")
    if "\r" in text:
        text = (
            re.sub(r"\r*\n|\r", "\n", text)
            if "\r\r" in text
            else text.replace("\r\n", "\n").replace("\r", "\n")
        )
    return text.lstrip("\ufeff").rstrip("\x1a"), is_guess


def _evident_encoding(content: bytes) -> str | None:
    """The encoding that a byte order mark shows, or the zero bytes of UTF-16."""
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
    """The one file of an archive. Folders do not count, nor do the hidden files that macOS adds."""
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


def _text_of_workbook(content: bytes) -> str:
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
