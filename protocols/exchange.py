"""One request and its reply on a `Link`. Frames end by their length, never by silence."""

from collections.abc import Callable
from typing import TypeVar

from protocols.contract import Link
from protocols.errors import BadReply, FrameError, NoReply

T = TypeVar("T")

MAX_REPLY = 4096
QUIET = 0.05  # longer than the 16 ms batches of a USB adapter
MAX_NOISE = 128  # bytes waited out after a bad reply; a line that babbles on is not waited for


def exchange(link: Link, frame: bytes, read: Callable[[bytes], T | None], timeout: float) -> T:
    """Send `frame`, and feed what arrives to `read` until it returns a message.

    `read` returns None for "need more", or raises `FrameError`. `timeout` is the longest silence
    before the reply and within it.
    """
    link.discard()
    link.send(frame)
    received = b""
    wait = timeout + len(frame) * link.byte_time
    try:
        while chunk := link.receive(wait):
            received += chunk
            if (message := read(received)) is not None:
                return message
            if len(received) > MAX_REPLY:
                raise FrameError("it does not end")
            wait = timeout
    except FrameError as error:
        _wait_for_quiet(link)
        cause = str(error)
    else:
        cause = "it stops short"
    if not received:
        raise NoReply("no answer; check the device's power and address, and the wiring")
    if _is_echo(frame, received, read):
        raise BadReply(
            "the reply begins with an echo of the request; "
            "if the adapter hears itself, set local_echo = true on the line"
        )
    raise BadReply(f"bad reply ({cause}); check speed, parity and wiring")


def _wait_for_quiet(link: Link) -> None:
    """The rest of a bad reply is still coming, and a retry sent now would collide with it."""
    heard = 0
    while heard < MAX_NOISE and (chunk := link.receive(QUIET)):
        heard += len(chunk)


def _is_echo(frame: bytes, received: bytes, read: Callable[[bytes], object]) -> bool:
    """A damaged reply may begin like its request too, but then no reply follows that beginning."""
    if not received.startswith(frame):
        return False
    try:
        read(received[len(frame) :])
    except FrameError:
        return False
    return True
