"""The machine's present values, from the timed status report and from each shot as it comes."""

from protocols.declaration import Activity, Value
from protocols.euromap63 import cells, tokens
from protocols.euromap63.records import Reader
from protocols.euromap63.rows import Cutter, Row
from protocols.euromap63.schema import MODES
from protocols.euromap63.snapshot import Snapshot
from protocols.euromap63.station import Station

#: On a machine that gives no status, a shot's values are shown for this many seconds.
SHOT_LASTS = 60.0


def decode_status(status: str) -> dict[str, Value]:
    """ActStsMach (3.11)."""
    if len(status) != 5:
        return {}
    return {
        "powered": status[0] == "0",
        "mode": MODES.get(status[1].upper(), "unknown"),
        "assistance": status[2] != "0",
        "bad_part": status[3] != "0",
        "alarm": status[4] != "0",
    }


def _as_declared(value: Value, kind: tokens.Kind | None) -> Value:
    """A point that is declared as a number never shows text, such as a broken sensor's `***`."""
    if isinstance(value, str) and kind in ("number", "bool"):
        number = cells.value(value.strip(), kind)
        return None if isinstance(number, str) else number
    return value


class Live:
    def __init__(self, station: Station) -> None:
        self._station = station
        self._file = Snapshot(station, "status")
        self._taken: list[str] | None = None
        self._parsed: object = None
        self._values: dict[str, Value] = {}
        self._expires = 0.0
        self._shot_at: float | None = None
        #: Seconds without a status after which it is overdue.
        self.patience = 2 * station.settings.status_interval + 3
        #: The tokens that the last status had.
        self.columns: tuple[str, ...] = ()
        self.heard_at: float | None = None
        self.counter: int | None = None

    @property
    def is_fresh(self) -> bool:
        return self.heard_at is not None and self._station.now - self.heard_at < self.patience

    @property
    def all_clear(self) -> bool:
        return self.is_fresh and self._values.get("alarm") is False

    def expect_status(self) -> None:
        """Call before the status report is started."""
        self._file.clear()
        self.columns, self._taken = (), None

    def distrust_status(self) -> None:
        self._file.forget()

    def read_status(self, asked: tuple[str, ...]) -> bool:
        """Whether there is a new one."""
        station, file = self._station, self._file
        file.look()
        if file.data is not None and file.age > station.settings.status_interval + 1:
            file.clear()  # so that a status with the very same content is seen to be new
            self._taken = None
        version = file.data, file.changed_at, file.is_settled
        if not file.is_new or version == self._parsed:
            return False
        self._parsed = version
        rows = file.rows(Cutter(station.encoding, self.columns or asked))
        row = next((row for row in reversed(rows) if row.kind == "data"), None)
        if row is None or row.cells == self._taken:
            return False
        self._taken, self.columns, self.heard_at = row.cells, row.columns, station.now
        self.counter = cells.whole(row.cell(tokens.COUNTER))
        self._show(row, self.patience)
        return True

    def see_shot(self, row: Row) -> None:
        self._shot_at = self._station.now
        self._show(row, self.patience if self.is_fresh else SHOT_LASTS)

    def points(self) -> dict[str, Value]:
        station = self._station
        values = dict(self._values) if station.now < self._expires else {}
        values["active_alarms"] = len(station.state.alarms)
        return {"activity": self._activity(values), **values}

    def _show(self, row: Row, seconds: float) -> None:
        parameters = self._station.parameters
        self._values = decode_status(cells.text(row.cell(tokens.STATUS)))
        for token, value in Reader(self._station).values(row).items():
            if parameter := parameters.get(token):
                self._values[parameter.point] = _as_declared(value, parameter.kind)
        self._expires = self._station.now + seconds

    def _activity(self, values: dict[str, Value]) -> Activity:
        if values.get("alarm", values["active_alarms"]):
            return "fault"
        if values.get("assistance"):
            return "attention"
        if "mode" in values:
            producing = values["powered"] and values["mode"] in ("automatic", "semi_automatic")
        else:
            producing = self._shot_at is not None and self._station.now < self._shot_at + SHOT_LASTS
        return "running" if producing else "idle"
