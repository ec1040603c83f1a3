"""Turns answers into records, and keeps count of the turns through kills and power cuts.

A turn is one request and its answer, however often they are repeated; its number gives its Nx. The
next turn makes the device forget the answer, so a turn ends only once its records are stored. Most
turns have none and may cost no write to flash, so the turn in flight is a note in memory.
"""

from msgspec import Struct
from msgspec.structs import replace

from protocols.contract import Host
from protocols.declaration import Value
from protocols.gastro_io import elements
from protocols.gastro_io.schema import (
    BOOKING_FIELDS,
    Booking,
    Credited,
    CreditsCleared,
    Doubt,
    InDoubt,
    Unreadable,
)
from protocols.gastro_io.settings import Settings

DOUBTS: dict[Doubt, str] = {
    "power_cut": "the bridge lost power; the bookings of one answer may be missing",
    "restart": "the bridge ended abruptly without Nx; the bookings of one answer may be missing",
    "answer_lost": "a poll without Nx got no answer; bookings may be missing until one comes",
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


class Note(Struct, frozen=True):
    #: The last turn that was begun.
    turn: int
    #: Turns left of the full hold, so that a kill does not make a bad network trusted again.
    full_turns: int = 0


class Ledger:
    def __init__(self, settings: Settings, host: Host) -> None:
        self._settings = settings
        self._host = host
        self._stored, note = host.restore(Checkpoint), host.recall(Note)
        books = self._stored or Checkpoint()
        # Without a note, the turn after the last stored one is the choice that repeats no record.
        self._books = replace(books, turn=max(books.turn, note.turn if note else 0), closed=False)
        self._unstored: list[Struct] = []
        self.recalled_full_turns = note.full_turns if note else 0
        if self._stored and not books.closed:
            if not settings.use_nx:
                self.doubt("restart")
            elif note is None:
                self.doubt("power_cut")

    def begin(self, full_turns: int) -> int:
        """The number of the turn that may go out now. Raises `NotStored` if none may."""
        self.store()
        self._host.jot(Note(self._books.turn, full_turns))
        if self._stored is None or self._stored.closed:
            self._commit(self._books)
        return self._books.turn

    def end(self, answer: bytes) -> bool:
        """Take the turn's answer, and say whether it has records. They wait for `store`."""
        books, waiting = self._books, len(self._unstored)
        for element in elements.read(self._settings.decode(answer)):
            if isinstance(element, elements.Foreign):
                books = replace(books, unknown_elements=books.unknown_elements + 1)
                continue
            record = self._record(element)
            if isinstance(record, Booking):
                books = replace(books, bookings=books.bookings + 1, last=record)
            elif isinstance(record, Unreadable):
                books = replace(books, unreadable_elements=books.unreadable_elements + 1)
            self._unstored.append(record)
        self._books = replace(books, turn=books.turn + 1)
        return len(self._unstored) > waiting

    def stay(self) -> None:
        """Leave the answer with the device. That may last, so a power cut must not lose its Nx."""
        if self._stored is None or self._stored.turn != self._books.turn:
            self._commit(self._books)

    def doubt(self, reason: Doubt) -> None:
        self._books = replace(self._books, doubts=self._books.doubts + 1)
        self._unstored.append(InDoubt(reason=reason, text=DOUBTS[reason]))

    def store(self) -> None:
        if self._unstored:
            self._commit(self._books)

    def close(self) -> None:
        if self._stored:
            self._commit(replace(self._books, closed=True))

    def points(self) -> dict[str, Value]:
        books = self._books
        counters: dict[str, Value] = {
            "bookings": books.bookings,
            "unreadable_elements": books.unreadable_elements,
            "unknown_elements": books.unknown_elements,
            "doubts": books.doubts,
        }
        last = {f"last_{field}": getattr(books.last, field, None) for field in BOOKING_FIELDS}
        return counters | {name: value for name, value in last.items() if value is not None}

    def _commit(self, checkpoint: Checkpoint) -> None:
        self._host.commit(checkpoint, *self._unstored)
        self._stored, self._unstored = checkpoint, []

    def _record(self, element: elements.Item | elements.Cleared | elements.Garbled) -> Struct:
        if isinstance(element, elements.Cleared):
            return CreditsCleared()
        waiter, table = element.waiter, element.table
        if isinstance(element, elements.Garbled):
            return Unreadable(raw=element.raw, reason=element.reason, waiter=waiter, table=table)
        channel, quantity = element.channel, element.quantity
        product = element.product if channel is None else self._settings.channels.get(str(channel))
        if element.kind == "credit":
            return Credited(
                waiter=waiter, table=table, product=product, channel=channel, quantity=quantity
            )
        return Booking(
            waiter=waiter,
            table=table,
            product=product,
            channel=channel,
            quantity=quantity,
            price=element.price,
            kind=element.kind,
            materials=[self._settings.material(product, channel, quantity)],
        )
