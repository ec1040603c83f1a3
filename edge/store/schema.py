"""The store's format. A released step never changes: append one, and test the way from each."""

import sqlite3

APPLICATION_ID = int.from_bytes(b"plbr")

#: Step n leads from version n to n + 1.
STEPS = (
    """
    CREATE TABLE devices (
        name TEXT PRIMARY KEY,
        seq INTEGER NOT NULL,
        protocol TEXT NOT NULL,
        checkpoint BLOB,
        alarms BLOB NOT NULL,
        latest BLOB NOT NULL
    );
    CREATE TABLE outbox (
        id INTEGER PRIMARY KEY,
        device TEXT NOT NULL,
        route TEXT NOT NULL,
        stored REAL NOT NULL,
        taken INTEGER NOT NULL,
        payload BLOB NOT NULL
    );
    CREATE TABLE journal (
        n INTEGER PRIMARY KEY,
        device TEXT NOT NULL,
        id TEXT NOT NULL,
        numeric INTEGER NOT NULL,
        command TEXT NOT NULL,
        stage TEXT NOT NULL,
        result BLOB,
        UNIQUE (device, id)
    );
    CREATE INDEX journal_stage ON journal (stage);
    CREATE TABLE counters (name TEXT PRIMARY KEY, value INTEGER NOT NULL);
    CREATE TABLE requests (
        unit INTEGER PRIMARY KEY,
        number INTEGER NOT NULL,
        device TEXT NOT NULL,
        id TEXT NOT NULL
    );
    """,
)
VERSION = len(STEPS)
TABLES = ("outbox", "devices", "journal", "counters", "requests")


def version_of(db: sqlite3.Connection) -> int:
    return int(db.execute("PRAGMA user_version").fetchone()[0])


def migrate(db: sqlite3.Connection) -> None:
    for version in range(version_of(db), VERSION):
        db.executescript(f"BEGIN; {STEPS[version]} PRAGMA user_version = {version + 1}; COMMIT;")
