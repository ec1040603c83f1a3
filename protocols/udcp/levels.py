"""The canisters as last read: their points, their alarms, and when to read them again."""

from protocols.contract import Clock
from protocols.declaration import Value
from protocols.udcp.books import Ledger
from protocols.udcp.settings import Settings
from protocols.udcp.wire import Canisters

FIELDS = ("level", "size", "warning", "minimum", "name")


class Levels:
    def __init__(self, settings: Settings, clock: Clock, ledger: Ledger) -> None:
        self._settings = settings
        self._clock = clock
        self._ledger = ledger
        self.canisters: Canisters = {}
        self.points: dict[str, Value] = {}
        #: Whether a command may be checked against them.
        self.current = False
        #: The driver answered a level query without any.
        self.withheld = False
        self._due = clock.monotonic()

    @property
    def due(self) -> bool:
        return self._clock.monotonic() >= self._due

    def doubt(self, ask_in: float = 0.0) -> None:
        self.current = False
        self._due = self._clock.monotonic() + ask_in

    def adopt(self, canisters: Canisters) -> None:
        self.canisters, self.current, self.withheld = canisters, True, not canisters
        self._due = self._clock.monotonic() + self._settings.level_interval
        self.points = {
            f"canister_{number}_{field}": value
            for number, canister in canisters.items()
            for field in FIELDS
            if number <= self._settings.canisters
            and (value := getattr(canister, field)) not in (None, "")
        }
        if canisters:
            self._ledger.note(low_levels=_low_levels(canisters))


def _low_levels(canisters: Canisters) -> dict[str, str]:
    """The texts hold no level, since an alarm is sent again whenever its text changes."""
    alarms = {}
    for number, canister in canisters.items():
        if canister.level is None:
            continue
        which = f"canister {number}" + (f" ({canister.name})" if canister.name else "")
        if canister.level <= (canister.minimum or 0):
            alarms[f"low_level_{number}"] = f"{which} is too low to dispense; refill it"
        elif canister.level < (canister.warning or 0):
            alarms[f"low_level_{number}"] = f"{which} is below its warning level"
    return alarms
