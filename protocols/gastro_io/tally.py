"""Turns a device's answers into records and counts, for the driver and the listener alike.

A turn is one request and its answer, however often they are repeated; its number gives its Nx.
"""

from itertools import takewhile
from typing import TYPE_CHECKING

from msgspec import Struct
from msgspec.structs import replace

from protocols.declaration import Value
from protocols.gastro_io import elements
from protocols.gastro_io.inbox import Answer
from protocols.gastro_io.records import record
from protocols.gastro_io.schema import BOOKING_FIELDS, Booking, Doubt, InDoubt, Unreadable
from protocols.gastro_io.settings import Settings

if TYPE_CHECKING:
    from protocols.listening import Span

RUNNING_FOR = 2.0  # a device tells of a pour only afterwards, so `running` means "just now"
DOUBTS: dict[Doubt, str] = {
    "power_cut": "the bridge lost power; the bookings of one answer may be missing",
    "restart": "the bridge ended abruptly without Nx; the bookings of one answer may be missing",
    "answer_lost": "a poll without Nx got no answer; bookings may be missing until one comes",
    "silence": "the device was silent and may have restarted; bookings may be missing or repeated",
    "second_master": "another master polls the device; bookings may be missing or repeated",
    "not_heard": "not all that the device told its master was heard; bookings may be missing",
}


class Checkpoint(Struct, frozen=True, kw_only=True):
    #: Every turn before this one has ended.
    turn: int = 1
    #: The bridge stopped cleanly, so no later turn has begun.
    closed: bool = False
    bookings: int = 0
    unreadable_elements: int = 0
    unknown_elements: int = 0
    doubts: int = 0
    last: Booking | None = None
    #: The device answers without Nx, whatever it is asked.
    unnumbered: bool = False
    #: The answer of the turn before `turn`, which the device may still have.
    kept: str = ""
    #: A doubt says that the next answer may be an old one.
    doubted: bool = False
    #: A listener stored this, so the turns were another master's.
    listened: bool = False
    #: The last request with credits that a listener recorded, while its master may repeat it.
    granted: str = ""


class Tally:
    """Records wait in `_unstored`, for a subclass to commit them with `_books`."""

    def __init__(self, settings: Settings, books: Checkpoint) -> None:
        self._settings = settings
        self._books = books
        self._unstored: list[Struct] = []
        #: The last booking, and its points.
        self._last_points: tuple[Booking | None, dict[str, Value]] = None, {}

    def is_new(self, answer: Answer) -> bool:
        """False for one more answer to a turn that has ended."""
        return answer.turn == self._books.turn

    def contradicts(self, answer: Answer) -> bool:
        """Whether the device has dropped an answer that was not acknowledged."""
        if self.is_new(answer) or not answer.numbered or self._books.doubted:
            return False
        kept = list(elements.read(self._books.kept))
        return list(elements.read(self._settings.decode(answer.data)))[: len(kept)] != kept

    def take(self, answer: Answer) -> bool:
        """Book an answer, and say whether it has new records."""
        new = self.is_new(answer)
        if not answer.data:
            self._books = replace(self._books, turn=self._books.turn + new, kept="", doubted=False)
            return False
        text = self._settings.decode(answer.data)
        found = list(elements.read(text))
        suspect = known = 0
        if answer.numbered and (self._books.doubted or not new):  # else it repeats nothing
            kept = list(elements.read(self._books.kept))
            alike = len(list(takewhile(lambda p: p[0] == p[1], zip(kept, found, strict=False))))
            suspect = alike if self._books.doubted else 0
            known = alike if not new and alike == len(kept) else 0
        waiting = len(self._unstored)
        for place, element in enumerate(found[known:], known):
            self._book(element, maybe_repeat=place < suspect)
        self._books = replace(self._books, turn=self._books.turn + new, kept=text, doubted=False)
        return len(self._unstored) > waiting

    def doubt(self, reason: Doubt, span: "Span | None" = None) -> None:
        books = self._books
        doubted = books.doubted or reason != "not_heard"
        self._books = replace(books, doubts=books.doubts + 1, doubted=doubted)
        when = span._asdict() if span else {}
        self._unstored.append(InDoubt(reason=reason, text=DOUBTS[reason], **when))

    def points(self) -> dict[str, Value]:
        books = self._books
        counters: dict[str, Value] = {
            "bookings": books.bookings,
            "unreadable_elements": books.unreadable_elements,
            "unknown_elements": books.unknown_elements,
            "doubts": books.doubts,
        }
        if books.last is not self._last_points[0]:
            last = {f"last_{field}": getattr(books.last, field, None) for field in BOOKING_FIELDS}
            self._last_points = books.last, {name: v for name, v in last.items() if v is not None}
        return counters | self._last_points[1]

    def _book(self, element: elements.Element, maybe_repeat: bool) -> None:
        books = self._books
        if isinstance(element, elements.Foreign):
            self._books = replace(books, unknown_elements=books.unknown_elements + 1)
            return
        made = record(self._settings, element, maybe_repeat)
        if isinstance(made, Booking):
            self._books = replace(books, bookings=books.bookings + 1, last=made)
        elif isinstance(made, Unreadable):
            self._books = replace(books, unreadable_elements=books.unreadable_elements + 1)
        self._unstored.append(made)
