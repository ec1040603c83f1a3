"""Stands between a driver and its link, and keeps what passes for `trace` and the status page."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping
from datetime import datetime
from itertools import count
from typing import Any, TypeVar

from msgspec import Struct

from protocols.contract import Clock
from protocols.errors import LinkDown
from protocols.exchange import expect
from protocols.listening import Entry, Exchange, Noise
from protocols.service import KEPT, Frame

T = TypeVar("T")

FRAMES = 128  # for each device
MAX_DATA = KEPT  # bytes of each
BUCKET = 5.0
BUCKETS = 120
_numbers = count(1)


class Traced(Struct, frozen=True, gc=False):
    number: int
    time: datetime
    frame: Frame
    #: On a listening line, where nothing is ours: `master`, `device` or `noise`.
    speaker: str = ""


def overheard(news: Exchange | Noise) -> Iterator[tuple[Frame, str]]:
    """Its frames, each with its speaker. To a protocol's `Service` the master's are `sent`."""
    if isinstance(news, Noise):
        yield Frame("received", news.data[:MAX_DATA]), "noise"
        return
    if news.request:
        yield Frame("sent", news.request[:MAX_DATA]), "master"
    if news.answer:
        yield Frame("received", news.answer[:MAX_DATA]), "device"


class Tally(Struct):
    start: float = 0.0
    answers: int = 0
    seconds: float = 0.0
    slowest: float = 0.0
    errors: int = 0


class Meter:
    """One line's answer times and errors."""

    def __init__(self, clock: Clock) -> None:
        self._now = clock.monotonic
        self.total = Tally()
        self.recent: deque[Tally] = deque(maxlen=BUCKETS)
        #: The line's thread is inside the link, so a hang is the link's and not ours.
        self.waiting = False

    def answer(self, seconds: float) -> None:
        for tally in (self.total, self._bucket()):
            tally.answers += 1
            tally.seconds += seconds
            if seconds > tally.slowest:
                tally.slowest = seconds

    def error(self) -> None:
        for tally in (self.total, self._bucket()):
            tally.errors += 1

    def _bucket(self) -> Tally:
        start = self._now() // BUCKET * BUCKET
        if not self.recent or self.recent[-1].start != start:
            self.recent.append(Tally(start))
        return self.recent[-1]


class Tap:
    """One device's view of its line's link. What it does not know, it passes on untouched."""

    def __init__(self, link: Any, meter: Meter, clock: Clock) -> None:
        self._link = link
        self._meter = meter
        self._clock = clock
        self.frames: deque[Traced] = deque(maxlen=FRAMES)
        #: A reload has replaced this line. If its thread was stuck and wakes, it must do nothing.
        self.cut = False

    def flush(self) -> None:
        """The device's turn is over."""

    def fail(self) -> None:
        """The device's poll ended in an error."""
        self._meter.error()

    def overhear(self, news: Exchange | Noise) -> None:
        if isinstance(news, Noise):
            self._meter.error()
        for frame, speaker in overheard(news):
            self._note(frame, speaker)

    def _call(self, method: Callable[..., T], *arguments: object) -> T:
        if self.cut:
            raise LinkDown("the line was replaced")
        self._meter.waiting = True
        try:
            return method(*arguments)
        finally:
            self._meter.waiting = False

    def _note(self, frame: Frame, speaker: str = "") -> None:
        self.frames.append(Traced(next(_numbers), self._clock.now(), frame, speaker))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._link, name)


class WireTap(Tap):
    _heard = b""
    _asked_at: float | None = None
    #: Seconds until the answer began. The meter gets them later, since a record may be waiting.
    _took: float | None = None
    #: The driver has waited for an answer to its last frame, and none has come so far.
    _in_vain = False

    @property
    def byte_time(self) -> float:
        """`__getattr__` would find it too, but only after an exception, at each poll."""
        seconds: float = self._link.byte_time
        return seconds

    def expect(self, count: int) -> None:
        expect(self._link, count)

    def send(self, data: bytes) -> None:
        if self._heard:
            self.flush()
        if self._in_vain:
            self._meter.error()
        self._in_vain = False
        self._asked_at = self._clock.monotonic() + len(data) * self._link.byte_time
        self._call(self._link.send, data)
        self._note(Frame("sent", data[:MAX_DATA]))

    def receive(self, timeout: float) -> bytes:
        data: bytes = self._call(self._link.receive, timeout)
        if self._asked_at is not None:
            self._in_vain = not data and (self._in_vain or timeout > 0)
            if data:
                self._took, self._asked_at = self._clock.monotonic() - self._asked_at, None
        if data:
            self._heard = (self._heard + data)[:MAX_DATA]
        return data

    def discard(self) -> None:
        self.flush()
        self._call(self._link.discard)

    def leave(self) -> None:
        self._call(self._link.leave)  # once it is cut, nobody would come for the connection

    def fail(self) -> None:
        super().fail()
        self._in_vain = False  # counted now, and not again at the next frame

    def flush(self) -> None:
        if self._heard:
            self._note(Frame("received", self._heard))
        if self._took is not None:
            self._meter.answer(max(self._took, 0))
        self._heard, self._took = b"", None


class FolderTap(Tap):
    def sizes(self, subfolder: str = "") -> Mapping[str, int]:
        return self._list(self._link.sizes, subfolder)

    def entries(self, subfolder: str = "") -> Mapping[str, Entry]:
        return self._list(self._link.entries, subfolder)

    def _list(self, method: Callable[[str], Mapping[str, T]], subfolder: str) -> Mapping[str, T]:
        began = self._clock.monotonic()
        listing = self._call(method, subfolder)
        self._meter.answer(self._clock.monotonic() - began)
        return listing

    def read(self, name: str, offset: int, limit: int) -> bytes | None:
        data: bytes | None = self._call(self._link.read, name, offset, limit)
        if data:
            frame = Frame("received", data[:MAX_DATA], name)
            if frame != self._last_about(name):  # a file looked at again, unasked, is no news
                self._note(frame)
        return data

    def _last_about(self, name: str) -> Frame | None:
        for traced in reversed(self.frames):
            if traced.frame.file == name or traced.frame.direction == "sent":
                return traced.frame
        return None

    def write(self, name: str, data: bytes) -> None:
        self._call(self._link.write, name, data)
        self._note(Frame("sent", data[:MAX_DATA], name))

    def rename(self, name: str, new_name: str) -> bool:
        if renamed := bool(self._call(self._link.rename, name, new_name)):
            self._note(Frame("renamed", new_name.encode(), name))
        return renamed

    def remove(self, name: str) -> bool:
        if removed := bool(self._call(self._link.remove, name)):
            self._note(Frame("removed", b"", name))
        return removed


TAPS: dict[str, type[Tap]] = {"folder": FolderTap, "gpio": Tap}


def tap_for(kind: str) -> type[Tap]:
    return TAPS.get(kind, WireTap)
