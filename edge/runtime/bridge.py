"""All lines, the store and the gate of one config. This is what the faces are given."""

from collections.abc import Callable

from edge.config import Config, LineConfig
from edge.links import Closable, make_link
from edge.runtime.clock import SystemClock
from edge.runtime.device import store_alarms
from edge.runtime.gate import Gate
from edge.runtime.line import Line
from edge.runtime.results import Results
from edge.store import Reader, Store
from protocols.contract import Clock

STOP_WITHIN = 3.0


class Bridge:
    def __init__(
        self,
        config: Config,
        clock: Clock | None = None,
        links: Callable[[LineConfig], Closable] = make_link,
    ) -> None:
        """Opens the store, or raises `StoreError`. No equipment is touched before `start`."""
        self.config = config
        self.clock = clock or SystemClock()
        self.store = Store(config.state_dir, config.outbox_bytes, _readers(config))
        #: Faults that the faces report, by code.
        self.troubles: dict[str, str] = {}
        self.results = Results(self.store)
        self.lines = [
            Line(line, links(line), self.store, self.results, self.clock) for line in config.lines
        ]
        self.devices = {name: d for line in self.lines for name, d in line.devices.items()}
        self.gate = Gate(self.devices, self.store, self.results, self.clock)
        self.gate.recover()

    def start(self) -> None:
        for line in self.lines:
            line.worker.start()

    def supervise(self) -> None:
        """Call about once a second."""
        for line in self.lines:
            line.check_progress()
        self.gate.sweep()

    def alarms(self) -> dict[str, str]:
        fault = self.store.fault
        return store_alarms(self.store) | ({"store_failed": fault} if fault else {}) | self.troubles

    def stop(self) -> None:
        """Let each line end its turn. The store stays open for the faces' last words."""
        self.gate.close()
        for line in self.lines:
            line.worker.stop()
        deadline = self.clock.monotonic() + STOP_WITHIN
        for line in self.lines:
            line.worker.join(deadline - self.clock.monotonic())
        for device in self.devices.values():
            device.lose("the bridge was stopped")


def _readers(config: Config) -> Reader:
    if config.sparkplug is None:
        return Reader.JSON
    return Reader.SPARKPLUG | Reader.JSON if config.json_topics else Reader.SPARKPLUG
