"""Events and results on their way to the broker, in order, under a cap in bytes."""

import time
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from msgspec import Struct

from edge.store.database import Database, Transaction
from protocols.errors import NotStored

#: Beyond the cap: room for the results of commands, and then for work that was under way.
RESULT_RESERVE = 1 << 20
RECORD_RESERVE = 2 << 20
ROOM_AGAIN = 0.9  # of the cap; without this gap the alarm would come and go with each record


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
    def __init__(self, db: Database, cap: int) -> None:
        self._db = db
        self._cap = cap
        sums = "SELECT count(*), total(length(payload)), coalesce(max(id), 0) FROM outbox"
        ((depth, size, last),) = db.query(sums)
        self._depth: int = depth
        self._bytes = int(size)
        #: Counted here, because SQLite would reuse the ids of an emptied table.
        self._last_id: int = last
        self._drops: int = dict(db.query("SELECT name, value FROM counters")).get("drops", 0)
        self.full = self._bytes >= cap
        #: Called, on any thread, when there is something new.
        self.on_add: Callable[[], None] = lambda: None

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
        tx.execute(
            "INSERT INTO counters VALUES ('drops', 1) ON CONFLICT DO UPDATE SET value = value + 1"
        )
        tx.then.append(self._count_drop)

    def after(self, letter_id: int, limit: int) -> list[Letter]:
        if letter_id >= self._last_id:
            return []
        sql = "SELECT id, device, route, payload FROM outbox WHERE id > ? ORDER BY id LIMIT ?"
        return [Letter(*row) for row in self._db.query(sql, letter_id, limit)]

    def remove(self, letters: Collection[Letter]) -> None:
        """Not durable: after a power cut a letter is sent again, which its id makes harmless."""
        with self._db.transaction(durable=False) as tx:
            tx.executemany("DELETE FROM outbox WHERE id = ?", [(letter.id,) for letter in letters])
            size = sum(len(letter.payload) for letter in letters)
            tx.then.append(lambda: self._count(-len(letters), -size))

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
        self._last_id += 1
        row = self._last_id, device, route, time.time(), payload
        tx.execute("INSERT INTO outbox VALUES (?, ?, ?, ?, ?)", row)
        tx.then.append(lambda: self._count(1, len(payload)))

    def _count(self, letters: int, size: int) -> None:
        self._depth += letters
        self._bytes += size
        self.full = self._bytes >= self._cap * (ROOM_AGAIN if self.full else 1)
        if letters > 0:
            self.on_add()

    def _count_drop(self) -> None:
        self._drops += 1
