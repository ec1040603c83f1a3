"""Reads a UDCP or FLINK formula file as colour software writes it. Nothing passes on unread."""

import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any, TypeVar

from msgspec.structs import replace

from protocols.errors import FrameError, Rejected
from protocols.udcp import wire
from protocols.udcp.formula import PUNCHES, Formula, Line, Source
from protocols.udcp.schema import Can, Shelf, Shot

T = TypeVar("T")
Parameters = Sequence[str | None]

MAX_CHARACTERS = 64 << 10
MAX_EXTRA = 32
PAIR_KEYS = ("CNT", "CNX", "ACT", "ACX")
FIELD_OF_KEY = {
    "WGH": "unit",
    "WHG": "unit",  # a misspelling in use; passed over, it would turn grams into millilitres
    "UNT": "shot",
    "LQT": "lot",
    "PRD": "product",
    "BAS": "base",
    "CAN": "can",
    "SHL": "shelf",
    "PNC": "punch",
}


def read_formula(text: str) -> Formula:
    if len(text) > MAX_CHARACTERS:
        raise Rejected("bad_formula", f"text may have {MAX_CHARACTERS} characters")
    fields: dict[str, Any] = {}
    lines: list[Line] = []
    extra: dict[str, str] = {}
    for where, key, rest in _block(text):
        try:
            if key in PAIR_KEYS:
                lines.append(Line(key, tuple(_pairs(key, wire.split_parameters(rest))), where))
            elif field := FIELD_OF_KEY.get(key):
                value = _field(field, wire.split_parameters(rest))
                if fields.setdefault(field, value) != value:
                    raise FrameError("an earlier line gives it another value")
            elif key == "EXT":
                raise FrameError("it is no part of a formula; each extension has its own command")
            elif len(extra) < MAX_EXTRA:
                extra.setdefault(key, re.sub(r'^"([^"]*)"$', r"\1", rest)[: wire.MAX_NAME])
        except FrameError as error:
            raise Rejected("bad_formula", f"{where}, @{key}: {error}") from None
    return Formula(lines=tuple(lines), extra=extra, **fields)


def in_one_step(formula: Formula) -> Formula:
    """For a driver that reads one line of amounts: the same amounts, in an order of its choice."""
    merged: dict[str, Line] = {}
    for line in filter(lambda line: line.doses, formula.lines):
        first = merged.get(line.key, replace(line, pairs=()))
        merged[line.key] = replace(first, pairs=first.pairs + line.pairs)
    accuracies = (line for line in formula.lines if not line.doses)
    return replace(formula, lines=(*accuracies, *merged.values()))


def _block(text: str) -> Iterator[tuple[str, str, str]]:
    """Place, key and parameters of each line from @RUN to @END (1.8)."""
    begun = ended = False
    for number, raw in enumerate(wire.LINE_END.split(text), 1):
        line = raw.strip().strip("\ufeff\x1a\0")
        match = re.fullmatch(r"@([A-Za-z]\w{0,15})(?![^\s\"])\s*(.*)", line)
        key = match[1].upper() if match else None
        if key == "RUN":
            if begun:  # a driver would dose the first formula and drop the rest in silence
                raise Rejected("bad_formula", f"line {number}: a second @RUN; send one formula")
            begun = True
        elif not begun or ended or not line or line.startswith(("//", ";")):
            continue
        elif key == "END":
            ended = True
        elif match and key:
            yield f"line {number}", key, match[2]
        else:
            raise Rejected("bad_formula", f"line {number} does not begin with a key such as @CNT")
    if not ended:
        raise Rejected("bad_formula", "the file has no " + ("@END" if begun else "@RUN"))


def _pairs(key: str, parameters: Parameters) -> Iterator[tuple[Source, Decimal]]:
    if len(parameters) % 2:
        raise FrameError("each name or canister needs one number")
    for source, value in zip(parameters[::2], parameters[1::2], strict=True):
        yield (_whole(source) if key.endswith("X") else source or ""), _number(value)


def _field(field: str, parameters: Parameters) -> object:
    first, second, third, *_ = (*parameters, None, None, None)
    match field:
        case "unit":
            return _choice(first, ("mL", "g"))
        case "punch":
            return _choice(first, PUNCHES)
        case "lot":
            return _whole(first)
        case "shot":
            return Shot(size=_number(first), fraction=_number(second))
        case "shelf":
            return Shelf(before=_whole(first), during=_whole(second), after=_whole(third))
        case "can":  # colour software writes 0 for a size that it does not know
            volume, height = _number(second or "0"), _whole(third or "0")
            return Can(name=first, volume=volume or None, height=height or None)
        case _:
            return " ".join(filter(None, parameters)) or None


def _number(text: str | None) -> Decimal:
    if not re.fullmatch(r"[-+]?(\d{1,12}(\.\d{0,40})?|\.\d{1,40})([eE][-+]?\d{1,3})?", text or ""):
        shown = f"{text[:20]!r} is no number" if text else "a number is missing"
        raise FrameError(f"{shown}; write numbers as 1250.5, with a point and no comma")
    return Decimal(text or "")


def _whole(text: str | None) -> int:
    if abs(number := _number(text)) >= 10**9 or number != int(number):
        raise FrameError(f"{text} is no whole number of up to 9 digits")
    return int(number)


def _choice(text: str | None, choices: Sequence[T]) -> T:
    if not 0 <= (index := _whole(text)) < len(choices):
        raise FrameError(f"it must be from 0 to {len(choices) - 1}")
    return choices[index]
