"""Events and results on their way to the broker, in order, under a cap in bytes."""

import time
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from enum import IntFlag
from typing import NamedTuple

from msgspec import Struct

from edge.store.database import Database, Transaction
from protocols.errors import NotStored

#: Beyond the cap: room for the results of commands, and then for work that was under way.
RESULT_RESERVE = 1 << 20
RECORD_RESERVE = 2 << 20
ROOM_AGAIN = 0.9  # of the cap; without this gap the alarm would come and go with each record


class Reader(IntFlag):
    """A letter stays until each reader that the config has switched on has taken it."""

    JSON = 1
    SPARKPLUG = 2


class Letter(NamedTuple):
    """The topic is `<device>/<route>` under the root of the day, so a config may change."""

    id: int
    device: str
    route: str
    payload: bytes


class OutboxStats(Struct, frozen=True, kw_only=True):
    depth: int
    bytes: int
    oldest_age: int
    drops: int
    full: bool


class Outbox:
    def __init__(self, db: Database, cap: int, readers: Reader) -> None:
        self._db = db
        #: For each reader, a span of ids that is known to hold nothing for it.
        self._empty = dict.fromkeys(Reader, (0, 0))
        sums = "SELECT count(*), total(length(payload)), coalesce(max(id), 0) FROM outbox"
        ((depth, size, last),) = db.query(sums)
        self._depth: int = depth
        self._bytes = int(size)
        #: Counted here, because SQLite would reuse the ids of an emptied table.
        self.last_id: int = last
        self._drops = db.counter("drops")
        self.full = False
        #: Each is called, on any thread, when there is something new.
        self.watchers: list[Callable[[], None]] = []
        self.configure(cap, readers)

    def configure(self, cap: int, readers: Reader) -> None:
        self._cap, self._readers = cap, int(readers)
        self._count(0, 0)
        with suppress(NotStored), self._db.transaction() as tx:  # they waited for a reader now off
            self._delete(tx, "taken & :all = :all", {"all": self._readers})

    def ring(self) -> None:
        for watcher in list(self.watchers):
            watcher()

    def add_records(self, tx: Transaction, device: str, items: Sequence[tuple[str, bytes]]) -> None:
        """Take routes with their payloads. A record is refused, so never dropped."""
        if items and self._bytes >= self._cap + RECORD_RESERVE:
            raise NotStored("the outbox is full")
        for route, payload in items:
            self._add(tx, device, route, payload)

    def add_result(self, tx: Transaction, device: str, payload: bytes) -> None:
        """A dropped result is still in the journal, and comes again if its id is sent again."""
        if self._bytes < self._cap + RESULT_RESERVE:
            self._add(tx, device, "result", payload)
            return
        tx.count("drops")
        tx.then.append(self._count_drop)

    def after(self, letter_id: int, limit: int, reader: Reader = Reader.JSON) -> list[Letter]:
        last, (first_empty, last_empty) = self.last_id, self._empty[reader]
        start = max(letter_id, last_empty) if letter_id >= first_empty else letter_id
        if start >= last:
            return []
        rows = self._db.query(
            "SELECT id, device, route, payload FROM outbox WHERE id > ? AND NOT taken & ? "
            "ORDER BY id LIMIT ?",
            *(start, int(reader), limit),
        )
        if not rows:
            self._empty[reader] = letter_id, last
        return [Letter(*row) for row in rows]

    def remove(self, ids: Collection[int], reader: Reader = Reader.JSON) -> None:
        """Not durable: after a power cut a letter is sent again, which its id makes harmless."""
        listed = "id IN (SELECT value FROM json_each(:ids))"
        values = {"ids": str(list(ids)), "reader": int(reader), "all": self._readers}
        with self._db.transaction(durable=False) as tx:
            if self._delete(tx, f"{listed} AND (taken | :reader) & :all = :all", values) < len(ids):
                tx.execute(f"UPDATE outbox SET taken = taken | :reader WHERE {listed}", values)

    def stats(self) -> OutboxStats:
        oldest = "SELECT stored FROM outbox ORDER BY id LIMIT 1"
        rows = self._db.query(oldest) if self._depth else []
        return OutboxStats(
            depth=self._depth,
            bytes=self._bytes,
            oldest_age=max(int(time.time() - rows[0][0]), 0) if rows else 0,
            drops=self._drops,
            full=self.full,
        )

    def _add(self, tx: Transaction, device: str, route: str, payload: bytes) -> None:
        self.last_id += 1
        row = self.last_id, device, route, time.time(), payload
        tx.execute("INSERT INTO outbox VALUES (?, ?, ?, ?, 0, ?)", row)
        tx.then.append(lambda: self._count(1, len(payload)))

    def _delete(self, tx: Transaction, where: str, values: Mapping[str, object]) -> int:
        letters = size = 0
        for (length,) in tx.execute(
            f"DELETE FROM outbox WHERE {where} RETURNING length(payload)", values
        ):
            letters, size = letters + 1, size + length
        tx.then.append(lambda: self._count(-letters, -size))
        return letters

    def _count(self, letters: int, size: int) -> None:
        self._depth += letters
        self._bytes += size
        self.full = self._bytes >= self._cap * (ROOM_AGAIN if self.full else 1)
        if letters > 0:
            self.ring()

    def _count_drop(self) -> None:
        self._drops += 1
