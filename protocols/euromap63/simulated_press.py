"""A simulated press: its parameters, its shots and its alarms, apart from any interface."""

import operator
from collections import deque
from collections.abc import Callable
from datetime import datetime, timedelta
from decimal import Decimal
from random import Random
from typing import Any

from msgspec import Struct

from protocols.euromap63.job_parser import JobError, Test, constant, unquote

MAX_BOOKS = 10_000
COMPARE: dict[str, Callable[[Any, Any], Any]] = {
    "=": operator.eq,
    "!=": operator.ne,
    ">": operator.gt,
    "<": operator.lt,
    ">=": operator.ge,
    "<=": operator.le,
}


class Variable(Struct):
    value: Decimal | str | None
    #: As in GETID: N, A or B.
    type: str = "N"
    digits: int = 6
    decimals: int = 0
    writable: bool = False
    unit: str = ""
    most: Decimal | None = None
    quoted: bool = True
    #: How far a measured value strays from `value`.
    noise: Decimal = Decimal(0)
    stray: Decimal = Decimal(0)

    @property
    def reading(self) -> Decimal | str | None:
        return self.value + self.stray if isinstance(self.value, Decimal) else self.value


def measured(value: str, unit: str, noise: str) -> Variable:
    decimals = len(value.partition(".")[2])
    return Variable(Decimal(value), "N", 4, decimals, unit=unit, noise=Decimal(noise))


def setpoint(value: str, unit: str, most: int) -> Variable:
    decimals = len(value.partition(".")[2])
    return Variable(Decimal(value), "N", 6, decimals, True, unit, Decimal(most))


def standard_variables() -> dict[str, Variable]:
    return {
        "ActStsMach": Variable("0A000", "A", 5, quoted=False),
        "SetTimMach": Variable(None, "A", 14, writable=True, quoted=False),
        "ActCntCyc": Variable(Decimal(1000), digits=10),
        "ActCntCycRej": Variable(Decimal(0), digits=10),
        "ActCntMld": Variable(Decimal(4), digits=2),
        "SetCntCyc": setpoint("50000", "Cycles", 999_999),
        "SetTimCyc": setpoint("8.0", "Seconds", 600),
        "ActTimCyc": measured("8.00", "Seconds", "0.08"),
        "ActTimFill[1]": measured("0.84", "Seconds", "0.03"),
        "ActTimPlst[1]": measured("2.31", "Seconds", "0.06"),
        "ActStrCsh[1]": measured("4.6", "mm", "0.2"),
        "ActFrcClp": measured("800.0", "kN", "0.9"),
        "ActTmpBrlZn[1,1]": measured("225.0", "°C", "0.8"),
        "ActTmpBrlZn[1,2]": measured("230.0", "°C", "0.8"),
        "SetTmpBrlZn[1,1]": setpoint("225.0", "°C", 450),
        "SetTmpBrlZn[1,2]": setpoint("230.0", "°C", 450),
        "SetDescPrt": Variable("0012345", "A", 40, writable=True),
        "SetDescJob": Variable("Caps, blue", "A", 40, writable=True),
        "SetDescMld": Variable("M-4", "A", 40, writable=True),
    }


class Press:
    def __init__(self, seed: int = 0) -> None:
        self.variables = standard_variables()
        self.clock = datetime(2030, 1, 31, 6)  # noqa: DTZ001
        self.alarms: dict[int, str] = {}
        self.archive: dict[str, bytes] = {}
        #: The books: the values of each shot, and each token that a host has set, with its value.
        self.shots: deque[dict[str, Decimal | str | None]] = deque(maxlen=MAX_BOOKS)
        self.was_set: deque[tuple[str, Decimal | str]] = deque(maxlen=MAX_BOOKS)
        self.random = Random(seed)

    def __getitem__(self, token: str) -> Decimal | str | None:
        if token == "SetTimMach":
            return f"{self.clock:%H%M%S%Y%m%d}"
        return self.variables[token].reading

    def __setitem__(self, token: str, value: Decimal | str | int | None) -> None:
        variable = self.variables[token]
        variable.value = Decimal(value) if isinstance(value, int) else value
        variable.stray = Decimal(0)

    def flag(self, position: int, character: str) -> None:
        """Change one character of ActStsMach, counted from 1."""
        status = str(self["ActStsMach"])
        self["ActStsMach"] = status[: position - 1] + character + status[position:]

    def advance(self, seconds: float) -> None:
        self.clock += timedelta(seconds=seconds)

    def shoot(self, bad: bool) -> None:
        self.flag(4, str(int(bad)))
        for token in ("ActCntCyc", "ActCntCycRej")[: 1 + bad]:
            if token in self.variables:
                self[token] = Decimal(self[token] or 0) + 1
        for variable in self.variables.values():
            steps = int(variable.noise.scaleb(variable.decimals))
            variable.stray = Decimal(self.random.randint(-steps, steps)).scaleb(-variable.decimals)
        self.shots.append({token: self[token] for token in self.variables})

    def set(self, token: str, written: str) -> None:
        if (variable := self.variables.get(token)) is None:
            raise JobError(22, "Unknown SET parameter")
        if not variable.writable:
            raise JobError(20, "SET operation of parameter denied")
        value = unquote(written) if variable.type == "A" else constant(written)
        if written.startswith('"') != (variable.type == "A" and variable.quoted):
            raise JobError(19, "Invalid SET command syntax")
        if isinstance(value, str) and variable.type != "A":
            raise JobError(27, "Invalid numeric format")
        if isinstance(value, Decimal) and variable.most and not 0 <= value <= variable.most:
            raise JobError(21, "SET value out of range")
        if token == "SetTimMach":
            try:
                self.clock = datetime.strptime(written, "%H%M%S%Y%m%d")  # noqa: DTZ007
            except ValueError:
                raise JobError(29, "Invalid time format") from None
        self[token] = value
        self.was_set.append((token, value))

    def holds(self, test: Test) -> bool:
        if test.token == "TIME":
            today = f"{self.clock:%Y%m%d}"
            return (today, f"{self.clock:%H:%M:%S}") >= (test.date or today, str(test.value))
        value = self[test.token]
        if not test.operator:
            return bool(value)
        return type(value) is type(test.value) and bool(COMPARE[test.operator](value, test.value))

    def written(self, token: str) -> str:
        value, variable = self[token], self.variables[token]
        if isinstance(value, str) and variable.quoted:
            return '"' + value.replace('"', '""') + '"'
        return "?" if value is None else str(value)

    def data_set(self) -> str:
        kept = (t for t, v in self.variables.items() if v.writable and t != "SetTimMach")
        return "".join(f"{token} {self.written(token)}\r\n" for token in kept)

    def load(self, data_set: str) -> None:
        for line in data_set.splitlines():
            self.set(*line.partition(" ")[::2])
