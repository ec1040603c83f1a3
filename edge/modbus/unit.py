"""One device as a block of registers."""

from collections.abc import Iterable, Mapping

from edge.config import ModbusConfig
from edge.modbus import codec, layout
from edge.modbus.block import CommandBlock
from edge.runtime import Bridge, Device
from protocols.declaration import Point, Value

HEARTBEAT_WRAP = 2**16 - 1  # it never shows the marker


class Unit:
    def __init__(self, device: Device, bridge: Bridge, config: ModbusConfig) -> None:
        self._device = device
        self._serve_stale = config.options.serve_stale
        self._low_word_first = config.options.word_order == "low_first"
        self.block = CommandBlock(device.config, bridge, self._low_word_first)
        self._points = layout.body(device.config)
        self._registers = [0] * layout.REQUEST
        self._header: dict[str, Value] = {}
        self._encoded: tuple[object, object] | None = None

    def read(self, address: int, count: int) -> list[int] | None:
        """All from one snapshot. None if that would pass old values off as current."""
        snapshot = self._device.snapshot
        usable = snapshot.quality == "good" or self._serve_stale
        if address + count > layout.HEADER_SIZE and address < layout.REQUEST:
            if not usable:
                return None
            if self._encoded != (snapshot.points, snapshot.latest):
                self._fill(self._points, {**snapshot.points, **snapshot.latest})
            self._encoded = snapshot.points, snapshot.latest
        if address < layout.HEADER_SIZE:
            header: dict[str, Value] = {
                "quality": snapshot.quality,
                "heartbeat": int(self._device.clock.monotonic()) % HEARTBEAT_WRAP,
                "seq": snapshot.seq,
                "activity": snapshot.points.get("activity") if usable else None,
                "last_request": self.block.last.number,
                "last_status": self.block.status(),
            }
            if header != self._header:
                self._fill(layout.HEADER, header)
                self._header = header
        self._registers[layout.REQUEST :] = self.block.words
        return self._registers[address : address + count]

    def _fill(self, points: Iterable[Point], values: Mapping[str, Value]) -> None:
        for point in points:
            assert point.register
            words = codec.encode(point, values.get(point.name), self._low_word_first)
            self._registers[point.register.address : point.register.address + len(words)] = words
