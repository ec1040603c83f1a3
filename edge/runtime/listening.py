"""The loop of a line that only listens: take what has arrived, and let each device look."""

from collections import deque
from functools import partial
from typing import Any, NamedTuple

from edge.config import LineConfig
from edge.links import Closable
from edge.runtime.device import Device
from edge.runtime.line import Line, internal
from edge.runtime.results import Results
from edge.runtime.supervisor import contain
from edge.store import Store
from protocols import registry
from protocols.contract import Clock
from protocols.errors import ContactLost, LinkDown
from protocols.listening import Exchange, Heard, Noise, Reader
from protocols.watch import HELD_UP, Watch, deliver

#: Pieces of the line's traffic that `trace` can fetch, each of 4 KiB at most.
CAPTURED = 512
REOPEN_AFTER = 0.25


class Deaf(NamedTuple):
    """The line was not heard for so many seconds, which end here."""

    cause: str
    seconds: float


class Captured(NamedTuple):
    #: Without holes, so that whoever saves them can tell what it was too slow for.
    number: int
    #: The monotonic time of its turn.
    at: float
    heard: Heard | Deaf


class ListeningLine(Line):
    def __init__(
        self, config: LineConfig, link: Closable, store: Store, results: Results, clock: Clock
    ) -> None:
        super().__init__(config, link, store, results, clock)
        declaration = config.devices[0].declaration
        listening = registry.listening(declaration.name)
        assert listening
        self._listening = listening
        self._receiver: Any = link
        self._watched: dict[Watch, Device] = {}
        self._by_address: dict[object, Watch] = {}
        for device in self.devices.values():
            assert isinstance(device.driver, Watch)
            key = declaration.address_key
            self._by_address[key and getattr(device.config.settings, key)] = device.driver
            self._watched[device.driver] = device
        self.captured: deque[Captured] = deque(maxlen=CAPTURED)
        self._taken_at = clock.monotonic()
        self._away: str | None = None
        self._begin_anew()

    def turn(self) -> float:
        began = self._clock.monotonic()
        self._due = dict.fromkeys(self._due, began)
        if self._reader:
            try:
                heard = self._receiver.take()
            except LinkDown as error:
                return self._lose_all(str(error))
            if crash := contain(self.name, self._read, self._reader, heard):
                return self._lose_all(internal(crash))
        for watch, device in self._watched.items():
            self._guard(watch, partial(_look, device))
            device.announce_alarms()
        return max(began + self._listening.look_every - self._clock.monotonic(), 0.001)

    def _begin_anew(self) -> None:
        settings, make = [d.settings for d in self.config.devices], self._listening.reader
        self._reader = make(settings, self.config.kind) if make else None

    def _lose_all(self, diagnosis: str) -> float:
        self._begin_anew()
        self._away = self._away or diagnosis
        self.meter.error()
        for watch, device in self._watched.items():
            watch.deafen(diagnosis)
            watch.flush()
            device.lose(diagnosis)
            device.announce_alarms()
        return REOPEN_AFTER

    def _read(self, reader: Reader, heard: list[Heard]) -> None:
        now = self._clock.monotonic()
        self._capture(heard, now)
        for watch, news in deliver(reader, heard, self._by_address, now):
            self._guard(watch, partial(self._hear, watch, news))

    def _capture(self, heard: list[Heard], now: float) -> None:
        pieces: list[Heard | Deaf] = [*heard]
        pause, self._taken_at = now - self._taken_at, now
        if self._away or pause > self._listening.blind_after:
            pieces.insert(0, Deaf(self._away or HELD_UP, pause))
            self._away = None
        first = self.captured[-1].number + 1 if self.captured else 1
        self.captured += [Captured(n, now, each) for n, each in enumerate(pieces, first)]

    def _hear(self, watch: Watch, news: Exchange | Noise) -> None:
        self._watched[watch].tap.overhear(news)
        watch.hear(news)

    def _guard(self, watch: Watch, work: partial[None]) -> None:
        device = self._watched[watch]
        if crash := contain(device.name, work):
            watch.deafen(internal(crash))
            device.lose(internal(crash))


def _look(device: Device) -> None:
    try:
        device.driver.poll()
    except ContactLost as error:
        device.lose(str(error))
