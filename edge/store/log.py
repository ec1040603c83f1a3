"""The log: the events in order, delivered or not, and among them the results that wait.

To spare the flash, a record costs one row and nothing more. The head, which holds the readers'
positions and the sums, is kept in memory and saved now and then. A start makes up for what was not
saved from the rows that are newer than the head.
"""

import time
import uuid
from collections.abc import Callable, Sequence

from msgspec.structs import replace

from edge.store import head
from edge.store.database import Database, Transaction
from edge.store.head import Head
from edge.store.rows import COLUMNS, Letter, Row

SAVE_EVERY = 512  # letters added or taken
#: A longer gap between two runs may be a wrong clock, so it is not added to the store's own.
MAX_PAUSE = 86400
MIN_STEP = 5.0
MAX_AGE = 10 * 365 * 86400  # a row of format 1 that seems older was written with no clock set


class Log:
    def __init__(self, db: Database) -> None:
        self._db = db
        ((state, checksum),) = db.read("SELECT state, checksum FROM head")
        saved = head.decode(state, checksum)
        assert saved, "the start has checked it"
        self._saved = saved
        self._run = uuid.uuid4().hex
        ((letters, size, last_id),) = db.read(
            "SELECT count(*), coalesce(sum(length(payload)), 0), coalesce(max(id), ?1) "
            "FROM log WHERE id > ?1",
            saved.last_id,
        )
        #: As of the last commit. Only a transaction's `then` replaces it.
        self.head = _grown(saved, last_id, letters, size)
        #: Counted here, because SQLite would reuse the ids of an emptied table.
        self.last_id: int = last_id
        #: The bytes of all letters of this run, stored or refused.
        self.offered = 0
        #: No history lies up to this id, so pruning need not pass the same waiting letters again.
        self.pruned_to = 0
        #: Each is called with the letters of one `append` once they are committed.
        self.watchers: list[Callable[[list[Letter]], None]] = []
        newest = self.rows("id > ? AND route != 'result' ORDER BY id DESC LIMIT 1", saved.last_id)
        newest = [row for row in newest if row.letter()]
        #: Every reader had got this far, whatever the saved head says.
        self.delivered = newest[0].delivered if newest else 0
        steady = max([saved.steady, *(row.stored for row in newest)])
        pause = time.time() - (saved.wall + steady - saved.steady)
        self._origin = time.monotonic() - steady - (pause if 0 < pause <= MAX_PAUSE else 0)

    def now(self) -> float:
        """The store's own clock: seconds since it was made. It never steps."""
        return time.monotonic() - self._origin

    def age(self, row: Row) -> float:
        """Seconds that it has been in the store at the least."""
        if not row.letter():
            return 0
        if row.checksum is not None:
            return max(self.now() - row.stored, 0)
        by_day = time.time() - row.stored
        return by_day if 0 <= by_day < MAX_AGE else self.now()

    def rows(self, where: str, *parameters: object) -> list[Row]:
        found = self._db.read(f"SELECT {COLUMNS} FROM log WHERE {where}", *parameters)
        return list(map(Row._make, found))

    def append(self, tx: Transaction, device: str, items: Sequence[tuple[str, bytes]]) -> None:
        """Take routes with their payloads, at least one."""
        letters = [Letter(n, device, *item) for n, item in enumerate(items, self.last_id + 1)]
        now, size, rows = int(self.now()), 0, []
        for letter_id, _, route, payload in letters:
            stamps = now, 0 if route == "result" else self.head.passed
            checksum = Row(letter_id, device.encode(), route.encode(), *stamps, payload).sum()
            rows.append((letter_id, device, route, *stamps, payload, checksum))
            size += len(payload)
        self.last_id += len(letters)
        self.offered += size
        tx.executemany("INSERT INTO log VALUES (?, ?, ?, ?, ?, ?, ?)", rows)
        tx.then.append(lambda: self._appended(letters, size))

    def change(self, tx: Transaction, new: Head, save: bool = True) -> None:
        """`tx` must not be durable: such a one is alone in its commit, so `head` is current."""
        if save:
            new = replace(new, run=self._run, steady=self.now(), wall=time.time())
            head.write(tx.execute, new)

        def committed() -> None:
            self.head = new
            self._saved = new if save else self._saved

        tx.then.append(committed)

    def save(self) -> None:
        with self._db.transaction(durable=False) as tx:
            self.change(tx, self.head)

    def save_is_due(self) -> bool:
        now, saved = self.head, self._saved
        added = now.last_id - saved.last_id
        taken = max(at - saved.positions.get(reader, 0) for reader, at in now.positions.items())
        step = abs(time.time() - saved.wall - (self.now() - saved.steady))
        stepped = added > 0 and step > MIN_STEP
        return max(added, taken) >= SAVE_EVERY or stepped or saved.run != self._run

    def _appended(self, letters: list[Letter], size: int) -> None:
        self.head = _grown(self.head, letters[-1].id, len(letters), size)
        for watcher in self.watchers:
            watcher(letters)


def _grown(old: Head, last_id: int, letters: int, size: int) -> Head:
    return replace(
        old,
        last_id=last_id,
        depth=old.depth + letters,
        bytes=old.bytes + size,
        kept=old.kept + size,
    )
