"""Checking a file before it is read, and decoding text as editors and spreadsheets save it."""

import codecs
import io
import re
import tomllib
import zipfile
from pathlib import Path
from typing import Any

from ccm_torch.core.errors import InputError, number_hint
from ccm_torch.core.limits import MAX_TABLE_BYTES, check_limit

_BACKSLASH = (
    "; in double quotes a backslash starts an escape, so write a Windows path "
    "in single quotes or with forward slashes"
)


def check_file(path: Path, limit: int) -> None:
    if not path.is_file():
        raise InputError(f"{path} is a folder" if path.is_dir() else f"no such file: {path}")
    if not path.stat().st_size:
        raise InputError(f"{path} is empty")
    check_limit(f"bytes in {path}", path.stat().st_size, limit)


def check_unpacked_size(path: Path, limit: int) -> None:
    with zipfile.ZipFile(path) as archive:
        check_limit(f"unpacked bytes in {path}", sum(i.file_size for i in archive.filelist), limit)


def read_text(path: Path, limit: int) -> str:
    """The file's text, with every kind of line end as a newline."""
    check_file(path, limit)
    try:
        text = _decode(path.read_bytes())
    except (OSError, UnicodeDecodeError) as error:
        raise InputError(f"cannot read {path} as text: {error}") from error
    return io.StringIO(text.rstrip("\x1a").lstrip("\ufeff"), newline=None).read()


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_TABLE_BYTES)
    try:
        values = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1 if number else -1]
        cause = f" in {line[:80]!r}" * bool(line) + number_hint(line.partition("#")[0])
        cause += _BACKSLASH if re.search(r'"[^"\n]*\\', text) else ""
        raise InputError(f"{path} is not valid TOML: {error}{cause}") from None
    # A path such as "data\new.mat" is valid TOML, with a line break in it.
    if re.search(r'^[^#\n]*"[^"\n]*(?<!\\)\\[btnfr][^"\n]*\.\w+"', text, re.MULTILINE):
        raise InputError(f"{path} has a file name with a control character{_BACKSLASH}")
    return values


def _decode(raw: bytes) -> str:
    """By the byte-order mark, else UTF-16 by its zero bytes, else UTF-8, else Windows-1252."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if raw.count(0) > len(raw) // 4:
        return raw.decode("utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")
