"""The serial block. UNVERIFIED: the specification's figures of it are lost.

    SYN SYN SOH number STX text ETB|ETX crc EOT

This is the only place that knows the layout, and what is least certain of it is a setting.
"""

import re
from typing import Literal

from msgspec import Struct

from protocols.errors import FrameError

Numbering = Literal["digit", "byte"]
CrcForm = Literal["binary", "binary_swapped", "hex", "hex_swapped"]
CrcStart = Literal["soh", "number", "stx", "text"]

COVERED_FROM: dict[CrcStart, int] = {"soh": 0, "number": 1, "stx": 2, "text": 3}
_BODY = re.compile(rb"\x01.\x02[^\x03\x16\x17]*", re.DOTALL)


class Block(Struct, frozen=True):
    number: int
    text: bytes
    last: bool


def crc(data: bytes) -> int:
    """CRC-16/KERMIT, which is what the addendum's C code computes."""
    value = 0
    for byte in data:
        value ^= byte
        for _ in range(8):
            value = value >> 1 ^ (0x8408 if value & 1 else 0)
    return value


class Layout(Struct, frozen=True):
    size: int = 240
    numbering: Numbering = "digit"
    first: int = 1
    crc_form: CrcForm = "binary"
    crc_start: CrcStart = "number"

    def number(self, index: int) -> int:
        """The byte that numbers a message's block. Each message counts anew."""
        count = self.first + index
        return ord("0") + count % 10 if self.numbering == "digit" else count % 256

    def split(self, text: bytes) -> list[bytes]:
        """A message as the frames of its blocks."""
        frames = []
        for index, at in enumerate(range(0, len(text), self.size)):
            end = b"\x17" if at + self.size < len(text) else b"\x03"
            body = b"\x01%c\x02%b%b" % (self.number(index), text[at : at + self.size], end)
            frames.append(b"\x16\x16" + body + self._check(body) + b"\x04")
        return frames

    def read(self, data: bytes) -> tuple[Block | None, int] | None:
        """From its SOH on: the block, or None if its check fails, and the bytes that it took.

        Returns None for "need more". Raises `FrameError` if no whole block begins here.
        """
        if len(data) < 3:
            return None
        found = _BODY.match(data)
        if not found or data[found.end() :].startswith(b"\x16"):
            raise FrameError("no block, or one that breaks off")
        body = data[: found.end() + 1]
        size = len(body) + (5 if self.crc_form.startswith("hex") else 3)
        if len(data) < size:
            return None
        tail = data[len(body) : size]
        if (tail.upper() if len(tail) == 5 else tail) != self._check(body) + b"\x04":
            return None, size
        return Block(body[1], body[3:-1], last=body.endswith(b"\x03")), size

    def _check(self, body: bytes) -> bytes:
        value = crc(body[COVERED_FROM[self.crc_start] :])
        check = value.to_bytes(2, "big" if self.crc_form.endswith("swapped") else "little")
        return check.hex().upper().encode() if self.crc_form.startswith("hex") else check
