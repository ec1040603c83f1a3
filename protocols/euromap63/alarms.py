"""The machine's alarms, from its log of them and from its list of those now active.

The log is the record. The list adds what began or ended while no log was running.
"""

import zlib

from msgspec import Struct

from protocols.euromap63 import cells
from protocols.euromap63.records import Harvest, unreadable
from protocols.euromap63.rows import Cutter, Row
from protocols.euromap63.schema import MachineAlarm
from protocols.euromap63.snapshot import Snapshot
from protocols.euromap63.station import Station

#: Cells of a row (2.8.2.2.1), without and with the one that says set or clear.
WIDTHS = (6, 7)
MAX_ACTIVE = 200
#: Seconds that the log has to tell of a change before the list is heeded.
HEAD_START = 1.0
#: Seconds after which a list that was asked for and not written counts as empty.
EMPTY_AFTER = 5.0


class Alarms:
    def __init__(self, station: Station) -> None:
        self._station = station
        self._list = Snapshot(station, "current_alarms")
        self._heeded_at: float | None = None
        self._owed = False
        #: When the log last named a code, and the codes that the list cleared before the log did.
        self._logged: dict[str, float] = {}
        self._cleared: set[str] = set()

    def from_log(self, station: Station, rows: list[Row]) -> Harvest:
        active, records = dict(station.state.alarms), list[Struct]()
        for row in rows:
            if row.kind != "data":
                records.append(unreadable("alarms", row))
                continue
            alarm = _alarm(row, active)
            self._logged.pop(alarm.code, None)
            self._logged[alarm.code] = station.now
            if len(self._logged) > MAX_ACTIVE:
                del self._logged[next(iter(self._logged))]
            if alarm.active:
                told = active.get(alarm.code) == alarm.text
                self._cleared.discard(alarm.code)
                if len(active) < MAX_ACTIVE:
                    active[alarm.code] = alarm.text
            else:
                told = active.pop(alarm.code, None) is None and alarm.code in self._cleared
            records += [] if told else [alarm]
        return records, {"alarms": active}

    def expect_list(self) -> None:
        """Call before CURRENT_ALARMS is started."""
        self._list.clear()
        self._owed = True

    def heed_list(self, all_clear: bool) -> None:
        """Call with the log read to its end. `all_clear`: the status shows no alarm."""
        station, listing = self._station, self._list
        listing.look()
        if listing.changed_at == self._heeded_at or listing.age < HEAD_START:
            return
        if listing.data is None and not (self._owed and all_clear and listing.age >= EMPTY_AFTER):
            return
        old = station.state.alarms
        rows = listing.rows(Cutter(station.encoding, widths=WIDTHS))
        found = {a.code: a for a in (_alarm(r, old) for r in rows if r.kind == "data")}
        listed = {code: alarm for code, alarm in found.items() if alarm.active}
        digest = zlib.crc32(",".join(sorted(code.lstrip("0") for code in listed)).encode())
        # Some machines write the list only once. Having been heeded, it says nothing new.
        if listing.is_whole(rows) and (self._owed or digest != station.state.listed):
            self._reconcile(listed, digest)
        self._heeded_at, self._owed = listing.changed_at, False

    def _reconcile(self, listed: dict[str, MachineAlarm], digest: int) -> None:
        old, since = self._station.state.alarms, self._list.changed_at
        newer = {code for code, time in self._logged.items() if time >= since}
        ended = {code: text for code, text in old.items() if code not in {*listed, *newer}}
        began = [alarm for code, alarm in listed.items() if code not in {*old, *newer}]
        active = {code: text for code, text in old.items() if code not in ended}
        began = began[: MAX_ACTIVE - len(active)]
        self._station.keep(
            *(MachineAlarm(code, text, False) for code, text in ended.items()),
            *began,
            alarms=active | {alarm.code: alarm.text for alarm in began},
            listed=digest,
        )
        self._cleared = set(ended)


def _alarm(row: Row, active: dict[str, str]) -> MachineAlarm:
    rest = row.cells[4:]
    flagged = (
        len(rest) > 2 and cells.text(rest[0]) in ("0", "1") and bool(rest[2] or rest[1][:1] != '"')
    )
    is_set = cells.text(rest.pop(0)) == "1" if flagged else True
    code = cells.text(rest[0]).strip()[:32]
    code = next((known for known in active if known.lstrip("0") == code.lstrip("0")), code)
    text = cells.text(",".join(rest[1:]).rstrip(",")).strip()[:255]
    return MachineAlarm(
        code, text, is_set, machine_time=row.time, counter=cells.whole(row.cells[3])
    )
