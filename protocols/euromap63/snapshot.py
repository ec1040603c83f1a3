"""A file that the machine writes anew each time (REWRITE), so that only its present counts."""

from protocols.euromap63.rows import DOUBTFUL_AFTER, Cutter, Row
from protocols.euromap63.station import Station

MAX_BYTES = 1 << 18
#: Seconds without change after which the machine is taken to have finished writing.
SETTLED = 0.4


class Snapshot:
    def __init__(self, station: Station, job: str) -> None:
        self._station = station
        self._names = station.data_files(station.stem(job))
        self._contents: dict[str, bytes | None] = {}
        self.data: bytes | None = None
        self.changed_at = station.now
        #: False for what was there before this run, which may be of any age.
        self.is_new = False

    @property
    def age(self) -> float:
        return self._station.now - self.changed_at

    @property
    def is_settled(self) -> bool:
        return self.age >= SETTLED

    def look(self) -> None:
        station = self._station
        for name in self._names:
            data = station.folder.read(name, 0, MAX_BYTES) if name in station.files else None
            if data is not None and len(data) == MAX_BYTES:  # this machine appends all the same
                station.remove(name)
                data = None
            if data is not None and data != self._contents.get(name):
                self.data, self.changed_at = data, station.now
                self.is_new = name in self._contents
            self._contents[name] = data

    def forget(self) -> None:
        """What is in the file at the next look does not count as new."""
        self._contents, self.is_new = {}, False

    def clear(self) -> None:
        self._station.remove(*self._names)
        self._contents = dict.fromkeys(self._names)
        self.data, self.changed_at = None, self._station.now

    def rows(self, cutter: Cutter) -> list[Row]:
        quiet = DOUBTFUL_AFTER if self.is_settled else 0.0
        return list(cutter.cut(self.data or b"", quiet))

    def is_whole(self, rows: list[Row]) -> bool:
        rest = (self.data or b"")[rows[-1].end if rows else 0 :]
        return not rest.strip(b" \t\r\n\0\x1a") and all(r.kind in ("data", "blank") for r in rows)
