"""Frames to bytes and back, as in the logs of the TCP/IP addendum.

Serial shares the wake-up, the idle and the ACK, and has the blocks of `blocks` for messages.
"""

import re

from msgspec import Struct

from protocols.errors import FrameError
from protocols.ulink.blocks import Block, Layout

MAX_FRAME = 65536  # more than the longest ticket, with every raw field
STRIDE = 16  # bytes of a block that are read at a time

_TCP_START = re.compile(rb"[\x02\x05\x06\x15\x1b]")
_SERIAL_START = re.compile(rb"(?<=\x16)[\x01\x05\x06\x15\x1b]")
_ACK = re.compile(rb".[A-Za-z]\x04")
_CALL = re.compile(rb".[ -~]{3}\x04")
_BEGUN = re.compile(rb".[ -~]{0,3}")
_MESSAGE_END = re.compile(
    rb"\x03\x04|(?<=\r)\x04|(?P<next_frame>(?<!\x16)\x16+[\x02\x05\x06\x15\x1b])"
)


class Call(Struct, frozen=True):
    """Wakes a batch computer, or returns it to idle."""

    plant: str
    wake: bool = True

    def encode(self) -> bytes:
        return b"\x16\x16%b%3b\x04" % (b"\x05" if self.wake else b"\x1b", self.plant.encode())


class Ack(Struct, frozen=True):
    """An ACK, or if not `good` a NAK."""

    status: str
    good: bool = True

    def encode(self) -> bytes:
        return b"\x16%b%b\x04\r" % (b"\x06" if self.good else b"\x15", self.status.encode())


class Message(Struct, frozen=True):
    """A whole message on TCP. The batch computer sends a CR after its own."""

    text: bytes

    def encode(self) -> bytes:
        return b"\x16\x16\x02" + self.text + b"\x03\x04"


class Damaged(Struct, frozen=True):
    """A block that fails its check, or a message that breaks off, with its text so far."""

    text: bytes = b""


Frame = Call | Ack | Message | Block | Damaged


def scan(data: bytes, layout: Layout | None = None) -> tuple[Frame | None, bytes]:
    """The first frame, or None for "need more", and the bytes to keep. No `layout` means TCP."""
    _, frame, rest = find(data, layout)
    return frame, rest


def find(data: bytes, layout: Layout | None) -> tuple[int, Frame | None, bytes]:
    """As `scan`, and first the number of bytes that were passed over, SYNs included."""
    for start in (_SERIAL_START if layout else _TCP_START).finditer(data):
        rest = data[(at := start.start()) :]
        try:
            found = _read(rest, layout)
        except FrameError:
            continue
        if found:
            return at, found[0], rest[found[1] :]
        if len(rest) > MAX_FRAME:
            return at, Damaged(rest[1:MAX_FRAME]), rest[MAX_FRAME:]
        return at, None, b"\x16" + rest
    return len(data), None, b"\x16" if data.endswith(b"\x16") else b""


def worth_waiting_for(kept: bytes) -> int:
    """How many more bytes to let come on serial, after those that `scan` left.

    A block does not tell its length, so its end is seen up to a stride late.
    """
    return STRIDE if kept.startswith(b"\x16\x01") else 4 - len(kept) if kept else 0


def unfinished(kept: bytes) -> bytes:
    """The text so far, if what `scan` left is the beginning of a message."""
    return kept.partition(b"\x02")[2]


def _read(data: bytes, layout: Layout | None) -> tuple[Frame, int] | None:
    if layout and data.startswith(b"\x01"):
        found = layout.read(data)
        return (found[0] or Damaged(), found[1]) if found else None
    if data.startswith(b"\x02"):
        if not (end := _MESSAGE_END.search(data)):
            return None
        text = data[1 : end.start()]
        return (Damaged(text), end.start()) if end["next_frame"] else (Message(text), end.end())
    if data.startswith((b"\x06", b"\x15")):
        if _ACK.match(data):
            return Ack(chr(data[1]), good=data[0] == 0x06), 3
    elif _CALL.match(data):
        return Call(data[1:4].decode().strip(), wake=data[0] == 0x05), 5
    if _BEGUN.fullmatch(data):
        return None
    raise FrameError("noise")
