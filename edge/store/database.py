"""One SQLite connection, shared by all threads, one transaction at a time."""

import sqlite3
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from edge.store import files
from edge.store.files import StoreError
from protocols.errors import NotStored


class Transaction:
    def __init__(self, db: sqlite3.Connection) -> None:
        self.execute = db.execute
        self.executemany = db.executemany
        #: Run after the commit and before the next transaction, to keep memory in step with disk.
        self.then: list[Callable[[], None]] = []

    def count(self, name: str) -> None:
        self.execute(
            "INSERT INTO counters VALUES (?, 1) ON CONFLICT DO UPDATE SET value = value + 1",
            (name,),
        )


class Database:
    def __init__(self, folder: Path) -> None:
        try:
            self._claim = files.lock(folder)
            try:
                self._db = files.connect(folder)
            except (StoreError, OSError, sqlite3.Error):
                self._claim.close()
                raise
        except (OSError, sqlite3.Error) as error:
            raise StoreError(
                f"cannot keep the store in {folder}: {getattr(error, 'strerror', error)}; "
                "state_dir must be a folder with room that this user may write"
            ) from None
        self._lock = threading.RLock()
        self._durable = True
        #: Corrupt stores that nobody has taken out of the state directory yet.
        self.set_aside = sorted(path.name for path in folder.glob(files.ASIDE))
        #: Why the last write failed; None once one has succeeded.
        self.fault: str | None = None
        #: Damage was met while running. Only a restart sets the file aside.
        self.corrupt = False

    @contextmanager
    def transaction(self, durable: bool = True) -> Iterator[Transaction]:
        """Raises `NotStored`. One that is not `durable` outlives a kill, but not a power cut."""
        with self._lock:
            transaction = Transaction(self._db)
            try:
                if durable != self._durable:
                    self._db.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
                    self._durable = durable
                changes = self._db.total_changes
                self._db.execute("BEGIN IMMEDIATE")
                yield transaction
                self._db.execute("COMMIT")
                if self._db.total_changes != changes:
                    self.fault = None
            except sqlite3.Error as error:
                with suppress(sqlite3.Error):  # on a full disk, the log's own space is all there is
                    self._db.rollback()
                    self._db.execute("PRAGMA wal_checkpoint(RESTART)").fetchall()
                raise self._failed(error) from None
            finally:
                with suppress(sqlite3.Error):
                    self._db.rollback()
            for action in transaction.then:
                action()

    def query(self, sql: str, *parameters: object) -> list[Any]:
        with self._lock:
            try:
                return self._db.execute(sql, parameters).fetchall()
            except sqlite3.Error as error:
                raise self._failed(error) from None

    def counter(self, name: str) -> int:
        return sum(n for (n,) in self.query("SELECT value FROM counters WHERE name = ?", name))

    def close(self) -> None:
        with self._lock:
            self._db.close()
            self._claim.close()

    def _failed(self, error: sqlite3.Error) -> NotStored:
        self.corrupt |= files.is_corruption(error)
        self.fault = f"the store cannot be written: {error}"
        return NotStored(self.fault)
