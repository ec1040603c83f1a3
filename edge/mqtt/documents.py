"""The payloads of the retained topics."""

from edge import __version__, payload
from edge.config import DeviceConfig
from edge.runtime import Bridge, Snapshot
from protocols.declaration import Point

WILL = payload.encode({"online": False, "version": __version__})


def status(bridge: Bridge, online: bool) -> bytes:
    return payload.encode(
        {
            "online": online,
            "version": __version__,
            "outbox": bridge.store.outbox.stats(),
            "clock_synced": bridge.clock.synced(),
            "alarms": [{"code": code, "text": text} for code, text in bridge.alarms().items()],
        }
    )


def state(snapshot: Snapshot) -> bytes:
    return payload.encode(
        {
            "time": payload.timestamp(snapshot.time) if snapshot.time else None,
            "quality": snapshot.quality,
            "points": snapshot.points,
            "diagnosis": snapshot.diagnosis,
        }
    )


def meta(device: DeviceConfig) -> bytes:
    declaration = device.declaration
    return payload.encode(
        {
            "protocol": declaration.name,
            "modbus_unit": device.modbus_unit,
            "points": {point.name: _point(point) for point in device.points},
            "events": {e.name: payload.schema(e.data) for e in declaration.all_events},
            "commands": {
                command.name: payload.schema(command.args)
                | {"title": command.name, "description": command.doc}
                for command in declaration.commands
            },
            "allowed_commands": sorted(device.commands),
        }
    )


def _point(point: Point) -> dict[str, object]:
    values = {"values": point.values} if point.values else {}
    return {"type": point.type, "unit": point.unit, "description": point.doc, **values}
