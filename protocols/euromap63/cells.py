"""The comma-separated cells of a machine's files, and the values in them (2.7.1.1)."""

import re
from datetime import datetime
from decimal import Decimal

from protocols.declaration import Value
from protocols.euromap63.tokens import Kind

# A quote that never closes takes the rest of the line. Commas in brackets belong to a token.
_CELL = re.compile(r'[ \t]*+(?:"(?:[^"]++|"")*+"?)?(?:[^,\[]++|\[[\w ,.]{1,40}\]|\[)*+')
_NUMBER = re.compile(r"[+-]? *(?:\d{1,32}(?:\.\d{0,32})?|\.\d{1,32})(?:[eE][+-]?\d{1,3})?", re.A)
_MOMENT = re.compile(r"(\d{4})(\d\d)(\d\d) (\d\d?):(\d\d):(\d\d)", re.A)


def split(line: str) -> list[str]:
    """The cells without their padding, and with their quotes."""
    if '"' not in line and "[" not in line:
        return [cell.strip() for cell in line.split(",")]
    cells, at = [], 0
    while at <= len(line) and (match := _CELL.match(line, at)):
        cells.append(match[0].strip())
        at = match.end() + 1
    return cells


def is_quoted(cell: str) -> bool:
    return len(cell) > 1 and cell[0] == cell[-1] == '"'


def text(cell: str) -> str:
    return cell[1:-1].replace('""', '"') if is_quoted(cell) else cell


def value(cell: str, kind: Kind | None = None) -> Value:
    """What is quoted, or is no number, stays text."""
    if cell in ("", "?"):
        return None
    if cell[0] == '"' or kind in ("text", "code") or not _NUMBER.fullmatch(cell):
        return text(cell)
    number = Decimal(cell.replace(" ", ""))
    return bool(number) if kind == "bool" else number


def whole(cell: str) -> int | None:
    number = value(text(cell))
    if isinstance(number, Decimal) and 0 <= number < 10**18 and number == int(number):
        return int(number)
    return None


def moment(date: str, time: str) -> str | None:
    """The machine's local time in ISO 8601. It has no zone, and none is guessed."""
    if match := _MOMENT.fullmatch(f"{text(date)} {text(time)}"):
        year, month, day, hour, minute, second = map(int, match.groups())
        try:
            return datetime(year, month, day, hour, minute, second).isoformat()  # noqa: DTZ001
        except ValueError:
            pass
    return None
