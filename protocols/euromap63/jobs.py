"""Writes the job language (3.9, 3.10). Each function gives one command, without its `;`."""

import datetime
from collections.abc import Sequence
from decimal import Decimal
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from protocols.declaration import Table
from protocols.errors import Rejected
from protocols.euromap63.settings import Token

EOL = "\r\n"
MAX_DIGITS = 16
MAX_TEXT = 255

Mode = Literal["APPEND", "REWRITE"]


class Condition(Table, frozen=True, kw_only=True):
    """A parameter compared with a constant."""

    token: Token
    operator: Literal["=", "!=", ">", "<", ">=", "<="] = "="
    value: Annotated[Any, Meta(description="A number, text, true or false.")]


class Moment(Table, frozen=True, kw_only=True):
    """A time by the machine's clock; today, unless there is a date."""

    time: datetime.time
    date: datetime.date | None = None


class Filter(Table, frozen=True, kw_only=True):
    """Rows are written only while a parameter is true, compares so, or has changed."""

    token: Token
    operator: Literal["=", "!=", ">", "<", ">=", "<=", "change"] | None = None
    value: Any = None
    negate: bool = False


class Cyclic(Struct, frozen=True, kw_only=True):
    seconds: int | None = None
    shots: int | None = None
    samples: int | None = None
    sessions: int | None = None


Trigger = Condition | Moment | None


class Dialect(Struct, frozen=True, kw_only=True):
    folder: str | None = None
    quotes: bool = True
    commas: bool = True

    def path(self, name: str) -> str:
        slash = "/" if self.folder and "/" in self.folder and "\\" not in self.folder else "\\"
        parts = name.replace("\\", "/").split("/")
        if self.folder:
            parts.insert(0, self.folder.rstrip("\\/"))
        return self.name(slash.join(parts))

    def name(self, text: str) -> str:
        return f'"{text}"' if self.quotes else text

    def job(self, name: str, response: str, *commands: str) -> str:
        head = f"JOB {name} RESPONSE {self.path(response)}"
        return "".join(f"{command};{EOL}" for command in (head, *commands))

    def report(
        self,
        name: str,
        file: str,
        parameters: Sequence[str],
        *,
        mode: Mode | None = None,
        start: Trigger = None,
        stop: Trigger = None,
        only: Filter | None = None,
        cyclic: Cyclic | None = None,
    ) -> str:
        return _join(
            EOL,
            _join(" ", "REPORT", name, mode, self.path(file)),
            _start(start),
            _stop(stop),
            _filter(only) if only else None,
            _cyclic(cyclic) if cyclic else None,
            "PARAMETERS",
            ("," * self.commas + EOL).join(parameters),
        )

    def event(
        self,
        name: str | None,
        kind: str,
        file: str,
        *,
        mode: Mode | None = None,
        start: Trigger = None,
        stop: Trigger = None,
    ) -> str:
        head = _join(" ", "EVENT", name, kind, mode, self.path(file))
        return _join(EOL, head, _start(start), _stop(stop))

    def transfer(
        self,
        verb: Literal["UPLOAD", "DOWNLOAD"],
        file: str,
        data_set: str = "ACTIVE",
        start: Trigger = None,
    ) -> str:
        return f"{verb} {self.path(file)} {data_set}{EOL}{_start(start)}"

    def get(self, verb: Literal["GETINFO", "GETID"], file: str) -> str:
        return f"{verb} {self.path(file)}"


def abort(what: Literal["JOB", "REPORT", "EVENT"], name: str) -> str:
    """There is no ABORT ALL here: it would end the jobs of other hosts too."""
    return f"ABORT {what} {name}"


def set_value(token: str, written: str) -> str:
    return f"SET {token} {written}"


def constant(field: str, value: object) -> str:
    """A value as 3.9.5 writes it. One that cannot be written exactly is rejected."""
    if isinstance(value, bool):
        return str(int(value))
    if isinstance(value, int | Decimal):
        return _number(field, Decimal(value))
    if not isinstance(value, str):
        raise Rejected("bad_value", f"{field} must be a number, text, true or false")
    if len(value) > MAX_TEXT:
        raise Rejected("bad_value", f"{field} has more than {MAX_TEXT} characters")
    # Quotes protect a `;` only from a machine that looks for them before it splits commands.
    if ";" in value or not value.isprintable():
        raise Rejected("bad_value", f"{field} must not hold `;`, line ends or control characters")
    return '"' + value.replace('"', '""') + '"'


def _number(field: str, value: Decimal) -> str:
    if value.is_zero():
        return "0"
    if value.is_finite() and abs(value.adjusted()) <= MAX_DIGITS:
        text = f"{value:f}"
        text = text.rstrip("0").rstrip(".") if "." in text else text
        if sum(map(str.isdigit, text)) <= MAX_DIGITS:
            return text
    raise Rejected("out_of_range", f"{field} has more than {MAX_DIGITS} digits")


def _join(between: str, *parts: str | None) -> str:
    return between.join(filter(None, parts))


def _start(trigger: Trigger) -> str:
    return f"START {_trigger(trigger) if trigger else 'IMMEDIATE'}"


def _stop(trigger: Trigger) -> str:
    return f"STOP {_trigger(trigger) if trigger else 'NEVER'}"


def _trigger(trigger: Condition | Moment) -> str:
    if isinstance(trigger, Condition):
        return f"{trigger.token} {trigger.operator} {constant(trigger.token, trigger.value)}"
    if trigger.time.tzinfo or trigger.time.microsecond:
        raise Rejected("bad_value", "a time is by the machine's clock: whole seconds, no zone")
    day = trigger.date.isoformat().replace("-", "") if trigger.date else None
    return _join(" ", "TIME>=", trigger.time.isoformat(), day)


def _filter(only: Filter) -> str:
    head = f"IF {'NOT ' * only.negate}{only.token}"
    if only.operator in (None, "change"):
        if only.value is not None:
            raise Rejected("bad_value", f"the value for {only.token} needs a comparing operator")
        return head + " CHANGE" * bool(only.operator)
    return f"{head} {only.operator} {constant(only.token, only.value)}"


def _cyclic(cyclic: Cyclic) -> str:
    head = "CYCLIC"
    if seconds := cyclic.seconds:
        head += f" TIME {seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    elif cyclic.shots:
        head += f" SHOT {cyclic.shots}"
    counts = {"SAMPLES": cyclic.samples, "SESSIONS": cyclic.sessions}
    return _join(EOL, head, *(f"{word} {count}" for word, count in counts.items() if count))
