"""The state directory: one bridge at a time, and a corrupt store is set aside, never deleted."""

import fcntl
import logging
import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress
from datetime import UTC, datetime
from itertools import count
from pathlib import Path
from typing import Any, TextIO

from edge.store import schema

log = logging.getLogger(__name__)

NAME = "store.sqlite"
SIDE_FILES = ("-wal", "-shm")
ASIDE = "corrupt-*.sqlite"


class StoreError(Exception):
    """The bridge cannot run on this state directory."""


def is_corruption(error: sqlite3.Error) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def lock(folder: Path) -> TextIO:
    """Held until the file is closed or the process ends, however it ends."""
    folder.mkdir(parents=True, exist_ok=True)
    file = (folder / "lock").open("a")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        raise StoreError(
            f"another bridge is running on {folder}; stop it, or give this one its own state_dir"
        ) from None
    return file


def connect(folder: Path) -> sqlite3.Connection:
    path = folder / NAME
    ready = path.with_suffix(".ready")
    if path.exists() and (fault := _inspect(path)):
        _build(ready, salvage=path)  # first: if this fails, the next start can try it again
        log.error("the store is corrupt (%s), and was set aside as %s", fault, _set_aside(path))
    if not path.exists():
        if path.with_name(f"{NAME}-wal").exists():  # it would be played into the new store
            _set_aside(path)
        if not ready.exists():
            _build(ready)
        _rename(ready, path)
    db = sqlite3.connect(path, isolation_level=None, check_same_thread=False, timeout=1)
    db.execute("PRAGMA journal_mode = WAL")
    db.execute("PRAGMA synchronous = FULL")
    db.execute("PRAGMA journal_size_limit = 4194304")
    db.execute("PRAGMA cache_size = -512")
    schema.migrate(db)
    return db


def _read_only(path: Path) -> closing[sqlite3.Connection]:
    """Closing a connection that may write would fold the log into a damaged file."""
    return closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True))


def _inspect(path: Path) -> str | None:
    if not path.stat().st_size:  # SQLite would take it for a new store, and delete its log
        return "it is empty"
    try:
        with _read_only(path) as db:
            if db.execute("PRAGMA application_id").fetchone()[0] != schema.APPLICATION_ID:
                return "it is not a plantbridge store"
            if (version := schema.version_of(db)) > schema.VERSION:
                raise StoreError(
                    f"{path} has format {version}, and this release reads up to "
                    f"{schema.VERSION}; install the newer release again"
                )
            verdict: str = db.execute("PRAGMA integrity_check(1)").fetchone()[0]
    except sqlite3.DatabaseError as error:
        if is_corruption(error) or "unsupported file format" in str(error):
            return str(error)
        raise
    except UnicodeDecodeError:
        return "its schema is damaged"
    return None if verdict == "ok" else " ".join(verdict.split())


def _set_aside(path: Path) -> Path:
    stamp = datetime.now(UTC).strftime("%Y%m%dT%H%M%SZ")
    names = (ASIDE.replace("*", f"{stamp}-{n}") for n in count(1))
    aside = path.with_name(next(n for n in names if not any(path.parent.glob(f"{n}*"))))
    for suffix in ("", *SIDE_FILES):
        with suppress(FileNotFoundError):
            Path(f"{path}{suffix}").rename(f"{aside}{suffix}")
    return aside


def _build(path: Path, salvage: Path | None = None) -> None:
    """Built under another name, so that a power cut leaves a whole store or none."""
    draft = path.with_suffix(".new")
    for leftover in path.parent.glob(f"{draft.name}*"):
        leftover.unlink()
    with closing(sqlite3.connect(draft)) as db:
        db.execute(f"PRAGMA application_id = {schema.APPLICATION_ID}")
        schema.migrate(db)
        if salvage and salvage.stat().st_size:
            _salvage(salvage, db)
        db.commit()
    _rename(draft, path)


def _rename(source: Path, path: Path) -> None:
    source.rename(path)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def _salvage(damaged: Path, db: sqlite3.Connection) -> None:
    """Copy the rows that can be read, from both ends of each table up to the damage."""
    for table in schema.TABLES:
        columns = [row[1] for row in db.execute(f"PRAGMA table_info({table})")]
        insert = f"INSERT OR IGNORE INTO {table} VALUES ({', '.join('?' * len(columns))})"
        for order in ("ASC", "DESC"):
            query = f"SELECT {', '.join(columns)} FROM {table} ORDER BY rowid {order}"
            db.executemany(insert, _readable(damaged, query))
    log.warning("%d rows were salvaged from a corrupt store", db.total_changes)


def _readable(damaged: Path, query: str) -> Iterator[Any]:
    with suppress(sqlite3.Error, UnicodeDecodeError), _read_only(damaged) as old:
        yield from old.execute(query)
