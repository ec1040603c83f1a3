"""One unit's command block: a new request number fires once, whatever is written after it."""

import struct
import uuid
from collections.abc import Sequence
from contextlib import suppress

from msgspec.structs import fields

from edge.config import DeviceConfig
from edge.modbus import codec, layout
from edge.runtime import Bridge
from edge.store import CommandRef
from edge.store.journal import OPEN, Request
from protocols.declaration import Command, Value
from protocols.errors import NotStored, Rejected

KEPT = struct.Struct(f">{layout.BLOCK_SIZE - 1}H")  # the code and the arguments


class CommandBlock:
    def __init__(self, device: DeviceConfig, bridge: Bridge, low_word_first: bool) -> None:
        self._device = device
        self._bridge = bridge
        self._low_word_first = low_word_first
        self._commands = {c.block.code: c for c in device.declaration.commands if c.block}
        self._unit = device.modbus_unit or 0
        self.last = bridge.store.journal.last_request(self._unit)
        # Arguments outlive a restart, or a limit written before it would read as "no limit".
        self._note = f"modbus/{self._unit}"
        kept = bridge.store.notes.read(self._note).ljust(KEPT.size, b"\0")
        self.words = [self.last.number, *KEPT.unpack_from(kept)]
        self._stored = True
        #: Once it is final. The gate ends every command of an earlier run that it knows of.
        self._status: str | None = None if self.last.id else "none"
        if self.last.id and bridge.results.stage(self.last.device, self.last.id) is None:
            self._status = "unknown"

    def status(self) -> str:
        if self._status is None:
            with suppress(NotStored):
                stage = self._bridge.results.stage(self.last.device, self.last.id)
                self._status = None if stage in OPEN else stage
        return self._status or "accepted"

    def write(self, address: int, words: Sequence[int], arrived: float) -> None:
        offset, before = address - layout.REQUEST, self.words[1:]
        self.words[offset : offset + len(words)] = words
        if self.words[1:] != before:
            with suppress(NotStored):
                self._bridge.store.notes.write(self._note, KEPT.pack(*self.words[1:]))
        if self.words[0] not in (0, self.last.number):
            self._fire(arrived)
        elif not self._stored:
            self._remember()

    def _fire(self, arrived: float) -> None:
        number, code = self.words[:2]
        self.last = Request(number, self._device.name, f"modbus-{number}-{uuid.uuid4().hex[:12]}")
        self._status = None
        self._remember()  # first, or a PLC's next scan would fire it again after a restart
        command, gate = self._commands.get(code), self._bridge.gate
        ref = CommandRef(self.last.device, self.last.id, command.name if command else str(code))
        try:
            if command is None:
                raise Rejected("unknown_command", f"no command has the code {code}; see the map")
            if not self._stored and command.kind != "stop":
                raise Rejected("store_failed", "the request number cannot be stored")
            gate.submit(ref, self._arguments(command), arrived)
        except Rejected as why:
            gate.refuse(*ref, why)

    def _remember(self) -> None:
        store, self._stored = self._bridge.store, False
        with suppress(NotStored):
            with store.transaction() as tx:
                store.journal.note_request(tx, self._unit, self.last)
            self._stored = True

    def _arguments(self, command: Command) -> dict[str, object]:
        assert command.block
        values: dict[str, Value] = {}
        for point in command.block.points(self._device.settings):
            assert point.register
            offset = point.register.address - layout.REQUEST
            words = self.words[offset : offset + codec.width(point.register)]
            try:
                values[point.name] = codec.decode(point, words, self._low_word_first)
            except ValueError as error:
                raise Rejected("bad_arguments", f"{point.name}: {error}") from None
        if command.block.to_args:
            return command.block.to_args(self._device.settings, values)
        required = {field.encode_name for field in fields(command.args) if field.required}
        return {name: value for name, value in values.items() if value or name in required}
