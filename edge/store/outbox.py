"""The letters of the log that the broker does not have yet, under a cap in bytes."""

import time
from bisect import bisect_left
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from msgspec import Struct

from edge.store import head
from edge.store.aside import DAMAGED, Aside
from edge.store.database import Database, Transaction
from edge.store.log import Log
from edge.store.readers import ALL_OWED, RESULTS_OWED, Reader, Readers
from edge.store.rows import Letter, envelope
from protocols.errors import NotStored

#: Beyond the cap: room for the results of commands, and then for work that was under way.
RESULT_RESERVE = 1 << 20
RECORD_RESERVE = 2 << 20
ROOM_AGAIN = 0.9  # of the cap; without this gap the alarm would come and go with each record
SHED_AT_ONCE = 256
SEARCHED = 5000
FRESH_BYTES = 64 << 10


class _Fresh(NamedTuple):
    """All letters behind this id. No reader has taken one of them, and none is set aside."""

    after: int
    letters: tuple[Letter, ...] = ()
    size: int = 0


class OutboxStats(Struct, frozen=True, kw_only=True):
    depth: int
    bytes: int
    oldest_age: int
    drops: int
    full: bool


class Outbox:
    def __init__(self, db: Database, cap: int, readers: Reader) -> None:
        self._db = db
        self.log = log = Log(db)
        self._readers = Readers(db, log)
        self._cap, self._wanted = cap, {int(reader) for reader in readers}
        self._drops = db.counter("drops")
        self.full = False
        self.aside = Aside(db, log)
        #: Each is called, on any thread, when there is something new.
        self.watchers: list[Callable[[], None]] = []
        self._fresh = _Fresh(log.last_id)
        log.watchers.append(self._added)
        with suppress(NotStored):
            with db.transaction(durable=False) as tx:
                self._readers.catch_up(tx)
            log.save()
        self.configure(cap, readers)

    @property
    def last_id(self) -> int:
        return self.log.last_id

    def configure(self, cap: int, readers: Reader) -> None:
        """With no reader there is no broker: letters wait for one, but never hold up work."""
        self._cap, self._wanted = cap, {int(reader) for reader in readers}
        with suppress(NotStored):  # `tend` tries again
            self._switch_readers()
        self._gauge()

    def ring(self) -> None:
        for watcher in list(self.watchers):
            watcher()

    def add_records(self, tx: Transaction, device: str, items: Sequence[tuple[str, bytes]]) -> None:
        """Take routes with their payloads. A record is refused, so never dropped."""
        if not items:
            return
        if self._is_beyond(RECORD_RESERVE):
            raise NotStored("the outbox is full")
        self.log.append(tx, device, items)
        tx.news = self.ring

    def add_result(self, tx: Transaction, device: str, payload: bytes) -> None:
        """A dropped result is still in the journal, and comes again if its id is sent again."""
        if self._is_beyond(RESULT_RESERVE):
            self._drop(tx, 1)
        else:
            self.log.append(tx, device, [("result", payload)])
            tx.news = self.ring

    def after(self, letter_id: int, limit: int, reader: Reader = Reader.JSON) -> list[Letter]:
        """The next that this reader has not taken, but for those that are set aside."""
        return self._sound(letter_id, limit, reader, ALL_OWED)

    def fresh(self, letter_id: int, limit: int) -> list[Letter] | None:
        """As `after`, from memory, for a reader that has kept up. None for one that has not."""
        after, letters, _ = self._fresh
        first = bisect_left(letters, (letter_id + 1,))
        return None if letter_id < after else list(letters[first : first + limit])

    def results_after(self, letter_id: int, limit: int, reader: Reader) -> list[Letter]:
        """As `after`, without the events."""
        return self._sound(letter_id, limit, reader, RESULTS_OWED)

    def first_waiting_seq(self, device: str, reader: Reader) -> int | None:
        """Of the device's events that this reader has not taken and that are not set aside."""
        with self._db.reading():
            depth, fresh = self.log.head.depth, self._fresh.letters
        if depth > len(fresh):
            return self._readers.first_owed_seq(device, reader)
        events = (envelope(letter) for letter in fresh if depth and letter.device == device)
        return next((event.seq for event in events if event), None)

    def stored_at(self, letter_id: int) -> float | None:
        """The time of day at which it was stored, to about a second, by the clock as it is now."""
        rows = self.log.rows("id = ?", letter_id)
        return time.time() - self.log.age(rows[0]) if rows else None

    def remove(self, ids: Collection[int], reader: Reader = Reader.JSON) -> None:
        """Not durable: after a power cut a letter is sent again, which its id makes harmless."""
        with self._db.transaction(durable=False) as tx:
            self._take(tx, ids, [int(reader)])

    def waits(self, letter_id: int, reader: Reader = Reader.JSON) -> bool:
        """False once the letter was taken, set aside or released."""
        return any(row.id == letter_id for row in self._readers.owed(letter_id - 1, 1, reader))

    def set_aside(self, letter_id: int, reader: Reader, reason: str) -> None:
        """It cannot pass this reader's broker. It stays, undelivered, and `after` skips it."""
        with self._db.transaction(durable=False) as tx:
            if self.waits(letter_id, reader):
                self.aside.add(tx, letter_id, reader, reason)
                tx.then.append(partial(self._no_longer_fresh, letter_id))

    def retry_set_aside(self, reader: Reader) -> None:
        """`after` offers them again, to a caller that goes back for them."""
        if self.aside.alarm:
            with self._db.transaction(durable=False) as tx:
                self.aside.clear(tx, reader)
            self._readers.rewind()
            self.ring()

    def suspects(self) -> dict[int, str | None]:
        """The ids of letters that are set aside, each with its reason, and of those at the front
        of the outbox that are the oldest of their topic."""
        reasons = self.aside.reasons()
        front = [n for n in self._readers.oldest(SEARCHED) if n not in reasons]
        firsts = self._db.read(
            "SELECT min(id) FROM log WHERE id IN (SELECT value FROM json_each(?)) "
            "GROUP BY device, route ORDER BY 1",
            str(front),
        )
        return {**reasons, **{letter_id: None for (letter_id,) in firsts}}

    def find(self, letter_id: int) -> Letter | None:
        """An undelivered one, even if it is damaged."""
        where = f"id = ? AND (id > ? OR {head.WAITS})"
        rows = self.log.rows(where, letter_id, self.log.head.passed)
        return rows[0].remains() if rows else None

    def release(self, letter_id: int) -> bool:
        """Give up on delivering it, so that it is history. False if it was not in the outbox."""
        with self._db.transaction(durable=False) as tx:
            released = self._take(tx, [letter_id], list(self.log.head.positions), save=True)
        self.ring()
        return bool(released)

    def stats(self) -> OutboxStats:
        now = self.log.head
        oldest = self._readers.oldest(1) if now.depth else []
        rows = self.log.rows("id = ?", *oldest) if oldest else []
        return OutboxStats(
            depth=now.depth,
            bytes=now.bytes,
            oldest_age=int(self.log.age(rows[0])) if rows else 0,
            drops=self._drops,
            full=self.full,
        )

    def tend(self, disk_is_short: bool) -> bool:
        """With no broker, turn a few of the oldest letters into history if room is wanted."""
        self._switch_readers()
        now = self.log.head
        if self._wanted or not now.depth or not (disk_is_short or now.bytes > self._cap):
            return False
        with self._db.transaction(durable=False) as tx:
            ids = self._readers.oldest(min(SHED_AT_ONCE, now.depth // 10 + 1))
            self._drop(tx, self._take(tx, ids, list(now.positions), save=True))
        return bool(ids)

    def _sound(self, after: int, limit: int, reader: Reader, which: str) -> list[Letter]:
        letters: list[Letter] = []
        while not letters and (rows := self._readers.owed(after, limit, reader, which)):
            for row in rows:
                if letter := row.letter():
                    letters.append(letter)
                elif not after < row.id <= self.last_id:
                    self._db.found_corrupt()
                    return letters
                else:
                    with suppress(NotStored):
                        self.set_aside(row.id, reader, DAMAGED)
                after = row.id
        return letters

    def _take(
        self, tx: Transaction, ids: Collection[int], readers: list[int], save: bool = False
    ) -> int:
        for reader in readers:
            self.aside.discard(tx, ids, reader)
        letters = self._readers.take(tx, ids, readers, save)
        tx.then += self._gauge, partial(self._no_longer_fresh, max(ids, default=0))
        return letters

    def _no_longer_fresh(self, up_to: int) -> None:
        letters = tuple(letter for letter in self._fresh.letters if letter.id > up_to)
        size = sum(len(letter.payload) for letter in letters)
        self._fresh = _Fresh(max(self._fresh.after, min(up_to, self.last_id)), letters, size)

    def _switch_readers(self) -> None:
        wanted, present = self._wanted, self.log.head.positions.keys()
        if wanted and wanted != present:
            with self._db.transaction(durable=False) as tx:
                for reader in present - wanted:
                    self.aside.clear(tx, reader)
                self._readers.switch(tx, wanted)
                tx.then.append(self._gauge)

    def _is_beyond(self, reserve: int) -> bool:
        return bool(self._wanted) and self.log.head.bytes >= self._cap + reserve

    def _added(self, new: list[Letter]) -> None:
        after, letters, size = self._fresh
        for letter in new:
            size += len(letter.payload)
        fits = size <= FRESH_BYTES
        self._fresh = _Fresh(after, (*letters, *new), size) if fits else _Fresh(new[-1].id)
        self._gauge()

    def _gauge(self) -> None:
        limit = self._cap * (ROOM_AGAIN if self.full else 1)
        self.full = bool(self._wanted) and self.log.head.bytes >= limit

    def _drop(self, tx: Transaction, letters: int) -> None:
        def committed() -> None:
            self._drops += letters

        tx.count("drops", letters)
        tx.then.append(committed)
