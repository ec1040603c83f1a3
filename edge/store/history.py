"""The events that the log still holds, delivered or not, by device and `seq`."""

from collections.abc import Iterator
from typing import NamedTuple

from edge.store import chapters
from edge.store.database import Database
from edge.store.log import Log
from edge.store.rows import Envelope, Letter, envelope

MAX_SEQ = 2**63 - 1


class Span(NamedTuple):
    #: None if no event is kept.
    oldest_seq: int | None
    #: Of the last event that was made, kept or not.
    last_seq: int
    last_id: str | None


class History:
    def __init__(self, db: Database, log: Log) -> None:
        self._db, self._log = db, log
        self._spans: dict[str, Span] = {}
        log.watchers.append(self._added)

    def span(self, device: str) -> Span:
        if (span := self._spans.get(device)) is None:
            with self._db.reading():
                span = self._spans[device] = self._find_span(device)
        return span

    def events(
        self, device: str, from_seq: int, to_seq: int, limit: int
    ) -> list[tuple[int, Letter]]:
        """In order, as they were published. Those that are gone or damaged are left out."""
        found: list[tuple[int, Letter]] = []
        for event, letter in self._from(device, min(max(from_seq, 0), MAX_SEQ)):
            if event.seq > to_seq or len(found) >= limit:
                break
            found.append((event.seq, letter))
        return found

    def last_kept(self, device: str) -> int | None:
        """The highest `seq` in the log."""
        sql = "SELECT coalesce(max(last_seq), 0) FROM chapters WHERE device = ?"
        ((listed,),) = self._db.read(sql, device)
        return max((event.seq for event, _ in self._from(device, listed)), default=None)

    def forget(self, device: str) -> None:
        """Some of its events were pruned."""
        self._spans.pop(device, None)

    def _from(self, device: str, seq: int) -> Iterator[tuple[Envelope, Letter]]:
        """A chapter at a time, so that no line waits long for the store."""
        rest, chapter = chapters.unlisted(self._db.read), -1
        while (listed := chapters.next_by_seq(self._db.read, device, seq, chapter)) is not None:
            if rest and listed >= rest.start:
                break
            chapter = listed
            for event, letter in self._in(chapter, device, seq):
                seq = event.seq + 1
                yield event, letter
        for chapter in rest:
            yield from self._in(chapter, device, seq)

    def _in(self, chapter: int, device: str, seq: int) -> Iterator[tuple[Envelope, Letter]]:
        first, last = chapters.ids(chapter)
        where = "id BETWEEN ? AND ? AND device = ? ORDER BY id LIMIT 64"
        while rows := self._log.rows(where, first, last, device):
            for row in rows:
                if (letter := row.letter()) and (event := envelope(letter)) and event.seq >= seq:
                    yield event, letter
            first = max(first, rows[-1].id) + 1

    def _find_span(self, device: str) -> Span:
        sql = "SELECT seq, CAST(last_event AS BLOB) FROM devices WHERE name = ?"
        ((last_seq, known),) = self._db.read(sql, device) or [(0, None)]
        last_id = known and known.decode(errors="replace")
        if last_id is None:  # format 1 did not keep it
            for event, _ in self._from(device, last_seq):
                last_seq, last_id = event.seq, event.id
        oldest = next((event.seq for event, _ in self._from(device, 0)), None)
        return Span(oldest, last_seq, last_id)

    def _added(self, letters: list[Letter]) -> None:
        device = letters[0].device
        if (old := self._spans.get(device)) and (last := envelope(letters[-1])):
            oldest = old.oldest_seq
            if oldest is None:
                oldest = (envelope(letters[0]) or last).seq
            self._spans[device] = Span(oldest, last.seq, last.id)
