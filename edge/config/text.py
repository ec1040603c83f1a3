"""Reads files that people edit, however their editor saved them."""

import codecs
import re
import tomllib
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from typing import Any

from protocols.text import wide_encoding

MAX_BYTES = 1 << 20
HINTS = (
    ("[\u201c\u201d\u201e\u2018\u2019]", 'use straight quotes ("), not typographic ones'),
    ("[\u00a0\u200b\ufeff]", "the line holds an invisible character; type its spaces anew"),
    (r'=\s*"[^"]*\\', "put a path with backslashes in single quotes"),
    (r"=\s*(True|False|TRUE|FALSE|yes|no)\s*(#|$)", "write true or false, in lower case"),
    (r"=\s*-?\d+,\d", "write decimals with a point"),
    (r"=\s*0\d", "write numbers without leading zeros, or put text in quotes"),
    (r"=\s*(?!true|false)[A-Za-z/]", "put text in quotes"),
    (r"^\s*(;|//)", "start a comment with #"),
)


class ConfigError(Exception):
    def __init__(self, *problems: str) -> None:
        super().__init__("\n".join(problems))
        self.problems = problems


def read_text(
    path: Path, warn: Callable[[str], None] = lambda _: None, limit: int = MAX_BYTES
) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise ConfigError(f"cannot be read: {error.strerror}") from None
    if len(data) > limit:
        raise ConfigError(f"is larger than {limit >> 20} MiB")
    try:
        text = _decode(data, warn)
    except UnicodeError:
        raise ConfigError("is not text; save it as UTF-8") from None
    # DOS editors end a file with Ctrl-Z, and a power cut on FAT can pad it with nulls.
    return re.sub(r"(?<!\r)\r++\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a\0")


def _decode(data: bytes, warn: Callable[[str], None]) -> str:
    if encoding := wide_encoding(data):
        return data.decode(encoding)
    lines, legacy = [], []
    for number, line in enumerate(data.removeprefix(codecs.BOM_UTF8).splitlines(True), 1):
        try:  # by lines, because one edited in another program may be the only one that differs
            lines.append(line.decode("utf-8"))
        except UnicodeDecodeError:
            lines.append(line.decode("cp1252"))
            legacy.append(number)
    if legacy:
        warn(f"line {legacy[0]}: not UTF-8, so read as Windows-1252; if it is not, save as UTF-8")
    return "".join(lines)


def read_toml(path: Path, warn: Callable[[str], None]) -> dict[str, Any]:
    text = read_text(path, warn)
    try:
        return tomllib.loads(text, parse_float=Decimal)
    except (ValueError, ArithmeticError) as error:
        raise ConfigError(f"not valid TOML: {error}{_hint(text, str(error))}") from None
    except RecursionError:
        raise ConfigError("not valid TOML: it is nested too deep") from None


def _hint(text: str, message: str) -> str:
    """The line itself is not repeated, because it may hold a secret."""
    if "twice" in message or "overwrite" in message:
        return "; each key and each [table] may appear only once"
    number = re.search(r"at line (\d+)", message)
    line = text.split("\n")[int(number[1]) - 1] if number else text.rstrip().rpartition("\n")[2]
    return next((f"; {hint}" for pattern, hint in HINTS if re.search(pattern, line)), "")
