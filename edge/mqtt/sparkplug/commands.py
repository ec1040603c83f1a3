"""DCMD to the gate. Writing an id to `commands/<name>/run` fires the command."""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress

from edge.mqtt.commands import MAX_LEVEL, Id, check_size, read_json, retained
from edge.mqtt.connection import Incoming
from edge.mqtt.sparkplug import codec
from edge.mqtt.sparkplug.metrics import TRIGGER, DeviceMetrics, Field
from edge.runtime.gate import Gate
from edge.store import CommandRef
from edge.store.notes import Notes
from edge.validation import fits, show
from protocols.declaration import Value
from protocols.errors import NotStored, Rejected

Writes = dict[str, Value]


class Commands:
    def __init__(self, gate: Gate, notes: Notes, devices: Mapping[str, DeviceMetrics]) -> None:
        self._gate = gate
        self._notes = notes
        self._devices = devices
        #: Hosts often write one metric at a time. By device and command: the arguments so far,
        #: and when the first came. A note tells a later run that there were some.
        self._staged: dict[tuple[str, str], tuple[Writes, float]] = {}

    def take(self, device: str, message: Incoming) -> dict[str, Writes]:
        """Returns what the metrics of each command that was touched now show."""
        if device not in self._devices or not message.payload:
            return {}
        try:
            commands = _read(message, self._devices[device])
        except Rejected as why:
            self._gate.refuse(device, None, "", why)
            return {}
        return {name: self._write(device, name, w, message) for name, w in commands.items()}

    def _write(self, device: str, name: str, writes: Writes, message: Incoming) -> Writes:
        command_id = writes.pop(TRIGGER, None)
        if message.retained:
            why = retained()
            self._gate.refuse(device, str(command_id) if fits(command_id, Id) else None, name, why)
            return {}
        note = f"sparkplug/{device}/{name}"
        lost = self._notes.read(note) and (device, name) not in self._staged
        args, arrived = self._staged.pop((device, name), ({}, message.arrived))
        args |= writes
        if command_id is None:
            self._staged[device, name] = args, float("-inf") if lost else arrived
            with suppress(NotStored):
                self._notes.write(note, b"staged")
            return args
        self._notes.forget(note)
        if lost:  # one of them may have been a limit, so the command counts as too old
            arrived = float("-inf")
        if not fits(command_id, Id):
            why = Rejected("malformed", f"{TRIGGER} must be a new id of up to 128 characters")
            self._gate.refuse(device, None, name, why)
            return {}
        ref = CommandRef(device, str(command_id), name)
        try:
            self._gate.submit(ref, _arguments(self._devices[device].commands[name], args), arrived)
        except Rejected as why:
            self._gate.refuse(*ref, why)
        return {TRIGGER: command_id}


def _read(message: Incoming, device: DeviceMetrics) -> dict[str, Writes]:
    """One metric that is not understood spoils the whole: it may have been a limit."""
    check_size(message.payload)
    try:
        metrics = codec.decode(message.payload)
    except ValueError as error:
        raise Rejected("malformed", f"not a Sparkplug B payload: {error}") from None
    commands: dict[str, Writes] = defaultdict(dict)
    for metric, value in metrics.items():
        name, _, key = metric.removeprefix("commands/").partition("/")
        if name not in device.commands or key not in (TRIGGER, *device.commands[name]):
            raise Rejected("malformed", f"{show(metric[:MAX_LEVEL])} is no metric of a command")
        commands[name][key] = value
    return commands


def _arguments(fields: Mapping[str, Field], writes: Writes) -> dict[str, object]:
    return {
        key: read_json(value.encode()) if fields[key].as_json and isinstance(value, str) else value
        for key, value in writes.items()
        if value is not None
    }
